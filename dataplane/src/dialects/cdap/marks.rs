//! The transaction markers that this dialect stores in a topic. This is a stored format: each text
//! starts with its version.
//!
//! | Record | Has | With the text |
//! |---|---|---|
//! | a transactional message | the header `weir-transaction` | `cdap/1 message POINTER STAMP` |
//! | a stored payload | a note | `cdap/1 stored POINTER` |
//! | a rollback | a note | `cdap/1 rollback POINTER FIRST_STAMP LAST_STAMP` |
//!
//! A rollback covers the earlier messages of its pointer whose stamps are in its range. Stored
//! payloads are copied as messages when they are published, so that every dialect reads them.

use std::{
    ops::RangeInclusive,
    sync::atomic::{AtomicI64, Ordering},
};

use bytes::Bytes;

use super::journal::Entry;
use crate::{
    delivery::ControlRecord,
    runtime::{
        error::{ErrorKind, Result},
        message::{Header, Message, now_millis},
    },
};

const VERSION: u32 = 1;
const TRANSACTION: &str = "weir-transaction";
const SEQUENCES: i64 = 1 << 16;

/// Identifies a transactional message in a rollback: a time in milliseconds and a sequence, as one
/// number. The publisher assigns it, because a message's id is known only when it is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Stamp(i64);

impl Stamp {
    pub(super) const ALL: RangeInclusive<Self> = Self(i64::MIN)..=Self(i64::MAX);

    /// CDAP's client holds a sequence as a signed short, so only its low bits count.
    pub(super) fn of(time: i64, sequence: i64) -> Self {
        Self(time.saturating_mul(SEQUENCES).saturating_add(sequence.rem_euclid(SEQUENCES)))
    }

    /// A stamp later than every other in this process.
    pub(super) fn fresh() -> Self {
        static NEXT: AtomicI64 = AtomicI64::new(0);
        NEXT.fetch_max(Self::of(now_millis(), 0).0, Ordering::Relaxed);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }

    pub(super) fn time(self) -> i64 {
        self.0.div_euclid(SEQUENCES)
    }

    pub(super) fn sequence(self) -> i64 {
        self.0.rem_euclid(SEQUENCES)
    }
}

/// The response of a transactional publish, which is also the body of a rollback.
pub(super) struct Rollback {
    pub(super) pointer: i64,
    pub(super) stamps: RangeInclusive<Stamp>,
}

/// A record's role in a transaction.
pub(super) enum Mark {
    Message { pointer: i64, stamp: Stamp },
    Stored { pointer: i64 },
    Rollback(Rollback),
}

impl Mark {
    /// Returns `None` for a non-transactional message, and for another dialect's note. Fails on a
    /// newer format, because ignoring that could show a message that was rolled back.
    pub(super) fn of(entry: &Entry) -> Result<Option<Self>> {
        let text = entry.record.control_text().or_else(|| entry.record.message.header(TRANSACTION));
        let text = text.and_then(|text| str::from_utf8(text).ok()?.strip_prefix("cdap/"));
        let Some((version, rest)) = text.and_then(|text| text.split_once(' ')) else {
            return Ok(None);
        };
        match version.parse::<u32>() {
            Ok(VERSION) => Ok(Self::parse(rest, entry.record.control_text().is_some())),
            Ok(newer) if newer > VERSION => Err(ErrorKind::Unavailable.because(format!(
                "the record at offset {} has the format {newer}, and this Weir knows only \
                 {VERSION}; upgrade Weir",
                entry.offset
            ))),
            _ => Ok(None),
        }
    }

    fn parse(text: &str, is_note: bool) -> Option<Self> {
        let mut words = text.split(' ');
        let sort = words.next()?;
        let mut number = || words.next()?.parse::<i64>().ok();
        let pointer = number()?;
        match (sort, is_note) {
            ("message", false) => Some(Self::Message { pointer, stamp: Stamp(number()?) }),
            ("stored", true) => Some(Self::Stored { pointer }),
            ("rollback", true) => {
                let stamps = Stamp(number()?)..=Stamp(number()?);
                Some(Self::Rollback(Rollback { pointer, stamps }))
            }
            _ => None,
        }
    }
}

pub(super) fn message(pointer: i64, Stamp(stamp): Stamp, payload: Bytes) -> Message {
    let mark = Header::new(TRANSACTION, format!("cdap/{VERSION} message {pointer} {stamp}"));
    Message { headers: vec![mark], body: Some(payload), ..Message::default() }
}

pub(super) fn stored(pointer: i64, payload: Bytes) -> ControlRecord {
    ControlRecord { text: format!("cdap/{VERSION} stored {pointer}"), body: payload }
}

pub(super) fn rollback(Rollback { pointer, stamps }: &Rollback) -> ControlRecord {
    let (Stamp(first), Stamp(last)) = (stamps.start(), stamps.end());
    ControlRecord {
        text: format!("cdap/{VERSION} rollback {pointer} {first} {last}"),
        body: Bytes::new(),
    }
}
