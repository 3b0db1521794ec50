use std::{collections::BTreeMap, time::Duration};

use tokio::time::Instant;

use super::*;
use crate::broker::Attempts;

const MAX_METADATA_BYTES: usize = 3000;

fn key(offset: i64, keys: i64) -> [u8; 8] {
    (offset.wrapping_mul(0x2545_F491_4F6C_DD1D) >> 20).rem_euclid(keys).to_le_bytes()
}

fn having_read(offsets: impl IntoIterator<Item = i64>) -> OffsetTracker {
    let mut tracker = OffsetTracker::restore(&Checkpoint::at(0));
    for offset in offsets {
        assert_eq!(tracker.read(offset, None), Some(Attempts::default()));
    }
    tracker
}

fn stored(tracker: &mut OffsetTracker) -> Checkpoint {
    let checkpoint = tracker.checkpoint(SourceInfo::default(), MAX_METADATA_BYTES);
    assert!(checkpoint.metadata.len() <= 4096);
    checkpoint
}

/// The offsets below `end` that a new reader is given.
fn redelivered(checkpoint: &Checkpoint, end: i64, keys: i64) -> BTreeMap<i64, Attempts> {
    let (mut tracker, mut found) = (OffsetTracker::restore(checkpoint), BTreeMap::new());
    while let offset = tracker.next_to_read()
        && offset < end
    {
        found.extend(tracker.read(offset, Some(&key(offset, keys))).map(|tried| (offset, tried)));
    }
    found
}

fn failed(failures: u32) -> Attempts {
    Attempts { failures, due: None }
}

#[test]
fn acknowledging_in_order_needs_no_metadata() {
    let mut tracker = having_read(0..10);
    (0..4).for_each(|offset| tracker.settle(offset));
    assert_eq!(stored(&mut tracker), Checkpoint::at(4));
}

#[test]
fn the_stored_form_of_v1_metadata_does_not_change() {
    let mut tracker = having_read(0..6);
    for offset in [0, 2, 3] {
        tracker.settle(offset);
    }
    tracker.record_attempts(1, failed(2));
    assert_eq!(stored(&mut tracker), Checkpoint { offset: 1, metadata: "weir1:AQMCAAAB".into() });
    let source_info = SourceInfo { topic: 9, hold: 5 };
    let with_info = tracker.checkpoint(source_info, MAX_METADATA_BYTES);
    assert_eq!(
        (&*with_info.metadata, with_info.source_info()),
        ("weir1:AQMCAAABAAkABQ", source_info)
    );

    for metadata in ["weir1:AQMCAA", "weir1:AQMCAAAB", &with_info.metadata] {
        let found = redelivered(&Checkpoint { offset: 1, metadata: metadata.into() }, 6, 1);
        assert_eq!(found, [(1, failed(2)), (4, failed(0)), (5, failed(0))].into());
    }
}

#[test]
fn the_stored_form_of_v2_metadata_does_not_change() {
    let (mut runs, source_info) = (runs::Runs::default(), SourceInfo { topic: 9, hold: 5 });
    runs.insert(7..9, runs::State { failures: 2, due: 1 << 42 });
    let keys = [(keys::hash(&key(0, 1)), 12)].into();
    let (metadata, _) = metadata::Encoder::default().encode(
        7..14,
        &runs,
        &keys,
        source_info,
        MAX_METADATA_BYTES,
        0,
    );
    assert_eq!(metadata, "weir2:DgkFBwFx4KmRc1ZJMQUAABABgICAgICAAQEAAQIBAgEA");

    let checkpoint = Checkpoint { offset: 7, metadata };
    let found = redelivered(&checkpoint, 15, 1);
    assert_eq!(found.keys().copied().collect::<Vec<_>>(), [7, 8, 12, 13, 14]);
    assert!(found[&8].failures == 2 && found[&8].due.is_some());
    assert_eq!(checkpoint.source_info(), source_info);
}

#[test]
fn a_message_that_the_broker_dropped_does_not_hold_the_position_back() {
    let mut tracker = having_read(0..4);
    (1..4).for_each(|offset| tracker.settle(offset));
    let mut restored = OffsetTracker::restore(&stored(&mut tracker));
    assert_eq!(restored.read(2, None), None);
    assert_eq!(stored(&mut restored), Checkpoint::at(4));
}

#[test]
fn metadata_written_for_another_offset_is_ignored() {
    for due in [None, Some(Instant::now() + Duration::from_mins(1))] {
        let mut tracker = having_read(0..10);
        (0..10).filter(|offset| *offset != 5).for_each(|offset| tracker.settle(offset));
        tracker.record_attempts(5, Attempts { failures: 1, due });
        let moved = Checkpoint { offset: 0, ..stored(&mut tracker) };
        assert_eq!(redelivered(&moved, 10, 1).len(), 10);
    }
}

