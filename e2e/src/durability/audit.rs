//! Checks the history of a run for lost, altered, reordered and repeated messages. It does no I/O.

use std::collections::HashMap;

use weir_crds::Capability;

use super::{
    history::{History, Outcome, is_poison},
    traffic::{Key, RETENTION, Traffic},
};
use crate::Broker;

/// What became of a run's messages. The lists hold their numbers.
#[derive(Debug, Default)]
pub struct DurabilityAudit {
    /// How many got a 2xx, or an id among the results of a batch.
    pub confirmed: usize,
    /// How many got an error or no answer. They may come or not.
    pub unconfirmed: usize,
    /// How many were read from the dead letters.
    pub dead_lettered: usize,
    /// How many were passed over at an age at which retention may have removed them.
    pub expired: usize,
    /// How often a consumer handled a message that one had handled before.
    pub duplicated: usize,
    /// Confirmed, and neither handled by a consumer, dead-lettered nor expired. A nack does not count.
    pub lost: Vec<usize>,
    /// Delivered with another key or body than was sent, or never sent at all.
    pub altered: Vec<usize>,
    /// Delivered before the confirmed message before it with its key was handled.
    pub out_of_order: Vec<usize>,
    /// Delivered, though its producer was told that it was not stored.
    pub refused_yet_stored: Vec<usize>,
    /// Delivered again after an ack of it got a 204. Only a log rules that out.
    pub repeated_after_ack: Vec<usize>,
    /// Dead-lettered, though consumers would have handled it. Faults can use up its deliveries.
    pub healthy_dead_letters: Vec<usize>,
    /// Delivered while a consumer was still handling it.
    pub leased_twice: Vec<usize>,
}

impl DurabilityAudit {
    pub(super) fn of(history: &History) -> Self {
        let mut audit = Self { altered: history.altered.clone(), ..Self::default() };
        let mut predecessor_handled = HashMap::new();
        // The expiring messages of each key that are missing since the last one that came.
        let mut missing = HashMap::<Key, Vec<usize>>::new();
        for (number, entry) in history.entries.iter().enumerate() {
            let traffic = entry.key.traffic;
            let is_healthy_dead_letter = entry.dead_lettered && !is_poison(number, traffic);
            audit.duplicated += entry.times_handled.saturating_sub(1) as usize;
            audit.dead_lettered += usize::from(entry.dead_lettered);
            audit.healthy_dead_letters.extend(is_healthy_dead_letter.then_some(number));
            audit.repeated_after_ack.extend(entry.came_after_ack.then_some(number));
            audit.leased_twice.extend(entry.was_leased_twice.then_some(number));
            match (entry.outcome, entry.first_delivered) {
                (Outcome::Confirmed, _) => audit.confirmed += 1,
                (Outcome::Refused, Some(_)) => audit.refused_yet_stored.push(number),
                (Outcome::Refused | Outcome::Unknown, _) => audit.unconfirmed += 1,
            }
            if entry.outcome != Outcome::Confirmed {
                continue;
            }
            let (Some(handled), Some((delivered, at))) =
                (entry.first_handled, entry.first_delivered)
            else {
                if traffic == Traffic::Expiring {
                    missing.entry(entry.key).or_default().push(number);
                } else {
                    audit.lost.push(number);
                }
                continue;
            };
            for passed in missing.remove(&entry.key).unwrap_or_default() {
                if at - history.entries[passed].sent < RETENTION {
                    audit.lost.push(passed);
                } else {
                    audit.expired += 1;
                }
            }
            // A dead letter is read whenever its own consumer gets to it.
            if traffic.is_ordered()
                && !entry.dead_lettered
                && predecessor_handled.insert(entry.key, handled) > Some(delivered)
            {
                audit.out_of_order.push(number);
            }
        }
        audit
    }

    /// Names each promise that was broken of those that `broker` keeps under any fault, with the
    /// first few messages.
    pub fn check(&self, broker: Broker) -> Result<(), String> {
        self.check_with(broker, &[])
    }

    /// As [`DurabilityAudit::check`], with `more` lists that must be empty.
    pub(super) fn check_with(
        &self,
        broker: Broker,
        more: &[(&str, &[usize])],
    ) -> Result<(), String> {
        let is_log = broker.declared().can(Capability::Replay);
        let lists: [(&str, &[usize]); 5] = [
            ("lost", &self.lost),
            ("altered", &self.altered),
            ("out of order", &self.out_of_order),
            ("refused yet stored", &self.refused_yet_stored),
            ("repeated after a 204", if is_log { &self.repeated_after_ack } else { &[] }),
        ];
        let broken = lists.iter().chain(more).filter(|(_, numbers)| !numbers.is_empty());
        let broken = broken.map(|(what, numbers)| {
            format!("{} {what}: {:?}", numbers.len(), &numbers[..numbers.len().min(20)])
        });
        let broken: Vec<_> = broken.collect();
        if broken.is_empty() { Ok(()) } else { Err(broken.join("; ")) }
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, Instant};

