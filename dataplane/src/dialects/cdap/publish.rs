//! CDAP's publish, store and rollback calls.

use std::time::Duration;

use axum::{body::Body, response::IntoResponse};
use bytes::Bytes;
use weir_crds::config::sidecar::ListedTopic;

use super::{
    Call, HandlerResult,
    avro::Binary,
    encoding,
    failure::Failure,
    journal::{Journal, Opening},
    marks::{self, Mark, Rollback, Stamp},
    wire::{Publication, no_pointer},
};
use crate::{
    delivery::{Consumer, Producer},
    dialects::topic_directory,
    http::body,
    runtime::{
        error::{ErrorKind, Result},
        message::{Message, now_millis},
    },
};

/// A write pointer is a time in milliseconds, times this, plus a counter.
const POINTERS_PER_MILLI: i64 = 1_000_000;
/// The allowed clock skew between a transaction manager, a sidecar and a broker, for each pair.
const CLOCK_LEEWAY_MILLIS: i64 = 5 * 60_000;

impl Call<'_> {
    pub(super) async fn publish(&self, name: &str, body: Body) -> HandlerResult {
        let (topic, encoding) = (self.topic(name)?, encoding::of(&self.head.headers)?);
        let producer = topic_directory::producer(&self.context.caller, topic)?;
        let mut whole = body::read(&self.head.headers, body).await?;
        let Publication { pointer, payloads } = encoding.read_publication(whole.bytes.clone())?;
        whole.held.add_messages(payloads.len())?;
        let Some(pointer) = pointer else {
            let plain = |payload| Message { body: Some(payload), ..Message::default() };
            send(producer, needed(payloads)?.into_iter().map(plain).collect()).await?;
            return Ok(().into_response());
        };
        let lifetime = self.service.settings.transaction_lifetime;
        let age = now_millis().saturating_sub(pointer / POINTERS_PER_MILLI);
        if self.pointers_are_times()
            && age.try_into().is_ok_and(|age| Duration::from_millis(age) >= lifetime.get())
        {
            return Err(Failure::expired_transaction(pointer, lifetime));
        }

        let mut writer = Writer { producer, pointer, stamps: None };
        let written = if payloads.is_empty() {
            writer.copy_stored(self.reader(topic)?, self.earliest_store(pointer)).await
        } else {
            writer.write(payloads).await
        };
        let rollback = writer.finish(written).await?;
        Ok(encoding.respond(encoding.write_rollback(&rollback)))
    }

    pub(super) async fn store(&self, name: &str, body: Body) -> HandlerResult {
        let (topic, encoding) = (self.topic(name)?, encoding::of(&self.head.headers)?);
        let producer = topic_directory::producer(&self.context.caller, topic)?;
        self.reader(topic)?;
        let mut whole = body::read(&self.head.headers, body).await?;
        let Publication { pointer, payloads } = encoding.read_publication(whole.bytes.clone())?;
        whole.held.add_messages(payloads.len())?;
        let pointer = pointer.ok_or_else(no_pointer)?;
        if self.earliest_store(pointer) > now_millis() - CLOCK_LEEWAY_MILLIS {
            return Err(ErrorKind::BadInput
                .because(
                    "the write pointer lies in the future, so its payloads would not be found \
                     again; check the clocks, or set cdap.transactionLifetime to 0s",
                )
                .into());
        }
        let notes = needed(payloads)?.into_iter().map(|payload| marks::stored(pointer, payload));
        producer.write_control_records(notes).await?;
        Ok(().into_response())
    }

    pub(super) async fn roll_back(&self, name: &str, body: Body) -> HandlerResult {
        let producer = topic_directory::producer(&self.context.caller, self.topic(name)?)?;
        // CDAP's client names no content type here.
        let encoding = encoding::of(&self.head.headers).unwrap_or(&Binary);
        let whole = body::read(&self.head.headers, body).await?;
        let rollback = encoding.read_rollback(whole.bytes.clone(), self.flavor)?;
        producer.write_control_records([marks::rollback(&rollback)]).await?;
        Ok(().into_response())
    }

    /// Stored payloads are read back with the caller's own rights.
    fn reader(&self, topic: &ListedTopic) -> Result<&Consumer> {
        let found = topic_directory::consumer(&self.context.caller, topic).map_err(|error| {
            ErrorKind::Forbidden.because(format!("stored payloads must be read back, but {error}"))
        });
        Ok(found?)
    }

    fn pointers_are_times(&self) -> bool {
        !self.service.settings.transaction_lifetime.get().is_zero()
    }

    /// The time before which nothing can have been stored under `pointer`.
    fn earliest_store(&self, pointer: i64) -> i64 {
        let began = pointer / POINTERS_PER_MILLI - 2 * CLOCK_LEEWAY_MILLIS;
        if self.pointers_are_times() { began } else { 0 }
    }
}

fn needed(payloads: Vec<Bytes>) -> Result<Vec<Bytes>> {
    let none = || ErrorKind::BadInput.because("messages is empty; this call needs at least one");
    Some(payloads).filter(|payloads| !payloads.is_empty()).ok_or_else(none)
}

async fn send(producer: &Producer, mut messages: Vec<Message>) -> Result<()> {
    producer.publish(&mut messages).await?.into_iter().try_for_each(|result| result.map(drop))
}

/// Publishes the messages of one transactional request.
struct Writer<'a> {
    producer: &'a Producer,
    pointer: i64,
    /// The first and last stamps that it has assigned.
    stamps: Option<(Stamp, Stamp)>,
}

impl Writer<'_> {
    async fn write(&mut self, payloads: Vec<Bytes>) -> Result<()> {
        let messages = payloads.into_iter().map(|payload| {
            let stamp = Stamp::fresh();
            self.stamps.get_or_insert((stamp, stamp)).1 = stamp;
            marks::message(self.pointer, stamp, payload)
        });
        let messages: Vec<_> = messages.collect();
        if messages.is_empty() { Ok(()) } else { send(self.producer, messages).await }
    }

    /// Publishes what has been stored under its pointer `since` a time, a page at a time.
    async fn copy_stored(&mut self, reader: &Consumer, since: i64) -> Result<()> {
        let (mut journal, own) = (Journal::open(reader, Opening::Time(since)).await?, self.pointer);
        while let Some(entries) = journal.page().await? {
            let mut payloads = Vec::new();
            for entry in entries {
                if matches!(Mark::of(&entry)?, Some(Mark::Stored { pointer }) if pointer == own) {
                    payloads.push(entry.record.message.body.unwrap_or_default());
                }
            }
            self.write(payloads).await?;
        }
        Ok(())
    }

    /// Returns the rollback detail for its messages. A caller that gets an error receives none, so
    /// Weir then tries to roll back whatever was written.
    async fn finish(self, written: Result<()>) -> Result<Rollback> {
        let nothing = Stamp::fresh();
        let (first, last) = self.stamps.unwrap_or((nothing, nothing));
        let rollback = Rollback { pointer: self.pointer, stamps: first..=last };
        if written.is_err()
            && self.stamps.is_some()
            && let Err(error) =
                self.producer.write_control_records([marks::rollback(&rollback)]).await
        {
            let (topic, pointer) = (&self.producer.topic, self.pointer);
            tracing::warn!(%topic, pointer, "a publish that failed is not rolled back: {error}");
        }
        written.map(|()| rollback)
    }
}
