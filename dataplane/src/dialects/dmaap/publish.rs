//! DMaaP's publish call, and its transaction ids.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use axum::{body::Body, response::IntoResponse};
use bytes::Bytes;
use http::{HeaderName, header::CONTENT_TYPE};
use serde_json::json;
use weir_crds::config::sidecar::{Change, Denial, ListedTopic, NewTopic};

use super::{
    Call, HandlerResult,
    batch::{Batch, MAX_MESSAGE_BYTES, ParseError},
    failure::{Failure, Step},
    topics,
};
use crate::{
    delivery::{Caller, Producer},
    dialects::topic_directory::{self, TopicDirectory},
    http::body::{self, BufferedBody},
    runtime::{
        error::{ErrorKind, Result},
        message::{Message, media_type},
    },
};

pub(super) const TRANSACTION_ID: HeaderName = HeaderName::from_static("transactionid");

impl Call<'_> {
    pub(super) async fn publish(&self, name: &str, body: Body) -> HandlerResult {
        let found = self.producer_for(self.directory(), &self.context.caller, name);
        let known = match found {
            Err(error) if error.kind == ErrorKind::NotFound && self.creates(name) => None,
            found => Some(found.map_err(|error| Step::PUBLISH.not_found(error, name))?),
        };
        // Before a topic is created, so that a bad body leaves nothing behind.
        let (mut messages, _held) = self.read_batch(name, body).await?;
        let (producer, transaction) = match known {
            Some(known) => known,
            None => self.create_for_publish(name).await.map_err(|e| Step::PUBLISH.failed(e))?,
        };

        let results = producer.publish(&mut messages).await;
        let results = results.map_err(|error| Failure::unpublished(name, 0, error))?;
        let count = results.iter().flatten().count();
        if let Some(error) = results.into_iter().find_map(Result::err) {
            return Err(Failure::unpublished(name, count, error));
        }
        let took = self.context.began.elapsed().as_millis();
        let mut answer = json!({"count": count, "serverTimeMs": took});
        if let Some(id) = &transaction {
            answer["transactionId"] = format!("{id}::{count}").into();
        }
        Ok((transaction.map(|id| [(TRANSACTION_ID, id)]), super::json(&answer)).into_response())
    }

    fn creates(&self, name: &str) -> bool {
        self.service.settings.create_on_publish && topics::check_name(name).is_ok()
    }

    /// The topic's producer, and this request's transaction id if the topic uses them.
    fn producer_for(
        &self,
        directory: &TopicDirectory,
        caller: &Caller,
        name: &str,
    ) -> Result<(Arc<Producer>, Option<String>)> {
        let topic = directory.find(caller, &self.topic_name(name))?;
        Ok((Arc::clone(topic_directory::producer(caller, topic)?), self.transaction_id(topic)))
    }

    async fn create_for_publish(&self, name: &str) -> Result<(Arc<Producer>, Option<String>)> {
        let (directory, caller) = (self.directory(), &self.context.caller);
        let new = NewTopic { name: name.to_owned(), ..NewTopic::default() };
        let snapshot = match directory.change(caller, Change::CreateTopic(new)).await {
            // Another request created it first.
            Err(Denial::Exists(_)) => directory.latest()?,
            changed => changed?,
        };
        self.producer_for(&directory.renew(&snapshot)?, &snapshot.renew(caller), name)
    }

    async fn read_batch(
        &self,
        name: &str,
        body: Body,
    ) -> Result<(Vec<Message>, BufferedBody), Failure> {
        let failed = |error| Step::PUBLISH.failed(error);
        let mut whole = body::read(&self.head.headers, body).await.map_err(failed)?;
        let content_type = self.head.headers.get(CONTENT_TYPE).map(http::HeaderValue::as_bytes);
        let format = media_type(content_type.unwrap_or_default()).to_ascii_lowercase();
        if format == b"application/cambria-zip" {
            whole = body::gunzip(whole).await.map_err(failed)?;
        }
        let key = self.parameter("partitionKey").filter(|key| !key.is_empty());
        let (batch, bytes) = (Batch::keyed(key.map(Bytes::from)), whole.bytes.clone());
        let messages = match format.as_slice() {
            b"text/plain" => batch.lines(bytes),
            b"application/json" => batch.objects(&bytes),
            b"application/cambria" | b"application/cambria-zip" => Batch::frames(bytes),
            _ => batch.single(bytes, content_type.map(Bytes::copy_from_slice)),
        };
        let messages = messages.map_err(|unfit| match unfit {
            ParseError::NotJson => Failure::bad_json("it starts with neither { nor ["),
            ParseError::TooLarge => Failure::message_too_large(MAX_MESSAGE_BYTES),
            ParseError::TooMany => failed(body::too_many_messages()),
            ParseError::Malformed(cause) => {
                Failure::unpublished(name, 0, ErrorKind::BadInput.because(cause))
            }
        })?;
        whole.held.add_messages(messages.len()).map_err(failed)?;
        Ok((messages, whole))
    }

    pub(super) fn gives_transaction_ids(&self, topic: &ListedTopic) -> bool {
        self.service.settings.transaction_ids || topics::asks_for_transaction_ids(topic)
    }

    /// A new id, if `topic` has them: the time in UTC, the caller's address and a number.
    pub(super) fn transaction_id(&self, topic: &ListedTopic) -> Option<String> {
        static BATCHES: AtomicU64 = AtomicU64::new(1);
        self.gives_transaction_ids(topic).then(|| {
            let now = jiff::Timestamp::now();
            let (time, millis) = (now.strftime("%d-%m-%Y::%H:%M:%S"), now.subsec_millisecond());
            let (address, batch) = (self.context.address, BATCHES.fetch_add(1, Ordering::Relaxed));
            format!("{time}:{millis:03}::{address}::{batch}")
        })
    }
}