    use super::{
        super::history::{Action, Delivery, body},
        *,
    };

    fn sent(traffic: Traffic, outcomes: &[Outcome]) -> History {
        let mut history = History::default();
        for outcome in outcomes {
            let number =
                history.record_send(Key { traffic, producer: 0, index: 0 }, Instant::now());
            history.answered(number, *outcome);
        }
        history
    }

    fn intact(number: usize) -> Delivery<'static> {
        let (asked, received) = (Instant::now(), Instant::now());
        Delivery { number, key: "0-0", body: body(number), is_dead_letter: false, asked, received }
    }

    fn consume(history: &mut History, delivery: &Delivery<'_>) {
        if history.delivered(delivery) == Action::Ack {
            history.handled(delivery.number);
        }
    }

    fn broken(history: &History, broker: Broker) -> String {
        DurabilityAudit::of(history).check(broker).err().unwrap_or_default()
    }

    fn check(outcomes: &[Outcome], deliveries: impl IntoIterator<Item = usize>) -> String {
        let mut history = sent(Traffic::Ordered, outcomes);
        for number in deliveries {
            consume(&mut history, &intact(number));
        }
        broken(&history, Broker::Kafka)
    }

    #[test]
    fn a_withheld_message_is_lost_only_if_it_was_confirmed() {
        assert_eq!(check(&[Outcome::Confirmed; 3], [0, 2]), "1 lost: [1]");
        assert_eq!(check(&[Outcome::Confirmed, Outcome::Unknown, Outcome::Refused], [0]), "");
        assert_eq!(
            check(&[Outcome::Unknown, Outcome::Refused], [0, 1]),
            "1 refused yet stored: [1]"
        );
    }

    #[test]
    fn a_nacked_message_must_come_again_and_before_the_next_of_its_key() {
        let all = [Outcome::Confirmed; 12];
        assert_eq!(check(&all, 0..12), "1 lost: [10]");
        assert_eq!(check(&all, (0..12).chain([10])), "1 out of order: [11]");
        assert_eq!(check(&all, (0..11).chain([10, 11])), "");
    }

    #[test]
    fn another_key_or_body_is_no_delivery() {
        let mut history = sent(Traffic::Ordered, &[Outcome::Confirmed; 2]);
        consume(&mut history, &Delivery { key: "0-1", ..intact(0) });
        consume(&mut history, &Delivery { body: body(0), ..intact(1) });
        consume(&mut history, &intact(2));
        assert_eq!(broken(&history, Broker::Kafka), "2 lost: [0, 1]; 3 altered: [0, 1, 2]");
    }

    #[test]
    fn a_duplicate_breaks_a_promise_only_on_a_log_and_after_a_204() {
        let mut history = sent(Traffic::Ordered, &[Outcome::Confirmed; 2]);
        let asked = Instant::now();
        for number in [0, 1, 0] {
            consume(&mut history, &intact(number));
        }
        history.acknowledged(1, asked + Duration::from_secs(1));
        consume(&mut history, &Delivery { asked, received: asked + RETENTION * 2, ..intact(1) });
        assert_eq!(
            (DurabilityAudit::of(&history).duplicated, broken(&history, Broker::Kafka)),
            (2, String::new())
        );

        consume(&mut history, &intact(1));
        assert_eq!(broken(&history, Broker::Kafka), "1 repeated after a 204: [1]");
        assert_eq!(broken(&history, Broker::RabbitMq), "");
    }

    #[test]
    fn a_dead_letter_is_healthy_unless_consumers_always_fail_it() {
        let mut history = sent(Traffic::Unordered, &[Outcome::Confirmed; 101]);
        for number in [10, 100] {
            consume(&mut history, &intact(number));
            consume(&mut history, &Delivery { is_dead_letter: true, ..intact(number) });
        }
        assert_eq!(DurabilityAudit::of(&history).healthy_dead_letters, [10]);
    }

    #[test]
    fn a_message_that_comes_while_it_is_handled_is_leased_twice() {
        let mut history = sent(Traffic::Unordered, &[Outcome::Confirmed; 2]);
        consume(&mut history, &intact(0));
        for number in [0, 1, 1] {
            history.delivered(&intact(number));
        }
        assert_eq!(DurabilityAudit::of(&history).leased_twice, [1]);
    }

    #[test]
    fn a_message_may_be_passed_over_only_once_it_is_past_its_retention() {
        let mut history = sent(Traffic::Expiring, &[Outcome::Confirmed; 5]);
        let received = history.entries[0].sent;
        consume(&mut history, &Delivery { received, ..intact(1) });
        consume(&mut history, &Delivery { received: Instant::now() + RETENTION, ..intact(3) });
        let audit = DurabilityAudit::of(&history);
        assert_eq!((audit.lost, audit.expired), (vec![0], 1));
    }
}
