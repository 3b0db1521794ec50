//! What producers and consumers saw of each message, and the check of it. No I/O.

use std::{collections::HashMap, fmt, sync::LazyLock};

/// What a message is ordered by. Only one producer uses it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Key {
    /// Whether it goes to the topic that is consumed in key order.
    pub(super) ordered: bool,
    pub(super) producer: u8,
    pub(super) index: u8,
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.producer, self.index)
    }
}

/// What a producer was told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    Confirmed,
    /// An error which says that the message is not stored.
    Refused,
    /// Any other error, or no answer.
    Unknown,
}

/// A message as a consumer got it.
pub(super) struct Delivery<'a> {
    pub(super) number: usize,
    pub(super) key: &'a str,
    pub(super) body: &'a [u8],
    pub(super) is_dead_letter: bool,
}

/// What the consumer is to do with a delivery.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Answer {
    Ack,
    Nack,
    /// Let its lease run out.
    Ignore,
}

/// Every message of a run, by its number. None is ever sent twice, so each duplicate is Weir's or
/// the broker's.
#[derive(Default)]
pub(super) struct Book {
    entries: Vec<Entry>,
    /// Counts deliveries, and so orders them.
    clock: usize,
    confirmed: usize,
    outstanding: usize,
    altered: Vec<usize>,
}

struct Entry {
    key: Key,
    outcome: Outcome,
    first_delivered: Option<usize>,
    /// When a consumer first took it, which is before it sent the ack.
    first_taken: Option<usize>,
    times_taken: usize,
    /// Whether an ack of it got a 204.
    acknowledged: bool,
    taken_after_ack: usize,
    dead_lettered: bool,
}

/// The bytes of the message `number`: mostly up to 256, and now and then 20,000.
pub(super) fn body(number: usize) -> &'static [u8] {
    static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let mut noise = vec![0; 1 << 20];
        fastrand::Rng::with_seed(0).fill(&mut noise);
        noise
    });
    let length = if number.is_multiple_of(1009) { 20_000 } else { 16 + number % 241 };
    &NOISE[number % (NOISE.len() - length)..][..length]
}

impl Book {
    /// Notes a message that is about to be sent, and gives its number.
    pub(super) fn enter(&mut self, key: Key) -> usize {
        self.entries.push(Entry {
            key,
            outcome: Outcome::Unknown,
            first_delivered: None,
            first_taken: None,
            times_taken: 0,
            acknowledged: false,
            taken_after_ack: 0,
            dead_lettered: false,
        });
        self.entries.len() - 1
    }

    pub(super) fn answered(&mut self, number: usize, outcome: Outcome) {
        let entry = &mut self.entries[number];
        entry.outcome = outcome;
        if outcome == Outcome::Confirmed {
            self.confirmed += 1;
            self.outstanding += usize::from(entry.times_taken == 0);
        }
    }

    /// Notes a delivery. Some messages always fail, some fail once, and a few are once ignored.
    pub(super) fn delivered(&mut self, delivery: &Delivery<'_>) -> Answer {
        let &Delivery { number, is_dead_letter, .. } = delivery;
        let is_intact = |entry: &&mut Entry| {
            delivery.body == body(number) && delivery.key == entry.key.to_string()
        };
        let Some(entry) = self.entries.get_mut(number).filter(is_intact) else {
            self.altered.push(number);
            return Answer::Ack;
        };
        self.clock += 1;
        let is_first = *entry.first_delivered.get_or_insert(self.clock) == self.clock;
        match number {
            _ if is_dead_letter => entry.dead_lettered = true,
            _ if number % 499 == 100 => return Answer::Nack,
            _ if is_first && number % 53 == 10 => return Answer::Nack,
            _ if is_first && number % 50_021 == 200 => return Answer::Ignore,
            _ => entry.taken_after_ack += usize::from(entry.acknowledged),
        }
        if entry.times_taken == 0 && entry.outcome == Outcome::Confirmed {
            self.outstanding -= 1;
        }
        entry.first_taken.get_or_insert(self.clock);
        entry.times_taken += 1;
        Answer::Ack
    }

    pub(super) fn acknowledged(&mut self, number: usize) {
        if let Some(entry) = self.entries.get_mut(number) {
            entry.acknowledged = true;
        }
    }

    pub(super) fn confirmed(&self) -> usize {
        self.confirmed
    }

    /// How many confirmed messages no consumer has taken yet.
    pub(super) fn outstanding(&self) -> usize {
        self.outstanding
    }

