//! CDAP's poll: a page of the topic from an id or a time. It never waits, and moves no position.

use std::{io::Write, sync::Arc};

use axum::{body::Body, response::IntoResponse};
use bytes::Bytes;
use flate2::{Compression, write::GzEncoder};
use http::header::{CONTENT_ENCODING, VARY};
use tokio::sync::OwnedMutexGuard;
use weir_crds::config::sidecar::ListedTopic;

use super::{
    Call, HandlerResult, encoding,
    ids::{MessageId, Numbering},
    journal::{Journal, Opening},
    marks::Mark,
    rollbacks::{Index, Rollbacks},
    transaction::{Transaction, Visibility},
    wire::{Flavor, Query},
};
use crate::{
    delivery::Consumer,
    dialects::topic_directory,
    http::{accept, body},
    runtime::{
        error::{Error, ErrorKind, Result},
        message::now_millis,
    },
};

/// The default limit of a poll under `/v3`.
const GUIDE_LIMIT: usize = 100;
/// The approximate size limit of one response. The client polls again from the last id.
const MAX_BYTES: usize = 4 << 20;

/// A validated poll.
struct Scan {
    start: MessageId,
    is_inclusive: bool,
    limit: usize,
    transaction: Option<Transaction>,
}

impl Call<'_> {
    pub(super) async fn poll(&self, name: &str, body: Body) -> HandlerResult {
        let (topic, encoding) = (self.topic(name)?, encoding::of(&self.head.headers)?);
        let consumer = topic_directory::consumer(&self.context.caller, topic)?;
        let whole = body::read(&self.head.headers, body).await?;
        let scan =
            Scan::new(encoding.read_query(whole.bytes.clone(), self.flavor)?, self.flavor, topic)?;
        let messages = scan.run(consumer, &self.service.rollbacks).await?;

        let is_zipped = accept::gzip(&self.head.headers);
        let write = move || {
            let plain = encoding.write_messages(&messages);
            if is_zipped { gzip(&plain) } else { Ok(plain) }
        };
        let written = tokio::task::spawn_blocking(write).await.map_err(Error::from)??;
        let coding = is_zipped.then_some([(CONTENT_ENCODING, "gzip")]);
        Ok((coding, [(VARY, "accept-encoding")], encoding.respond(written)).into_response())
    }
}

fn gzip(plain: &[u8]) -> Result<Vec<u8>> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(plain).and_then(|()| encoder.finish()).map_err(|error| {
        ErrorKind::Unavailable.because(format!("the answer was not compressed ({error}); retry"))
    })
}

impl Scan {
    fn new(query: Query, flavor: Flavor, topic: &ListedTopic) -> Result<Self> {
        let Query { id, time, is_inclusive, limit, transaction } = query;
        if time.is_some_and(i64::is_negative) || limit.is_some_and(|limit| limit <= 0) {
            let cause = "a limit must be above 0, and a timestamp not below it";
            return Err(ErrorKind::BadInput.because(cause));
        }
        let (start, is_inclusive) = match (id, time) {
            (Some(id), _) => (MessageId::parse(&id)?, is_inclusive),
            (None, Some(time)) => {
                let is_after = !is_inclusive && flavor == Flavor::Guide;
                (MessageId::first_at(time.saturating_add(is_after.into())), true)
            }
            (None, None) => (MessageId::first_at(0), true),
        };
        // A broker drops messages some time after they expire.
        let ttl_millis = topic.retention.and_then(|ttl| ttl.get().as_millis().try_into().ok());
        let oldest = MessageId::first_at(
            ttl_millis.map_or(0, |ttl_millis| now_millis().saturating_sub(ttl_millis)),
        );
        let (start, is_inclusive) =
            if start < oldest { (oldest, true) } else { (start, is_inclusive) };
        let default = if flavor == Flavor::Guide { GUIDE_LIMIT } else { usize::MAX };
        let limit = limit.and_then(|limit| limit.try_into().ok()).unwrap_or(default);
        let transaction = transaction.map(Transaction::parse).transpose()?;
        Ok(Self { start, is_inclusive, limit, transaction })
    }

    async fn run(
        &self,
        consumer: &Arc<Consumer>,
        rollbacks: &Rollbacks,
    ) -> Result<Vec<(MessageId, Bytes)>> {
        let (mut page, time) = (Page::default(), self.start.time());
        let Some(offset) = self.read(consumer, Opening::Time(time), None, &mut page).await? else {
            return Ok(page.messages);
        };
        let index = rollbacks.after(consumer, offset).await?;
        self.read(consumer, Opening::Offset(offset), Some(index), &mut page).await?;
        Ok(page.messages)
    }

    /// Fills `page`. Without `rollbacks`, it stops at the first message that needs them, and
    /// returns its offset.
    async fn read(
        &self,
        consumer: &Consumer,
        opening: Opening,
        rollbacks: Option<OwnedMutexGuard<Index>>,
        page: &mut Page,
    ) -> Result<Option<i64>> {
        let mut journal = Journal::open(consumer, opening).await?;
        while let Some(entries) = journal.page().await? {
            for entry in entries {
                let id = page.numbering.next(entry.offset, entry.record.timestamp);
                if id < self.start || (id == self.start && !self.is_inclusive) {
                    continue;
                }
                if let Some(transaction) = &self.transaction
                    && let Some(Mark::Message { pointer, stamp }) = Mark::of(&entry)?
                {
                    let Some(rollbacks) = &rollbacks else { return Ok(Some(entry.offset)) };
                    match transaction.visibility(pointer) {
                        _ if rollbacks.covers(entry.offset, pointer, stamp) => continue,
                        Visibility::Invalid => continue,
                        Visibility::Undecided => return Ok(None),
                        Visibility::Visible => {}
                    }
                }
                let Some(message) = journal.decode(entry).await? else { continue };
                let payload = message.body.unwrap_or_default();
                page.bytes += payload.len() + id.as_bytes().len();
                page.messages.push((id, payload));
                if page.messages.len() >= self.limit || page.bytes >= MAX_BYTES {
                    return Ok(None);
                }
            }
        }
        Ok(None)
    }
}

#[derive(Default)]
struct Page {
    numbering: Numbering,
    messages: Vec<(MessageId, Bytes)>,
    bytes: usize,
}
