//! Tracks the unacknowledged messages of an MQTT session.
//!
//! MQTT requires acks in order of arrival, and a broker drops new messages once too many wait
//! behind unacknowledged ones. This decides which to acknowledge, and which to move to the holding
//! place. It does no I/O.

use std::{collections::VecDeque, time::Duration};

use tokio::time::Instant;

/// No broker's own in-flight limit is assumed to be lower than this.
const MIN_BROKER_LIMIT: usize = 10;
/// Bounds on how long the oldest message may wait in a congested window. Within them, it is a
/// millisecond for each message that fits.
const MAX_WAIT: (Duration, Duration) = (Duration::from_millis(50), Duration::from_secs(1));

/// Messages get sequence numbers from 0 as they arrive.
pub(super) struct Window {
    unacknowledged: VecDeque<Entry>,
    /// The sequence of the first.
    head: u64,
    /// All below this sequence must be acknowledged for the settled ones to be.
    settled_end: u64,
    /// All below this sequence were given by [`Window::take_congested`].
    congested_end: u64,
    /// How many the broker was allowed to send.
    limit: usize,
    /// The most that it has sent, which may be a lower limit of its own.
    peak: usize,
    /// The head at the last look, and when it was first seen there.
    progress: Option<(u64, Instant)>,
}

struct Entry {
    packet_id: u16,
    is_settled: bool,
    arrived: Instant,
}

impl Window {
    pub(super) fn new(limit: u16) -> Self {
        let (unacknowledged, limit) = (VecDeque::new(), limit.into());
        Self {
            unacknowledged,
            head: 0,
            settled_end: 0,
            congested_end: 0,
            limit,
            peak: 0,
            progress: None,
        }
    }

    /// Returns the sequence of the message.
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

    /// Returns the packet ids that may now be acknowledged.
    pub(super) fn settle(&mut self, sequences: impl IntoIterator<Item = u64>) -> Vec<u16> {
        for sequence in sequences {
            let index =
                sequence.checked_sub(self.head).and_then(|index| usize::try_from(index).ok());
            if let Some(entry) = index.and_then(|index| self.unacknowledged.get_mut(index)) {
                entry.is_settled = true;
                self.settled_end = self.settled_end.max(sequence + 1);
            }
        }
        let count = self.unacknowledged.iter().take_while(|entry| entry.is_settled).count();
        self.head += count as u64;
        self.unacknowledged.drain(..count).map(|entry| entry.packet_id).collect()
    }

    /// If the window fills faster than callers empty it, returns the sequence below which all
    /// messages should be moved. It then returns `None` until those are acknowledged.
    pub(super) fn take_congested(&mut self, now: Instant) -> Option<u64> {
        let is_congested =
            self.unacknowledged.len() >= (self.peak / 2).max(MIN_BROKER_LIMIT.min(self.limit));
        let max_wait = Duration::from_millis(self.peak as u64).clamp(MAX_WAIT.0, MAX_WAIT.1);
        let waited = now - self.unacknowledged.front()?.arrived;
        self.progress.take_if(|(head, _)| *head != self.head);
        let (_, since) = *self.progress.get_or_insert((self.head, now));
        // A burst that nobody consumes could fill the whole window within `max_wait`.
        let is_filling = self.unacknowledged.len() >= self.limit / 10 && now - since >= MAX_WAIT.0;
        let is_slow = waited >= max_wait || is_filling;
        (is_congested && is_slow && self.head >= self.congested_end).then(|| {
            self.congested_end = self.arrivals();
            self.congested_end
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
    fn a_burst_is_moved_early_only_if_nobody_consumes_it() {
        let (mut window, start) = (Window::new(10_000), Instant::now());
        for packet_id in 1..=2000 {
            window.push(packet_id, start);
        }
        assert_eq!(window.take_congested(start), None);
        window.settle([0]);
        let asked = [100, 200].map(|ms| window.take_congested(start + Duration::from_millis(ms)));
        assert_eq!(asked, [None, Some(2000)]);
    }

    #[test]
    fn a_brokers_own_lower_limit_counts_as_congested() {
        let (mut window, now) = (Window::new(10_000), Instant::now());
        let later = now + Duration::from_mins(1);
        window.push(1, now);
        assert_eq!(window.take_congested(later), None);
        for packet_id in 2..=32 {
            window.push(packet_id, now);
        }
        let asked = [now, later, later].map(|time| window.take_congested(time));
        assert_eq!(asked, [None, Some(32), None]);
    }
}
