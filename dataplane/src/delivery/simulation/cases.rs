//! Simulations that each check one delivery rule.

use std::{slice, time::Duration};

use serde_json::json;
use tokio::time::{Instant, sleep};

use super::{LOG, Replica, number_of, numbers, publish, seconds};
use crate::{
    broker::{
        Budget,
        fake::{FakeBroker, Model},
    },
    delivery::{Disposition, PollRequest, ReadFrom, Reader, ReceiptError},
};

const UNORDERED: [Model; 2] = [LOG, Model::SharedQueue];
const ORDERED: [Model; 2] = [LOG, Model::ExclusiveQueue];

/// A broker with `count` small messages, each with a key of its own.
fn backlog(model: Model, count: usize) -> FakeBroker {
    let broker = FakeBroker::new(model);
    (0..count).for_each(|number| publish(&broker, number, number, 8));
    broker
}

/// Acknowledges all that comes until a poll is empty, and returns how many that were.
async fn drain(replica: &Replica, max: usize) -> usize {
    let mut count = 0;
    loop {
        let deliveries = replica.poll(max).await;
        if deliveries.is_empty() {
            return count;
        }
        replica.settle(&deliveries, &Disposition::Ack).await;
        count += deliveries.len();
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_worker_fetches_little_and_a_fast_one_much() {
    let broker = backlog(Model::SharedQueue, 5000);
    let replica = Replica::start(&broker, &json!({"prefetch": 50}));
    for (pause, expected) in [(2000, 1..=2), (0, 50..=50), (2000, 1..=2)] {
        let mut in_flight = 0;
        for _ in 0..200 {
            let deliveries = replica.poll(1).await;
            sleep(Duration::from_millis(pause)).await;
            in_flight = broker.in_flight();
            replica.settle(&deliveries, &Disposition::Ack).await;
        }
        assert!(expected.contains(&in_flight), "{in_flight} with pauses of {pause} ms");
    }
}

#[tokio::test(start_paused = true)]
async fn a_worker_that_never_waits_still_gets_full_polls() {
    let broker = backlog(Model::SharedQueue, 500);
    let replica = Replica::start(&broker, &json!({}));
    for _ in 0..5 {
        let polled =
            replica.consumer.poll(PollRequest { max: 100, wait: Duration::ZERO }).await.unwrap();
        assert_eq!(polled.len(), 100);
        replica.settle(&polled, &Disposition::Ack).await;
        sleep(seconds(7)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_hundred_thousand_messages_behind_a_failing_key_hold_up_no_other() {
    for model in ORDERED {
        let broker = FakeBroker::new(model);
        (0..99_010)
            .for_each(|number| publish(&broker, number, usize::from(number >= 99_000) * 3, 8));
        let replica = Replica::start(&broker, &json!({"ordering": "Key"}));
        let hot = replica.poll(1).await;
        replica.settle(&hot, &Disposition::nack(Some(seconds(600)), None)).await;
        assert_eq!(drain(&replica, 100).await, 10);
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_key_with_a_long_backlog_holds_up_no_other() {
    for model in ORDERED {
        let broker = FakeBroker::new(model);
        (0..5001).for_each(|number| publish(&broker, number, number / 5000 * 3, 8));
        let replica = Replica::start(&broker, &json!({"ordering": "Key", "ackTimeout": "1h"}));
        let slow = replica.poll(1).await;
        let other = replica.consumer.poll(PollRequest { max: 1, wait: seconds(10) }).await.unwrap();
        assert_eq!(numbers(&other), [5000]);
        replica.settle(&slow, &Disposition::Ack).await;
        for next in 1..5000 {
            let deliveries = replica.poll(10).await;
            assert_eq!(numbers(&deliveries), [next]);
            replica.settle(&deliveries, &Disposition::Ack).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn more_delayed_messages_than_the_window_hold_up_no_other_and_come_on_time() {
    for model in UNORDERED {
        let broker = backlog(model, 6010);
        let (replica, began) = (Replica::start(&broker, &json!({})), Instant::now());
        let mut healthy = 0;
        while healthy < 10 {
            let (good, bad): (Vec<_>, Vec<_>) = replica
                .poll(500)
                .await
                .into_iter()
                .partition(|d| number_of(&d.record.message) >= 6000);
            replica.settle(&bad, &Disposition::nack(Some(seconds(600)), None)).await;
            replica.settle(&good, &Disposition::Ack).await;
            healthy += good.len();
            assert!(began.elapsed() < seconds(5));
        }
        sleep(seconds(590)).await;
        assert_eq!(drain(&replica, 500).await, 0);
        sleep(seconds(10)).await;
        assert_eq!(drain(&replica, 500).await, 6000);
    }
}

#[tokio::test(start_paused = true)]
async fn messages_that_fail_without_pause_starve_no_other() {
    let broker = backlog(LOG, 120);
    let replica = Replica::start(&broker, &json!({"prefetch": 20}));
    let (mut healthy, mut polls) = (0, 0);
    while healthy < 20 {
        let polled = replica.poll(1).await;
        let is_healthy = numbers(&polled)[0] >= 100;
        let disposition = if is_healthy {
            Disposition::Ack
        } else {
            Disposition::nack(Some(Duration::ZERO), None)
        };
        replica.settle(&polled, &disposition).await;
        (healthy, polls) = (healthy + usize::from(is_healthy), polls + 1);
        assert!(polls < 500);
    }
}

#[tokio::test(start_paused = true)]
async fn retries_back_off_as_the_policy_says() {
    let own = json!({"immediate": 0, "backoff": "2s", "maxBackoff": "5s", "jitterPercent": 0});
    for (retry, waits) in [(json!({"jitterPercent": 0}), [0, 1, 2, 4]), (own, [2, 4, 5, 5])] {
        for model in UNORDERED {
            let replica = Replica::start(&backlog(model, 1), &json!({"retry": retry}));
            let mut polled = replica.poll(1).await;
            for wait in waits {
                let failed = Instant::now();
                replica.settle(&polled, &Disposition::nack(None, None)).await;
                polled =
                    replica.consumer.poll(PollRequest { max: 1, wait: seconds(60) }).await.unwrap();
                assert_eq!(failed.elapsed().as_secs(), wait);
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_late_ack_counts_until_somebody_else_has_the_message() {
    for model in UNORDERED {
        // The first comes while the session is open, and the second after it has gone idle.
        for lateness in [32, 600] {
            let replica = Replica::start(&backlog(model, 2), &json!({}));
            let polled = replica.poll(2).await;
            sleep(seconds(lateness)).await;
            let refused = replica.try_settle(&polled[..1], &Disposition::Extend(None)).await;
            assert_eq!(refused.unwrap(), [ReceiptError::Expired]);
            replica.settle(&polled[..1], &Disposition::Ack).await;
            let again = replica.poll(2).await;
            assert_eq!((numbers(&again), again[0].count), (numbers(&polled[1..]), 2));
            let refused = replica.try_settle(&polled, &Disposition::Ack).await;
            assert_eq!(refused.unwrap(), [ReceiptError::Redelivered]);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_lease_outlasts_a_broken_connection() {
    for model in UNORDERED {
        let broker = backlog(model, 2);
        let replica = Replica::start(&broker, &json!({"prefetch": 2}));
        let polled = replica.poll(2).await;
        broker.set_down(true);
        sleep(seconds(3)).await;
        broker.set_down(false);
        replica.settle(&polled[..1], &Disposition::Ack).await;
        assert_eq!(replica.poll(2).await.len(), 0);
        replica.settle(&polled[1..], &Disposition::nack(None, None)).await;
        let again = replica.poll(2).await;
        assert_eq!((numbers(&again), again[0].count), (numbers(&polled[1..]), 2));
    }
}

#[tokio::test(start_paused = true)]
async fn a_revoked_partition_waits_for_its_lease_while_others_flow() {
    let broker = FakeBroker::new(LOG);
    let [first, second] = [(); 2].map(|()| Replica::start(&broker, &json!({"ackTimeout": "10m"})));
    publish(&broker, 0, 1, 8);
    let held = first.poll(1).await;
    (1..4).for_each(|number| publish(&broker, number, number, 8));
    for _ in 0..100 {
        assert_eq!(second.poll(9).await.len(), 0);
    }
    assert_eq!(drain(&first, 9).await, 2);
    first.settle(&held, &Disposition::Ack).await;
    assert_eq!(numbers(&second.poll(9).await), [1]);
}

#[tokio::test(start_paused = true)]
async fn a_message_that_kills_its_worker_takes_no_other_to_the_dead_letters() {
    for model in UNORDERED {
        let broker = backlog(model, 50);
        let (replica, mut finished) = (Replica::start(&broker, &json!({"maxDeliveries": 2})), 0);
        for _ in 0..200 {
            for delivery in replica.poll(100).await {
                if number_of(&delivery.record.message) == 3 {
                    break;
                }
                replica.settle(slice::from_ref(&delivery), &Disposition::Ack).await;
                finished += 1;
            }
        }
        let dead: Vec<_> = broker.dead_letters().iter().map(number_of).collect();
        assert_eq!((finished, dead), (49, vec![3]));
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_stream_that_settles_in_turn_gets_each_message_once() {
    for model in UNORDERED {
        let replica = Replica::start(&backlog(model, 300), &json!({"maxDeliveries": 1}));
        let mut reader = Reader::new(replica.consumer.clone(), ReadFrom::Live(None), 100);
        let mut unread = std::collections::VecDeque::new();
        for _ in 0..300 {
            unread
                .extend(reader.next(PollRequest { max: 100, wait: Duration::ZERO }).await.unwrap());
            sleep(seconds(2)).await;
            replica.settle(&[unread.pop_front().unwrap()], &Disposition::Ack).await;
        }
        assert_eq!(unread.len() + replica.poll(9).await.len(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn consumers_that_hold_large_messages_leave_budget_for_another() {
    for model in UNORDERED {
        let (budget, settings) = (Budget::new(8 << 20), json!({"ackTimeout": "1h"}));
        let start = || {
            let broker = FakeBroker::new(model);
            (0..200).for_each(|number| publish(&broker, number, number, 60_000));
            (Replica::within(budget.clone(), &broker, &settings), broker)
        };
        let holders = [(); 4].map(|()| start());
        let last = start().0;
        assert_eq!(
            last.consumer.poll(PollRequest { max: 0, wait: Duration::ZERO }).await.unwrap().len(),
            0
        );
        for (holder, _) in &holders {
            holder.poll(100).await;
        }
        let fetched: usize = holders.iter().map(|(_, broker)| broker.in_flight()).sum();
        assert!(fetched * 60_000 <= 8 << 20, "{fetched}");
        assert_eq!(drain(&last, 100).await, 200);
    }
}
