//! The messages of a session that the broker has sent and awaits an acknowledgement for.
//!
//! MQTT wants them acknowledged in order, and a broker drops new messages once too many wait behind
//! them. This tells which to acknowledge, and which to move to the holding place. It does no I/O.

use std::{collections::VecDeque, time::Duration};

use tokio::time::Instant;

/// Fewer unacknowledged messages than this fill no broker's own limit.
const LEAST_LIMIT: usize = 10;
/// How long the oldest message may wait in a crowded window: a millisecond for each that fits,
/// within these bounds.
const PATIENCE: (Duration, Duration) = (Duration::from_millis(50), Duration::from_secs(1));

/// Messages are ranked from 0 as they arrive.
pub(super) struct Window {
    unacknowledged: VecDeque<Entry>,
    /// The rank of the first.
    head: u64,
    /// All below this rank must be acknowledged for the settled ones to be.
    settled_end: u64,
    /// All below this rank were given by [`Window::take_crowded`].
    crowded_end: u64,
    /// How many the broker was allowed to send.
    limit: usize,
    /// The most that it has sent, which may be a lower limit of its own.
    peak: usize,
}

struct Entry {
    packet_id: u16,
    is_settled: bool,
    arrived: Instant,
}

impl Window {
    pub(super) fn new(limit: u16) -> Self {
        let (unacknowledged, limit) = (VecDeque::new(), limit.into());
        Self { unacknowledged, head: 0, settled_end: 0, crowded_end: 0, limit, peak: 0 }
    }

    /// Gives the rank of the message.
    pub(super) fn push(&mut self, packet_id: u16, now: Instant) -> u64 {
        self.unacknowledged.push_back(Entry { packet_id, is_settled: false, arrived: now });
        self.peak = self.peak.max(self.unacknowledged.len());
        self.arrivals() - 1
    }

    pub(super) fn head(&self) -> u64 {
        self.head
    }

    pub(super) fn settled_end(&self) -> u64 {
        self.settled_end
    }

    pub(super) fn arrivals(&self) -> u64 {
        self.head + self.unacknowledged.len() as u64
    }

    /// Gives the packet ids that may now be acknowledged.
    pub(super) fn settle(&mut self, ranks: impl IntoIterator<Item = u64>) -> Vec<u16> {
        for rank in ranks {
            let index = rank.checked_sub(self.head).and_then(|index| usize::try_from(index).ok());
            if let Some(entry) = index.and_then(|index| self.unacknowledged.get_mut(index)) {
                entry.is_settled = true;
                self.settled_end = self.settled_end.max(rank + 1);
            }
        }
        let count = self.unacknowledged.iter().take_while(|entry| entry.is_settled).count();
        self.head += count as u64;
        self.unacknowledged.drain(..count).map(|entry| entry.packet_id).collect()
    }

    /// If the window fills faster than callers empty it, gives the rank below which all should be
    /// moved. It gives none again until those are gone.
    pub(super) fn take_crowded(&mut self, now: Instant) -> Option<u64> {
        let is_crowded =
            self.unacknowledged.len() >= (self.peak / 2).max(LEAST_LIMIT.min(self.limit));
        let patience = Duration::from_millis(self.peak as u64).clamp(PATIENCE.0, PATIENCE.1);
        let is_slow = now - self.unacknowledged.front()?.arrived >= patience;
        (is_crowded && is_slow && self.head >= self.crowded_end).then(|| {
            self.crowded_end = self.arrivals();
            self.crowded_end
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn acknowledgements_keep_the_order_of_arrival() {
        let (mut window, now) = (Window::new(10), Instant::now());
        let [first, second, third] = [7, 3, 9].map(|packet_id| window.push(packet_id, now));
        assert!(window.settle([second]).is_empty());
        assert_eq!((window.head(), window.settled_end()), (0, 2));
        assert_eq!(window.settle([first]), [7, 3]);
        let fourth = window.push(7, now);
        assert!(window.settle([fourth]).is_empty());
        assert_eq!(window.settle([third]), [9, 7]);
    }

    #[test]
    fn a_brokers_own_lower_limit_counts_as_crowded() {
        let (mut window, now) = (Window::new(10_000), Instant::now());
        let later = now + Duration::from_mins(1);
        window.push(1, now);
        assert_eq!(window.take_crowded(later), None);
        for packet_id in 2..=32 {
            window.push(packet_id, now);
        }
        let asked = [now, later, later].map(|time| window.take_crowded(time));
        assert_eq!(asked, [None, Some(32), None]);
    }
}
