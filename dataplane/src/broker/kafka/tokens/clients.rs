//! Hands tokens to librdkafka's clients, for exactly as long as each of them lives.
#![expect(unsafe_code, reason = "only the raw bindings set a token from outside a poll")]

use std::{ffi::CString, ops::Deref, ptr, sync::Arc, time::UNIX_EPOCH};

use parking_lot::Mutex;
use rdkafka::{
    ClientContext, bindings as sys,
    consumer::{BaseConsumer, Consumer as _, ConsumerContext},
    producer::{FutureProducer, Producer as _, ProducerContext, ThreadedProducer},
};

use super::{Token, TokenRefresher};

/// A consumer or a producer.
///
/// # Safety
/// The handle is valid until the client is dropped, wherever the client moves.
pub unsafe trait KafkaClient {
    /// librdkafka's handle.
    fn handle(&self) -> *mut sys::rd_kafka_t;
}

// SAFETY: it owns its handle, which is on the heap.
unsafe impl<C: ConsumerContext> KafkaClient for BaseConsumer<C> {
    fn handle(&self) -> *mut sys::rd_kafka_t {
        self.client().native_ptr()
    }
}

// SAFETY: as above.
unsafe impl<C: ClientContext + 'static> KafkaClient for FutureProducer<C> {
    fn handle(&self) -> *mut sys::rd_kafka_t {
        self.client().native_ptr()
    }
}

// SAFETY: as above.
unsafe impl<C: ProducerContext + 'static> KafkaClient for ThreadedProducer<C> {
    fn handle(&self) -> *mut sys::rd_kafka_t {
        self.client().native_ptr()
    }
}

/// A client that gets new tokens until it is dropped, if its connection uses tokens.
pub struct Authenticated<T> {
    client: T,
    refresher: Option<(Arc<TokenRefresher>, Handle)>,
}

impl<T: KafkaClient> Authenticated<T> {
    pub(in crate::broker::kafka) fn new(client: T, refresher: Option<Arc<TokenRefresher>>) -> Self {
        let handle = Handle(client.handle());
        let this = Self { client, refresher: refresher.map(|refresher| (refresher, handle)) };
        if let Some((refresher, _)) = &this.refresher {
            refresher.state.clients.add(handle);
            refresher.start();
        }
        this
    }
}

impl<T> Deref for Authenticated<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.client
    }
}

impl<T> Drop for Authenticated<T> {
    fn drop(&mut self) {
        if let Some((refresher, handle)) = &self.refresher {
            refresher.state.clients.0.lock().handles.retain(|other| other != handle);
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Handle(*mut sys::rd_kafka_t);

// SAFETY: librdkafka's handles may be used from any thread.
unsafe impl Send for Handle {}
// SAFETY: as above.
unsafe impl Sync for Handle {}

/// The live clients of one connection, and their token.
#[derive(Default)]
pub(super) struct Clients(Mutex<Registered>);

#[derive(Default)]
struct Registered {
    /// Each is removed before its client is dropped.
    handles: Vec<Handle>,
    token: Option<Token>,
}

impl Clients {
    pub(super) fn supply(&self, token: Token) {
        let mut registered = self.0.lock();
        registered.token = Some(token);
        registered.set_token(0);
    }

    fn add(&self, handle: Handle) {
        let mut registered = self.0.lock();
        registered.handles.push(handle);
        registered.set_token(registered.handles.len() - 1);
    }
}

impl Registered {
    /// Sets the token on the clients from index `first` on.
    fn set_token(&self, first: usize) {
        let Some(Token { value, expires, extensions }) = &self.token else { return };
        let pairs = extensions.iter().flat_map(|(name, value)| [name.as_str(), value]);
        let (Ok(value), Ok(pairs)) =
            (CString::new(value.expose()), pairs.map(CString::new).collect::<Result<Vec<_>, _>>())
        else {
            return;
        };
        let mut pairs: Vec<_> = pairs.iter().map(|text| text.as_ptr()).collect();
        let millis = expires.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis();
        for Handle(client) in &self.handles[first..] {
            // SAFETY: a listed client is alive, since the lock that its removal needs is held. The
            // call copies its arguments, and writes no error message to a buffer of size 0. It
            // refuses only a token that has expired meanwhile.
            unsafe {
                sys::rd_kafka_oauthbearer_set_token(
                    *client,
                    value.as_ptr(),
                    millis.try_into().unwrap_or_default(),
                    // Kafka takes the principal from the token. This one is only logged.
                    c"weir".as_ptr(),
                    pairs.as_mut_ptr(),
                    pairs.len(),
                    ptr::null_mut(),
                    0,
                );
            }
        }
    }
}
