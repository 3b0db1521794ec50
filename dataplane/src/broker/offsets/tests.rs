use std::{collections::BTreeMap, time::Duration};

use tokio::time::Instant;

use super::*;
use crate::broker::Attempts;

const KAFKA: usize = 3000;

fn key(offset: i64, keys: i64) -> [u8; 8] {
    (offset.wrapping_mul(0x2545_F491_4F6C_DD1D) >> 20).rem_euclid(keys).to_le_bytes()
}

fn having_read(offsets: impl IntoIterator<Item = i64>) -> Tracker {
    let mut tracker = Tracker::restore(&Checkpoint::at(0));
    for offset in offsets {
        assert_eq!(tracker.read(offset, None), Some(Attempts::default()));
    }
    tracker
}

fn stored(tracker: &mut Tracker) -> Checkpoint {
    let checkpoint = tracker.checkpoint(Stamp::default(), KAFKA);
    assert!(checkpoint.note.len() <= 4096);
    checkpoint
}

/// What a new reader gets of the offsets below `end`.
fn again(checkpoint: &Checkpoint, end: i64, keys: i64) -> BTreeMap<i64, Attempts> {
    let (mut tracker, mut found) = (Tracker::restore(checkpoint), BTreeMap::new());
    while let offset = tracker.wanted()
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
fn acknowledging_in_order_needs_no_note() {
    let mut tracker = having_read(0..10);
    (0..4).for_each(|offset| tracker.settle(offset));
    assert_eq!(stored(&mut tracker), Checkpoint::at(4));
}

#[test]
fn the_stored_form_of_a_first_note_does_not_change() {
    let mut tracker = having_read(0..6);
    for offset in [0, 2, 3] {
        tracker.settle(offset);
    }
    tracker.note_attempts(1, failed(2));
    assert_eq!(stored(&mut tracker), Checkpoint { offset: 1, note: "weir1:AQMCAAAB".into() });
    let stamp = Stamp { topic: 9, hold: 5 };
    let stamped = tracker.checkpoint(stamp, KAFKA);
    assert_eq!((&*stamped.note, stamped.stamp()), ("weir1:AQMCAAABAAkABQ", stamp));

    for note in ["weir1:AQMCAA", "weir1:AQMCAAAB", &stamped.note] {
        let found = again(&Checkpoint { offset: 1, note: note.into() }, 6, 1);
        assert_eq!(found, [(1, failed(2)), (4, failed(0)), (5, failed(0))].into());
    }
}

#[test]
fn the_stored_form_of_a_second_note_does_not_change() {
    let (mut runs, stamp) = (runs::Runs::default(), Stamp { topic: 9, hold: 5 });
    runs.insert(7..9, runs::State { failures: 2, due: 1 << 42 });
    let keys = [(keys::hash(&key(0, 1)), 12)].into();
    let (note, _) = note::Encoder::default().encode(7..14, &runs, &keys, stamp, KAFKA, 0);
    assert_eq!(note, "weir2:DgkFBwFx4KmRc1ZJMQUAABABgICAgICAAQEAAQIBAgEA");

    let checkpoint = Checkpoint { offset: 7, note };
    let found = again(&checkpoint, 15, 1);
    assert_eq!(found.keys().copied().collect::<Vec<_>>(), [7, 8, 12, 13, 14]);
    assert!(found[&8].failures == 2 && found[&8].due.is_some());
    assert_eq!(checkpoint.stamp(), stamp);
}

#[test]
fn a_message_that_the_broker_dropped_does_not_hold_the_position_back() {
    let mut tracker = having_read(0..4);
    (1..4).for_each(|offset| tracker.settle(offset));
    let mut restored = Tracker::restore(&stored(&mut tracker));
    assert_eq!(restored.read(2, None), None);
    assert_eq!(stored(&mut restored), Checkpoint::at(4));
}

#[test]
fn a_note_is_not_believed_at_another_offset() {
    for due in [None, Some(Instant::now() + Duration::from_mins(1))] {
        let mut tracker = having_read(0..10);
        (0..10).filter(|offset| *offset != 5).for_each(|offset| tracker.settle(offset));
        tracker.note_attempts(5, Attempts { failures: 1, due });
        let moved = Checkpoint { offset: 0, ..stored(&mut tracker) };
        assert_eq!(again(&moved, 10, 1).len(), 10);
    }
}

#[test]
fn a_failing_key_takes_no_room_however_many_wait_behind_it() {
    let (mut tracker, mut waiting) = (having_read(0..500_000), Vec::new());
    for offset in 0..500_000 {
        if key(offset, 5) == key(0, 5) {
            tracker.note_behind_key(*waiting.push_mut(offset), Some(&key(offset, 5)));
        } else {
            tracker.settle(offset);
        }
    }
    let checkpoint = stored(&mut tracker);
    assert!(checkpoint.note.len() < 40);
    assert!(again(&checkpoint, 500_000, 5).into_keys().eq(waiting));
}

#[test]
fn many_delays_are_rounded_to_fit_and_none_is_early() {
    let (mut tracker, mut random) = (having_read(0..100_001), fastrand::Rng::with_seed(1));
    let now = Instant::now();
    let dues: Vec<_> =
        (0..100_000).map(|_| now + Duration::from_secs(random.u64(590..600))).collect();
    for (offset, due) in (0..).zip(&dues) {
        tracker.note_attempts(offset, Attempts { failures: 1, due: Some(*due) });
    }
    tracker.settle(100_000);
    let (mut ample, checkpoint) = (Tracker::restore(&stored(&mut tracker)), stored(&mut tracker));
    let found = again(&checkpoint, 100_001, 1);
    assert_eq!((found.len(), tracker.left_out(), ample.read(100_000, None)), (100_000, 0, None));
    for (attempts, due) in found.values().zip(dues) {
        assert!(attempts.due.is_some_and(|at| at >= due && at - now < Duration::from_mins(20)));
    }
}

#[test]
fn a_note_too_long_to_store_only_causes_repeats() {
    let (mut tracker, mut random) = (having_read(0..80_000), fastrand::Rng::with_seed(1));
    let (acked, waiting): (Vec<_>, Vec<_>) = (0..80_000).partition(|_| random.bool());
    for offset in &acked {
        tracker.settle(*offset);
    }
    let found = again(&stored(&mut tracker), 80_000, 1);
    assert!(waiting.iter().all(|offset| found.contains_key(offset)));
    assert!((1..72_000).contains(&tracker.left_out()), "{}", tracker.left_out());

    let whole = tracker.checkpoint(Stamp::default(), usize::MAX);
    assert!(again(&whole, 80_000, 1).into_keys().eq(waiting));
}

#[test]
fn a_restored_tracker_gives_exactly_what_is_unsettled() {
    for (seed, keys) in [(1, 3), (2, 40), (3, 5000)] {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut tracker, mut end) = (Tracker::restore(&Checkpoint::at(0)), 0);
        // The failures of each unsettled offset.
        let mut model = BTreeMap::new();
        for _ in 0..12 {
            for _ in 0..random.usize(..6000) {
                let offset = tracker.wanted();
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
                    tracker.note_behind_key(offset, Some(&key(offset, keys)));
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
                    tracker.note_attempts(*first.key(), failed(*first.get()));
                }
            }
            let checkpoint = tracker.checkpoint(Stamp::default(), usize::MAX);
            let found = again(&checkpoint, end, keys).into_iter();
            assert!(found.map(|(offset, tried)| (offset, tried.failures)).eq(model.clone()));
            if random.u8(..4) == 0 {
                tracker = Tracker::restore(&checkpoint);
            }
        }
    }
}

#[test]
fn a_strange_note_is_passed_over() {
    let huge = "weir1:__________8_AQ";
    for note in ["made by another client", "weir1:!!", "weir1:gA", "weir2:AQA", "weir3:AQA", huge] {
        let mut tracker = Tracker::restore(&Checkpoint { offset: 7, note: note.into() });
        assert_eq!((tracker.floor(), tracker.read(7, None)), (7, Some(failed(0))), "{note}");
    }
}
