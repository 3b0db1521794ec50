//! The connections that a Subscription consumes on. There is one, unless RabbitMQ's `channel_max`
//! allows too few channels for all sources.

use std::{ops::Deref, sync::Arc};

use lapin::Connection;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::task::AbortOnDropHandle;

use super::ack_timeout::AckTimeout;
use crate::{
    broker::queue::Reconnecting,
    runtime::{error::Result, net::NetError},
};

/// A source has two channels, and as many of its predecessor's may still be closing.
const CHANNELS_PER_SOURCE: usize = 4;

/// It has at most one connection for each source that has been open at the same time.
#[derive(Default)]
pub(super) struct ConnectionPool(Mutex<Vec<Arc<Reconnecting<Arc<Pooled>>>>>);

struct Pooled {
    connection: Connection,
    sources: Arc<Semaphore>,
    _listener: AbortOnDropHandle<()>,
}

/// A connection with enough free channels for one source, for as long as this lasts.
pub(super) struct SourceConnection {
    pooled: Arc<Pooled>,
    _permit: OwnedSemaphorePermit,
}

impl Deref for SourceConnection {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.pooled.connection
    }
}

impl ConnectionPool {
    pub(super) async fn get<F: Future<Output = Result<Connection, NetError>>>(
        &self,
        ack_timeout: &AckTimeout,
        connect: impl Fn() -> F,
    ) -> Result<SourceConnection> {
        let mut index = 0;
        loop {
            let open = async {
                let connection = connect().await?;
                let sources = (channel_max(&connection) / CHANNELS_PER_SOURCE).max(1);
                Ok::<_, NetError>(Arc::new(Pooled {
                    _listener: ack_timeout.observe(&connection),
                    sources: Arc::new(Semaphore::new(sources)),
                    connection,
                }))
            };
            let slot = self.slot(index);
            let pooled = slot.get(|pooled| pooled.connection.status().connected(), open).await?;
            if let Ok(permit) = Arc::clone(&pooled.sources).try_acquire_owned() {
                return Ok(SourceConnection { pooled, _permit: permit });
            }
            index += 1;
        }
    }

    fn slot(&self, index: usize) -> Arc<Reconnecting<Arc<Pooled>>> {
        let mut slots = self.0.lock();
        if slots.len() == index {
            slots.push(Arc::default());
        }
        Arc::clone(&slots[index])
    }
}

/// How many channels RabbitMQ allows on `connection`.
pub(super) fn channel_max(connection: &Connection) -> usize {
    match connection.configuration().channel_max() {
        0 => u16::MAX.into(),
        limit => limit.into(),
    }
}
