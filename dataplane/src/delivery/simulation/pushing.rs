//! Simulations of push delivery: whether a failure counts against the message or the application.

use std::{cell::Cell, slice, time::Duration};

use serde_json::json;
use tokio::time::{Instant, sleep, timeout};

use super::{LOG, Replica, number_of, publish, seconds};
use crate::{
    broker::fake::FakeBroker,
    delivery::{
        Disposition,
        push_health::{Answer, Failure, FailureSource, PushHealth},
    },
};

const MAX_DELIVERIES: u32 = 3;

struct Run {
    taken: usize,
    refused: usize,
    dead: Vec<usize>,
}

/// How the messages of a run are published.
#[derive(Clone, Copy, PartialEq)]
enum Traffic {
    Backlog,
    /// They are pushed one at a time.
    BacklogOfOneKey,
    OneEvery(Duration),
}

/// Pushes `count` messages for ten minutes, to an application that takes those for which `takes`
/// holds, and gives `answer` to the others.
async fn push(
    count: usize,
    traffic: Traffic,
    answer: Answer,
    takes: impl Fn(usize, Duration) -> bool,
) -> Run {
    let broker = FakeBroker::new(LOG);
    let publishing = async {
        for number in 0..count {
            publish(
                &broker,
                number,
                if traffic == Traffic::BacklogOfOneKey { 0 } else { number },
                8,
            );
            if let Traffic::OneEvery(pause) = traffic {
                sleep(pause).await;
            }
        }
    };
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
                    health.succeed(attempt, &delivery);
                    Disposition::Ack
                } else {
                    refused.update(|count| count + 1);
                    let is_last = delivery.count >= MAX_DELIVERIES;
                    let failure =
                        Failure { delivery: &delivery, answer, is_last, max_wait: seconds(1) };
                    match health.fail(attempt, failure).await {
                        FailureSource::Message => Disposition::nack(None, None),
                        FailureSource::Application(delay) | FailureSource::Overload(delay) => {
                            Disposition::Return { delay }
                        }
                    }
                };
                replica.settle(slice::from_ref(&delivery), &disposition).await;
            });
            futures::future::join_all(attempts).await;
        }
    };
    let _ = timeout(seconds(600), futures::future::join(publishing, pushing)).await;
    let mut dead: Vec<_> = broker.dead_letters().iter().map(number_of).collect();
    dead.sort_unstable();
    Run { taken: taken.get(), refused: refused.get(), dead }
}

#[tokio::test(start_paused = true)]
async fn an_outage_is_probed_slowly_and_dead_letters_nothing() {
    for count in [2, 500] {
        let Run { taken, refused, dead } =
            push(count, Traffic::Backlog, Answer::Unavailable, |_, at| at > seconds(120)).await;
        assert_eq!((taken, dead), (count, vec![]));
        assert!(refused < 200, "{refused}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_outage_costs_a_backlog_of_one_key_only_its_first_message() {
    let Run { taken, dead, .. } =
        push(100, Traffic::BacklogOfOneKey, Answer::Unavailable, |_, at| at > seconds(120)).await;
    assert_eq!((taken, dead), (99, vec![0]));
}

#[tokio::test(start_paused = true)]
async fn an_outage_with_unclear_answers_dead_letters_nothing() {
    let Run { taken, refused, dead } =
        push(500, Traffic::Backlog, Answer::Unclear, |_, at| at > seconds(120)).await;
    assert_eq!((taken, dead), (500, vec![]));
    assert!(refused < 1200, "{refused}");
}

#[tokio::test(start_paused = true)]
async fn an_outage_costs_a_quiet_topic_only_its_first_message() {
    let traffic = Traffic::OneEvery(seconds(20));
    let Run { taken, dead, .. } =
        push(10, traffic, Answer::Unavailable, |_, at| at > seconds(120)).await;
    assert_eq!((taken, dead), (9, vec![0]));
}

#[tokio::test(start_paused = true)]
async fn bad_messages_reach_the_dead_letters() {
    for answer in [Answer::InvalidMessage, Answer::Unavailable, Answer::Unclear] {
        let run: Vec<_> = (10..40).collect();
        for (count, bad) in [(1, vec![0]), (100, vec![5, 50, 98, 99]), (100, run)] {
            let takes = |number, _| !bad.contains(&number);
            let Run { taken, dead, .. } = push(count, Traffic::Backlog, answer, takes).await;
            assert_eq!((taken, dead), (count - bad.len(), bad), "{answer:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_long_run_of_bad_messages_does_not_stall_the_healthy_ones() {
    for answer in [Answer::InvalidMessage, Answer::Unclear] {
        let takes = |number, at| {
            assert!(number < 300 || at < seconds(45), "{number} came after {at:?}");
            number >= 300
        };
        let Run { taken, dead, .. } = push(320, Traffic::Backlog, answer, takes).await;
        assert_eq!((taken, dead), (20, (0..300).collect()));
    }
}

#[tokio::test(start_paused = true)]
async fn an_application_that_sheds_load_gets_every_message() {
    for answer in [Answer::SlowDown, Answer::Unavailable] {
        // It takes five messages in each second.
        let quota = Cell::new((0, 0));
        let takes = |_, at: Duration| {
            let (second, used) = quota.get();
            let used = if second == at.as_secs() { used + 1 } else { 1 };
            quota.set((at.as_secs(), used));
            used <= 5
        };
        let Run { taken, dead, .. } = push(200, Traffic::Backlog, answer, takes).await;
        assert_eq!((taken, dead), (200, vec![]), "{answer:?}");
    }
    let takes = |_, _| fastrand::bool();
    fastrand::seed(1);
    let Run { taken, dead, .. } = push(200, Traffic::Backlog, Answer::Unavailable, takes).await;
    assert_eq!((taken, dead), (200, vec![]));
}
