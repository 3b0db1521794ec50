//! A reader that stays: a stream, a pusher, or one page of a replay.

use std::sync::Arc;

use tokio::time::{Instant, timeout, timeout_at};
use weir_crds::resources::Qos;

use super::{
    Consumer, Delivery, Demand,
    places::{REPLAYS, Seat},
    plan::Fate,
    session::{MAX_POLL_BYTES, Reader},
    slow,
};
use crate::{
    broker::{CONFIRM_TIMEOUT, Cursor, Replay, Room, Seek},
    runtime::{
        error::{ErrorKind, Result},
        message::Record,
    },
};

/// Where a [`Feed`] reads.
pub(crate) enum Origin {
    /// The consumer's own messages. With a cursor, what was sent after it is first sent again,
    /// unless the QoS has an answer of its own for a message that got lost on the way.
    Live(Option<Cursor>),
    /// The topic from a place on, with no effect on the consumer.
    Replay(Seek),
}

/// When it is dropped, the messages that it was given and that are unsettled come again at once.
pub(crate) struct Feed {
    consumer: Arc<Consumer>,
    reader: Reader,
    /// Present while it replays. [`Seek::Within`] goes live at the end.
    seek: Option<Seek>,
    replaying: Option<Replaying>,
    /// After all that has been read.
    cursor: Cursor,
    /// After all that a replay has sent ahead of the live messages.
    replayed: Cursor,
}

struct Replaying {
    replay: Box<dyn Replay>,
    has_caught_up: bool,
    _place: Seat,
}

impl Feed {
    /// It gets no more messages while `window` of them are unsettled.
    pub(crate) fn new(consumer: Arc<Consumer>, origin: Origin, window: usize) -> Self {
        let seek = match origin {
            Origin::Replay(seek) => Some(seek),
            Origin::Live(cursor) => {
                cursor.filter(|_| matches!(consumer.qos(), Qos::Auto | Qos::None)).map(Seek::Within)
            }
        };
        let (cursor, replayed) = Default::default();
        Self { consumer, reader: Reader::new(window), seek, replaying: None, cursor, replayed }
    }

    /// The place to go on from.
    pub(crate) fn cursor(&self) -> &Cursor {
        &self.cursor
    }

    /// Whether the sidecar is stopping, so that the feed should be dropped.
    pub(crate) fn is_over(&self) -> bool {
        self.consumer.shared.sessions.polls_ended().is_cancelled()
    }

    /// As [`Consumer::poll`]. After an error it may be called again.
    pub(crate) async fn next(&mut self, demand: Demand) -> Result<Vec<Delivery>> {
        if self.seek.is_some() {
            let consumer = Arc::clone(&self.consumer);
            let ended = consumer.shared.sessions.polls_ended();
            let replayed = ended.run_until_cancelled(self.replay(demand)).await;
            return replayed.unwrap_or(Ok(Vec::new())).inspect_err(|_| self.replaying = None);
        }
        let (mut deliveries, floors) = self.consumer.take(demand, Some(&mut self.reader)).await?;
        self.cursor.complete(&floors);
        deliveries.retain(|delivery| !self.replayed.has_passed(&delivery.record.place));
        for delivery in deliveries.iter_mut().filter(|delivery| delivery.receipt.is_none()) {
            delivery.cursor = self.cursor.pass(&delivery.record.place).then(|| self.cursor.clone());
        }
        Ok(deliveries)
    }

    async fn replay(&mut self, Demand { max, wait }: Demand) -> Result<Vec<Delivery>> {
        let (deadline, plan) = (Instant::now() + wait, self.consumer.granted_plan()?);
        let resumes = matches!(self.seek, Some(Seek::Within(_)));
        if let (None, Some(seek)) = (&self.replaying, &self.seek) {
            let place = REPLAYS.take(Some(&self.consumer.subscription))?;
            let opening = timeout(CONFIRM_TIMEOUT, plan.broker.replay(&plan.spec, seek.clone()));
            let (mut start, replay) = match opening.await.map_err(|_| slow())? {
                // Where there is no log, a message's id may only look like a cursor.
                Err(error) if resumes && error.kind == ErrorKind::BadInput => {
                    self.seek = None;
                    return Ok(Vec::new());
                }
                opened => opened?,
            };
            // Nothing of the other partitions was sent, so all of their live messages are still due.
            if let Seek::Within(named) = seek {
                start.narrow(named);
            }
            self.cursor = start;
            self.replaying = Some(Replaying { replay, has_caught_up: false, _place: place });
            self.note_progress();
        }
        let mut deliveries = Vec::new();
        while let Some(Replaying { replay, has_caught_up, .. }) = &mut self.replaying {
            // No page is empty only because the broker was slower than the wait.
            let patience = if *has_caught_up { deadline } else { Instant::now() + CONFIRM_TIMEOUT };
            let room = Room { messages: max, bytes: MAX_POLL_BYTES };
            let Ok(records) = timeout_at(patience, replay.next(room)).await else {
                return if *has_caught_up { Ok(deliveries) } else { Err(slow()) };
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
                cursor.pass(&record.place);
                if !matches!(plan.prepare(&mut record).await?, Fate::Skip) {
                    let (record, cursor) = (Arc::new(record), Some(cursor.clone()));
                    deliveries.push(Delivery { record, count: 1, receipt: None, cursor });
                }
            }
            self.cursor = cursor;
            self.note_progress();
            if !deliveries.is_empty() || Instant::now() >= deadline {
                break;
            }
            tokio::task::yield_now().await;
        }
        Ok(deliveries)
    }

    /// Makes a replay that has to be opened again go on from where this one is.
    fn note_progress(&mut self) {
        match &mut self.seek {
            Some(Seek::Within(cursor)) => cursor.clone_from(&self.cursor),
            Some(seek) => *seek = Seek::From(self.cursor.clone()),
            None => {}
        }
    }
}
