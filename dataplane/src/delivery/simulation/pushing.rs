//! Simulations of push delivery: whether a failure counts against the message or the application.

use std::{cell::Cell, slice, time::Duration};

use serde_json::json;
use tokio::time::{Instant, sleep, timeout};

use super::{LOG, Replica, number_of, publish, seconds};
use crate::{
    broker::fake::FakeBroker,
    delivery::{
        Disposition,
        push_health::{Failure, FailureSource, PushHealth},
    },
};

const MAX_DELIVERIES: u32 = 3;

struct Run {
    taken: usize,
    refused: usize,
    dead: Vec<usize>,
}

/// Pushes `count` messages for ten minutes, to an application that takes those for which `takes`
/// holds. With `one_key` they go one at a time.
async fn push(count: usize, one_key: bool, takes: impl Fn(usize, Duration) -> bool) -> Run {
    let broker = FakeBroker::new(LOG);
    (0..count).for_each(|number| publish(&broker, number, if one_key { 0 } else { number }, 8));
    let replica =
        Replica::start(&broker, &json!({"maxDeliveries": MAX_DELIVERIES, "ordering": "Key"}));
    let (health, began) = (PushHealth::default(), Instant::now());
    let (taken, refused) = (Cell::new(0), Cell::new(0));
    let pushing = async {
        loop {
            let max = if health.pace().await { 1 } else { 8 };
            let attempts = replica.poll(max).await.into_iter().map(async |delivery| {
                let attempt = health.begin(&delivery);
                sleep(Duration::from_millis(5)).await;
                let disposition = if takes(number_of(&delivery.record.message), began.elapsed()) {
                    taken.update(|count| count + 1);
                    health.succeed(attempt);
                    Disposition::Ack
                } else {
                    refused.update(|count| count + 1);
                    let is_last = delivery.count >= MAX_DELIVERIES;
                    let failure = Failure {
                        delivery: &delivery,
                        blames_message: false,
                        is_last,
                        max_wait: seconds(1),
                    };
                    match health.fail(attempt, failure).await {
                        FailureSource::Message => Disposition::nack(None, None),
                        FailureSource::Application(delay) => Disposition::Return { delay },
                    }
                };
                replica.settle(slice::from_ref(&delivery), &disposition).await;
            });
            futures::future::join_all(attempts).await;
        }
    };
    let _ = timeout(seconds(600), pushing).await;
    let mut dead: Vec<_> = broker.dead_letters().iter().map(number_of).collect();
    dead.sort_unstable();
    Run { taken: taken.get(), refused: refused.get(), dead }
}

#[tokio::test(start_paused = true)]
async fn an_outage_is_probed_slowly_and_dead_letters_nothing() {
    for count in [2, 500] {
        let Run { taken, refused, dead } = push(count, false, |_, at| at > seconds(120)).await;
        assert_eq!((taken, dead), (count, vec![]));
        assert!(refused < 200, "{refused}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_outage_costs_a_backlog_of_one_key_only_its_first_message() {
    let Run { taken, dead, .. } = push(100, true, |_, at| at > seconds(120)).await;
    assert_eq!((taken, dead), (99, vec![0]));
}

#[tokio::test(start_paused = true)]
async fn bad_messages_reach_the_dead_letters() {
    let run: Vec<_> = (10..40).collect();
    for (count, bad) in [(1, vec![0]), (100, vec![5, 50, 98, 99]), (100, run)] {
        let Run { taken, dead, .. } = push(count, false, |number, _| !bad.contains(&number)).await;
        assert_eq!((taken, dead), (count - bad.len(), bad));
    }
}