#[test]
fn metadata_stays_small_however_many_wait_behind_a_failing_key() {
    let (mut tracker, mut waiting) = (having_read(0..500_000), Vec::new());
    for offset in 0..500_000 {
        if key(offset, 5) == key(0, 5) {
            tracker.record_behind_key(*waiting.push_mut(offset), Some(&key(offset, 5)));
        } else {
            tracker.settle(offset);
        }
    }
    let checkpoint = stored(&mut tracker);
    assert!(checkpoint.metadata.len() < 40);
    assert!(redelivered(&checkpoint, 500_000, 5).into_keys().eq(waiting));
}

#[test]
fn many_delays_are_rounded_to_fit_and_none_is_early() {
    let (mut tracker, mut random) = (having_read(0..100_001), fastrand::Rng::with_seed(1));
    let now = Instant::now();
    let dues: Vec<_> =
        (0..100_000).map(|_| now + Duration::from_secs(random.u64(590..600))).collect();
    for (offset, due) in (0..).zip(&dues) {
        tracker.record_attempts(offset, Attempts { failures: 1, due: Some(*due) });
    }
    tracker.settle(100_000);
    let (mut ample, checkpoint) =
        (OffsetTracker::restore(&stored(&mut tracker)), stored(&mut tracker));
    let found = redelivered(&checkpoint, 100_001, 1);
    assert_eq!((found.len(), tracker.omitted(), ample.read(100_000, None)), (100_000, 0, None));
    for (attempts, due) in found.values().zip(dues) {
        assert!(attempts.due.is_some_and(|at| at >= due && at - now < Duration::from_mins(20)));
    }
}

#[test]
fn truncated_metadata_only_causes_redeliveries() {
    let (mut tracker, mut random) = (having_read(0..80_000), fastrand::Rng::with_seed(1));
    let (acked, waiting): (Vec<_>, Vec<_>) = (0..80_000).partition(|_| random.bool());
    for offset in &acked {
        tracker.settle(*offset);
    }
    let found = redelivered(&stored(&mut tracker), 80_000, 1);
    assert!(waiting.iter().all(|offset| found.contains_key(offset)));
    assert!((1..72_000).contains(&tracker.omitted()), "{}", tracker.omitted());

    let whole = tracker.checkpoint(SourceInfo::default(), usize::MAX);
    assert!(redelivered(&whole, 80_000, 1).into_keys().eq(waiting));
}

#[test]
fn a_restored_tracker_gives_exactly_what_is_unsettled() {
    for (seed, keys) in [(1, 3), (2, 40), (3, 5000)] {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut tracker, mut end) = (OffsetTracker::restore(&Checkpoint::at(0)), 0);
        // The failures of each unsettled offset.
        let mut model = BTreeMap::new();
        for _ in 0..12 {
            for _ in 0..random.usize(..6000) {
                let offset = tracker.next_to_read();
                let attempts = tracker.read(offset, Some(&key(offset, keys)));
                if offset == end {
                    model.insert(offset, 0);
                    end += 1;
                    if key(offset, keys)[0] % 2 == 1 {
                        tracker.settle(offset);
                        model.remove(&offset);
                        continue;
                    }
                }
                assert_eq!(attempts, model.get(&offset).copied().map(failed));
                if random.u8(..4) > 0 {
                    tracker.record_behind_key(offset, Some(&key(offset, keys)));
                }
            }
            for _ in 0..random.usize(..50) {
                let Some(mut first) = model.first_entry() else { break };
                if *first.key() >= tracker.expected() {
                    break;
                } else if random.bool() {
                    tracker.settle(first.remove_entry().0);
                } else {
                    *first.get_mut() += 1;
                    tracker.record_attempts(*first.key(), failed(*first.get()));
                }
            }
            let checkpoint = tracker.checkpoint(SourceInfo::default(), usize::MAX);
            let found = redelivered(&checkpoint, end, keys).into_iter();
            assert!(found.map(|(offset, tried)| (offset, tried.failures)).eq(model.clone()));
            if random.u8(..4) == 0 {
                tracker = OffsetTracker::restore(&checkpoint);
            }
        }
    }
}

#[test]
fn unknown_metadata_is_ignored() {
    let huge = "weir1:__________8_AQ";
    for metadata in
        ["made by another client", "weir1:!!", "weir1:gA", "weir2:AQA", "weir3:AQA", huge]
    {
        let mut tracker =
            OffsetTracker::restore(&Checkpoint { offset: 7, metadata: metadata.into() });
        assert_eq!(
            (tracker.first_unsettled(), tracker.read(7, None)),
            (7, Some(failed(0))),
            "{metadata}"
        );
    }
}
