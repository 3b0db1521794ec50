//! The embedded log of `weir dev`: topics of one partition, in one file.

mod error;
mod log;
mod replay;
mod schemas;
mod source;
mod store;
mod tail;
mod writer;

use std::sync::Arc;

use async_trait::async_trait;
use weir_crds::{
    Id,
    config::sidecar::{Consumer, Destination},
};

pub use self::{
    error::LogError,
    log::{Log, TopicInfo},
};
use super::{Broker, Cursor, Replay, Seek, Sink, Source, offsets::MemoryOffsets};
use crate::runtime::{
    error::{Error, ErrorKind, Result},
    message::{Message, Place},
};

/// The key in the [`Log`] of `broker`'s topic `name`. All embedded Brokers share one log.
pub fn topic_key(broker: &Id, name: &str) -> String {
    format!("{broker}/{name}")
}

pub(super) struct Embedded {
    log: Option<Log>,
    memory_offsets: MemoryOffsets,
}

impl Embedded {
    pub(super) fn new(log: Option<Log>) -> Self {
        Self { log, memory_offsets: MemoryOffsets::default() }
    }

    fn log(&self) -> Result<&Log> {
        self.log.as_ref().ok_or_else(|| {
            ErrorKind::Unavailable
                .because("the embedded log exists only in `weir dev`; use that, or a real broker")
        })
    }
}

#[async_trait]
impl Broker for Embedded {
    fn broker_type(&self) -> weir_crds::BrokerType {
        weir_crds::BrokerType::Embedded
    }

    fn system(&self) -> &'static str {
        "weir_embedded"
    }

    fn sink(self: Arc<Self>, destination: &Destination) -> Box<dyn Sink> {
        let topic = topic_key(&destination.broker, &destination.name).into();
        Box::new(LogSink { broker: self, topic })
    }

    async fn replay(&self, consumer: &Consumer, seek: Seek) -> Result<(Cursor, Box<dyn Replay>)> {
        let topic = topic_key(&consumer.source.broker, &consumer.source.name);
        replay::open(self.log()?, topic.into(), seek).await
    }

    fn keeps_log(&self) -> bool {
        true
    }

    async fn position(&self, consumer: &Consumer) -> Result<Cursor> {
        let (log, topic) = (self.log()?, topic_key(&consumer.source.broker, &consumer.source.name));
        let start = match log.position(&topic, &consumer.group).await? {
            Some(stored) => stored,
            None => log.start(&topic, consumer.start_from).await?,
        };
        Ok(Cursor::from_iter([(0, start.offset)]))
    }

    async fn subscribe(&self, consumer: &Consumer) -> Result<Box<dyn Source>> {
        let memory_offsets = self.memory_offsets.of(consumer);
        Ok(Box::new(source::LogSource::new(self.log()?.clone(), consumer, memory_offsets)))
    }
}

struct LogSink {
    broker: Arc<Embedded>,
    topic: Arc<str>,
}

#[async_trait]
impl Sink for LogSink {
    async fn publish(&self, messages: &[Message]) -> Result<Vec<Result<Place>>> {
        let offsets = self.broker.log()?.append(Arc::clone(&self.topic), messages).await?;
        Ok(offsets.map(|offset| Ok(Place::Log { partition: 0, offset })).collect())
    }
}

impl From<LogError> for Error {
    fn from(error: LogError) -> Self {
        let kind = match error {
            LogError::Busy => ErrorKind::SlowDown,
            LogError::Unconfirmed(_) => ErrorKind::OutcomeUnknown,
            _ => ErrorKind::Unavailable,
        };
        kind.because(error.to_string())
    }
}
