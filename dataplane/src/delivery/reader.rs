//! A long-lived reader of a consumer, for a stream, for push delivery, or for one page of a replay.

use std::sync::Arc;

use tokio::time::{Instant, timeout, timeout_at};
use weir_crds::resources::Qos;

use super::{
    Consumer, Delivery, PollRequest, broker_timeout,
    dispatch::RecordAction,
    quota::{Permit, REPLAYS},
    session::{MAX_POLL_BYTES, ReaderHandle},
};
use crate::{
    broker::{CONFIRM_TIMEOUT, Capacity, Cursor, Replay, Seek},
    runtime::{
        error::{ErrorKind, Result},
        message::Record,
    },
};

/// Where a [`Reader`] reads.
pub(crate) enum ReadFrom {
    /// The consumer's own messages. With a cursor, the messages after it are replayed first, but
    /// only at `qos: Auto` or `None`: the other levels define what happens to a message lost in
    /// transit.
    Live(Option<Cursor>),
    /// The topic from an offset on, with no effect on the consumer.
    Replay(Seek),
}

/// Reads live or replayed messages. Dropping it ends its leases, so its unsettled messages are
/// redelivered without waiting for the `ackTimeout`.
pub(crate) struct Reader {
    consumer: Arc<Consumer>,
    handle: ReaderHandle,
    /// Present while it replays. [`Seek::Within`] goes live at the end.
    seek: Option<Seek>,
    replaying: Option<Replaying>,
    /// The position after all messages read so far.
    cursor: Cursor,
    /// The position up to which a replay has sent messages. Live ones before it are skipped.
    replayed: Cursor,
}

struct Replaying {
    replay: Box<dyn Replay>,
    has_caught_up: bool,
    _permit: Permit,
}

impl Reader {
    /// It gets no more messages while `window` of them are unsettled.
    pub(crate) fn new(consumer: Arc<Consumer>, from: ReadFrom, window: usize) -> Self {
        let seek = match from {
            ReadFrom::Replay(seek) => Some(seek),
            ReadFrom::Live(cursor) => {
                cursor.filter(|_| matches!(consumer.qos(), Qos::Auto | Qos::None)).map(Seek::Within)
            }
        };
        let (cursor, replayed) = Default::default();
        Self {
            consumer,
            handle: ReaderHandle::new(window),
            seek,
            replaying: None,
            cursor,
            replayed,
        }
    }

    /// The position to resume from.
    pub(crate) fn cursor(&self) -> &Cursor {
        &self.cursor
    }

    /// Whether the sidecar is stopping, so that the reader should be dropped.
    pub(crate) fn is_over(&self) -> bool {
        self.consumer.shared.sessions.polls_ended().is_cancelled()
    }

    /// As [`Consumer::poll`]. After an error it may be called again.
    pub(crate) async fn next(&mut self, request: PollRequest) -> Result<Vec<Delivery>> {
        if self.seek.is_some() {
            let consumer = Arc::clone(&self.consumer);
            let ended = consumer.shared.sessions.polls_ended();
            let replayed = ended.run_until_cancelled(self.replay(request)).await;
            return replayed.unwrap_or(Ok(Vec::new())).inspect_err(|_| self.replaying = None);
        }
        let (mut deliveries, settled_up_to) =
            self.consumer.take(request, Some(&mut self.handle)).await?;
        self.cursor.fill_from(&settled_up_to);
        deliveries.retain(|delivery| !self.replayed.is_past(&delivery.record.place));
        for delivery in deliveries.iter_mut().filter(|delivery| delivery.receipt.is_none()) {
            delivery.cursor =
                self.cursor.advance_past(&delivery.record.place).then(|| self.cursor.clone());
        }
        Ok(deliveries)
    }

    async fn replay(&mut self, PollRequest { max, wait }: PollRequest) -> Result<Vec<Delivery>> {
        let (deadline, config) = (Instant::now() + wait, self.consumer.granted_config()?);
        let resumes = matches!(self.seek, Some(Seek::Within(_)));
        if let (None, Some(seek)) = (&self.replaying, &self.seek) {
            let place = REPLAYS.take(Some(&self.consumer.subscription))?;
            let opening =
                timeout(CONFIRM_TIMEOUT, config.broker.replay(&config.spec, seek.clone()));
            let (mut start, replay) = match opening.await.map_err(|_| broker_timeout())? {
                // Where there is no log, a message's id may only look like a cursor.
                Err(error) if resumes && error.kind == ErrorKind::BadInput => {
                    self.seek = None;
                    return Ok(Vec::new());
                }
                opened => opened?,
            };
            // Nothing of the other partitions was sent, so all of their live messages are still
            // due.
            if let Seek::Within(named) = seek {
                start.retain_partitions_of(named);
            }
            self.cursor = start;
            self.replaying = Some(Replaying { replay, has_caught_up: false, _permit: place });
            self.record_progress();
        }
        let mut deliveries = Vec::new();
        while let Some(Replaying { replay, has_caught_up, .. }) = &mut self.replaying {
            // Until the replay has caught up, a slow broker must not cause an empty page.
            let max_wait = if *has_caught_up { deadline } else { Instant::now() + CONFIRM_TIMEOUT };
            let capacity = Capacity { messages: max, bytes: MAX_POLL_BYTES };
            let Ok(records) = timeout_at(max_wait, replay.next(capacity)).await else {
                return if *has_caught_up { Ok(deliveries) } else { Err(broker_timeout()) };
            };
            let records: Vec<Record> = records?;
            *has_caught_up |= records.is_empty();
            if records.is_empty() && resumes {
                (self.seek, self.replaying, self.replayed) = (None, None, self.cursor.clone());
            }
            let mut cursor = self.cursor.clone();
            for mut record in records {
                if resumes && !cursor.covers(&record.place) {
                    continue;
                }
                cursor.advance_past(&record.place);
                if !matches!(config.prepare(&mut record).await?, RecordAction::Skip) {
                    let (record, cursor) = (Arc::new(record), Some(cursor.clone()));
                    deliveries.push(Delivery { record, count: 1, receipt: None, cursor });
                }
            }
            self.cursor = cursor;
            self.record_progress();
            if !deliveries.is_empty() || Instant::now() >= deadline {
                break;
            }
            tokio::task::yield_now().await;
        }
        Ok(deliveries)
    }

    /// Saves the cursor, so that a reopened replay continues from it.
    fn record_progress(&mut self) {
        match &mut self.seek {
            Some(Seek::Within(cursor)) => cursor.clone_from(&self.cursor),
            Some(seek) => *seek = Seek::From(self.cursor.clone()),
            None => {}
        }
    }
}
