//! An index of the messages that were rolled back.
//!
//! A rollback comes after its messages in the log, so a transactional poll must read ahead. Each
//! replica does that once and caches the result. A new replica finds the same rollbacks.

use std::{
    collections::BTreeMap,
    ops::{Range, RangeInclusive},
    sync::{Arc, Weak},
};

use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;

use super::{
    journal::{Journal, Opening},
    marks::{Mark, Stamp},
};
use crate::{
    delivery::Consumer,
    runtime::error::{ErrorKind, Result},
};

/// The most rollbacks that are cached per topic.
const MAX_ROLLBACKS: usize = 100_000;

type Shared = Arc<tokio::sync::Mutex<Index>>;

/// An index for each `consume` entry that has needed one, for as long as the entry lasts.
#[derive(Default)]
pub(super) struct Rollbacks(Mutex<Vec<(Weak<Consumer>, Shared)>>);

#[derive(Default)]
pub(super) struct Index {
    /// The offsets that have been searched.
    searched: Option<Range<i64>>,
    /// By their pointer and their own offset.
    found: BTreeMap<(i64, i64), RangeInclusive<Stamp>>,
}

impl Rollbacks {
    /// The topic's rollbacks from `offset` to its current end. A cancelled search resumes where it
    /// stopped.
    pub(super) async fn after(
        &self,
        consumer: &Arc<Consumer>,
        offset: i64,
    ) -> Result<OwnedMutexGuard<Index>> {
        let mut index = self.of(consumer).lock_owned().await;
        let known = index.searched.as_ref().filter(|searched| searched.start <= offset);
        let mut from = known.map_or(offset, |searched| searched.end);
        let mut journal = Journal::open(consumer, Opening::Offset(from)).await?;
        if journal.start() < from {
            // The topic has been replaced by a shorter one.
            drop(journal);
            (from, index.searched) = (offset, None);
            journal = Journal::open(consumer, Opening::Offset(from)).await?;
        }
        if index.searched.as_ref().is_none_or(|searched| offset < searched.start) {
            *index = Index { searched: Some(from..from), found: BTreeMap::new() };
        }
        while let Some(entries) = journal.page().await? {
            index.evict_if_full(offset)?;
            for entry in entries {
                if let Some(Mark::Rollback(rollback)) = Mark::of(&entry)? {
                    index.found.insert((rollback.pointer, entry.offset), rollback.stamps);
                }
                if let Some(searched) = &mut index.searched {
                    searched.end = entry.offset + 1;
                }
            }
        }
        Ok(index)
    }

    fn of(&self, consumer: &Arc<Consumer>) -> Shared {
        let (mut all, wanted) = (self.0.lock(), Arc::downgrade(consumer));
        all.retain(|(consumer, _)| consumer.strong_count() > 0);
        let known = all.iter().find(|(consumer, _)| consumer.ptr_eq(&wanted));
        let known = known.map(|(_, index)| Arc::clone(index));
        known.unwrap_or_else(|| Arc::clone(&all.push_mut((wanted, Shared::default())).1))
    }
}

impl Index {
    /// Whether the message at `offset` is rolled back.
    pub(super) fn covers(&self, offset: i64, pointer: i64, stamp: Stamp) -> bool {
        let mut later = self.found.range((pointer, offset)..=(pointer, i64::MAX));
        later.any(|(_, stamps)| stamps.contains(&stamp))
    }

    /// If the index is full, drops the entries before `offset`.
    fn evict_if_full(&mut self, offset: i64) -> Result<()> {
        if let Some(searched) = self.searched.as_mut().filter(|_| self.found.len() > MAX_ROLLBACKS)
        {
            self.found.retain(|(_, at), _| *at >= offset);
            *searched = offset..searched.end.max(offset);
        }
        if self.found.len() > MAX_ROLLBACKS {
            return Err(ErrorKind::Unavailable.because(format!(
                "over {MAX_ROLLBACKS} rollbacks follow this place; poll from a later one"
            )));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_index_forgets_only_what_lies_behind_the_reader() {
        let end = i64::try_from(MAX_ROLLBACKS).unwrap() + 1;
        let found = (0..end).map(|offset| ((offset, offset), Stamp::ALL)).collect();
        let mut index = Index { searched: Some(0..end), found };
        assert!(index.evict_if_full(0).unwrap_err().detail.contains("poll from a later one"));

        index.evict_if_full(7).unwrap();
        assert_eq!(index.searched, Some(7..end));
        assert!(index.covers(7, 7, Stamp::fresh()) && !index.covers(6, 6, Stamp::fresh()));
    }
}