    pub(super) fn audit(&self) -> Audit {
        let mut audit = Audit { altered: self.altered.clone(), ..Audit::default() };
        let mut predecessor_taken = HashMap::new();
        for (number, entry) in self.entries.iter().enumerate() {
            audit.duplicated += entry.times_taken.saturating_sub(1);
            audit.duplicated_after_ack += entry.taken_after_ack;
            audit.dead_lettered += usize::from(entry.dead_lettered);
            match (entry.outcome, entry.first_delivered) {
                (Outcome::Confirmed, _) => audit.confirmed += 1,
                (Outcome::Refused, Some(_)) => audit.refused_yet_stored.push(number),
                (Outcome::Refused | Outcome::Unknown, _) => audit.unconfirmed += 1,
            }
            if entry.outcome != Outcome::Confirmed {
                continue;
            }
            let Some(taken) = entry.first_taken else {
                audit.lost.push(number);
                continue;
            };
            // A dead letter is read whenever its own consumer gets to it.
            if entry.key.ordered
                && !entry.dead_lettered
                && predecessor_taken.insert(entry.key, taken) > entry.first_delivered
            {
                audit.out_of_order.push(number);
            }
        }
        audit
    }
}

/// What became of a run's messages. The lists hold their numbers.
#[derive(Debug, Default)]
pub struct Audit {
    /// How many got a 2xx, or an id among the results of a batch.
    pub confirmed: usize,
    /// How many got an error or no answer. They may come or not.
    pub unconfirmed: usize,
    /// How many were read from the dead letters.
    pub dead_lettered: usize,
    /// How often a consumer took a message that one had taken before.
    pub duplicated: usize,
    /// How many of those came after a 204 to an ack of the message.
    pub duplicated_after_ack: usize,
    /// Confirmed, and neither taken by a consumer nor dead-lettered. A nack does not count as taking.
    pub lost: Vec<usize>,
    /// Delivered with another key or body than was sent, or never sent at all.
    pub altered: Vec<usize>,
    /// Delivered before the confirmed message before it with its key was taken.
    pub out_of_order: Vec<usize>,
    /// Delivered, though its producer was told that it was not stored.
    pub refused_yet_stored: Vec<usize>,
}

impl Audit {
    /// Names each promise that was broken, with the first few messages.
    pub fn verdict(&self) -> Result<(), String> {
        let lists = [
            ("lost", &self.lost),
            ("altered", &self.altered),
            ("out of order", &self.out_of_order),
            ("refused yet stored", &self.refused_yet_stored),
        ];
        let broken = lists.into_iter().filter(|(_, numbers)| !numbers.is_empty());
        let broken = broken.map(|(what, numbers)| {
            format!("{} {what}: {:?}", numbers.len(), &numbers[..numbers.len().min(20)])
        });
        let broken: Vec<_> = broken.collect();
        if broken.is_empty() { Ok(()) } else { Err(broken.join("; ")) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: Key = Key { ordered: true, producer: 0, index: 0 };

    fn sent(outcomes: &[Outcome]) -> Book {
        let mut book = Book::default();
        for outcome in outcomes {
            let number = book.enter(KEY);
            book.answered(number, *outcome);
        }
        book
    }

    fn intact(number: usize) -> Delivery<'static> {
        Delivery { number, key: "0-0", body: body(number), is_dead_letter: false }
    }

    fn verdict(outcomes: &[Outcome], deliveries: impl IntoIterator<Item = usize>) -> String {
        let mut book = sent(outcomes);
        for number in deliveries {
            book.delivered(&intact(number));
        }
        book.audit().verdict().err().unwrap_or_default()
    }

    #[test]
    fn a_withheld_message_is_lost_only_if_it_was_confirmed() {
        assert_eq!(verdict(&[Outcome::Confirmed; 3], [0, 2]), "1 lost: [1]");
        assert_eq!(verdict(&[Outcome::Confirmed, Outcome::Unknown, Outcome::Refused], [0]), "");
        assert_eq!(
            verdict(&[Outcome::Unknown, Outcome::Refused], [0, 1]),
            "1 refused yet stored: [1]"
        );
    }

    #[test]
    fn a_nacked_message_must_come_again_and_before_the_next_of_its_key() {
        let all = [Outcome::Confirmed; 12];
        assert_eq!(verdict(&all, 0..12), "1 lost: [10]");
        assert_eq!(verdict(&all, (0..12).chain([10])), "1 out of order: [11]");
        assert_eq!(verdict(&all, (0..11).chain([10, 11])), "");
    }

    #[test]
    fn another_key_or_body_is_no_delivery() {
        let mut book = sent(&[Outcome::Confirmed; 2]);
        book.delivered(&Delivery { key: "0-1", ..intact(0) });
        book.delivered(&Delivery { body: body(0), ..intact(1) });
        book.delivered(&intact(2));
        assert_eq!(book.audit().verdict().unwrap_err(), "2 lost: [0, 1]; 3 altered: [0, 1, 2]");
    }

    #[test]
    fn duplicates_are_counted_and_break_no_promise() {
        let mut book = sent(&[Outcome::Confirmed; 2]);
        for number in [0, 1, 0] {
            book.delivered(&intact(number));
        }
        book.acknowledged(1);
        book.delivered(&intact(1));
        let audit = book.audit();
        assert_eq!((audit.duplicated, audit.duplicated_after_ack, audit.verdict()), (2, 1, Ok(())));
    }
}
