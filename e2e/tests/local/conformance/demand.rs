//! A replica fetches what its callers take, and a lease holds for as long as it was promised.

use std::{slice, time::Duration};

use serde_json::{Value, json};
use weir_e2e::{Broker, api::texts, eventually};

use super::{
    assert_drained, dead_letters::with_dead_letters, loopback, publish, replicas::two_replicas,
    settle,
};
use crate::problem::assert_problem;

on_every_broker!(
    prefetch_caps_what_a_replica_holds,
    a_poll_that_is_settled_in_turn_stays_with_its_worker,
    a_late_ack_counts_while_nobody_else_has_had_the_message,
    a_worker_that_pauses_gets_every_message_once,
);
on_queues!(slow_workers_on_two_replicas_both_get_jobs);
on_servers!(a_replica_that_joins_does_not_get_a_leased_message);

/// A poll that waits this long outlasts the 10 s after which a replica gives its share back.
pub(crate) const PAUSE: Duration = Duration::from_secs(12);

async fn prefetch_caps_what_a_replica_holds(broker: Broker) {
    let dev = loopback(broker, "prefetch: 3, ackTimeout: 1h").await;
    publish(&dev.api, 0..6).await;
    let held = dev.api.receive("orders", 3).await;
    assert_eq!(dev.api.poll("orders", 10, Duration::from_secs(1)).await, [] as [Value; 0]);
    dev.api.ack("orders", &held).await.expect(204);
    assert_eq!(texts(&dev.api.receive("orders", 3).await), ["3", "4", "5"]);
}

async fn a_poll_that_is_settled_in_turn_stays_with_its_worker(broker: Broker) {
    let manifests = with_dead_letters(&broker.tenant().await, "ackTimeout: 6s, maxDeliveries: 1");
    let dev = weir_e2e::Server::dev(&manifests).await;
    publish(&dev.api, 0..16).await;
    let mut finished = 0;
    while finished < 16 {
        for job in dev.api.poll("orders", 100, Duration::from_secs(5)).await {
            // The handler's own time, in which another worker gets none of this poll.
            tokio::time::sleep(Duration::from_millis(600)).await;
            dev.api.ack("orders", [&job]).await.expect(204);
            finished += 1;
        }
    }
    assert_drained(&dev.api).await;
    assert!(!dev.process.log().contains("leases expired"));
}

async fn a_late_ack_counts_while_nobody_else_has_had_the_message(broker: Broker) {
    let mut dev = loopback(broker, "ackTimeout: 2s").await;
    publish(&dev.api, ["late"]).await;
    let polled = dev.api.receive("orders", 1).await;
    dev.process.logged("leases expired", 1).await;
    assert_problem(&settle(&dev.api, "extend", &polled, json!({})).await, 409, "has expired");
    dev.api.ack("orders", &polled).await.expect(204);
    assert_problem(
        &settle(&dev.api, "nack", &polled, json!({})).await,
        409,
        "already acknowledged",
    );
    assert_drained(&dev.api).await;
}

async fn a_worker_that_pauses_gets_every_message_once(broker: Broker) {
    let dev = loopback(broker, "").await;
    publish(&dev.api, 0..30).await;
    let mut seen = Vec::new();
    for (count, pause) in [(10, PAUSE), (1, PAUSE), (19, Duration::ZERO)] {
        for _ in 0..count {
            let job = dev.api.receive("orders", 1).await.remove(0);
            dev.api.ack("orders", [&job]).await.expect(204);
            assert_eq!(job["deliveryCount"], 1);
            seen.push(texts(slice::from_ref(&job))[0].parse::<usize>().unwrap());
        }
        tokio::time::sleep(pause).await;
    }
    seen.sort_unstable();
    assert_eq!(seen, (0..30).collect::<Vec<_>>());
    assert_drained(&dev.api).await;
}

async fn slow_workers_on_two_replicas_both_get_jobs(broker: Broker) {
    let replicas = two_replicas(broker).await;
    // MQTT deals messages out as they are published, to the replicas that are there.
    if !broker.declared().shares_backlog() {
        for replica in &replicas {
            replica.api.poll("orders", 1, Duration::ZERO).await;
        }
    }
    publish(&replicas[0].api, 0..100).await;
    // Each keeps its job, and so its share.
    for replica in &replicas {
        replica.api.receive("orders", 1).await;
    }
}

async fn a_replica_that_joins_does_not_get_a_leased_message(broker: Broker) {
    let [first, second] = two_replicas(broker).await;
    super::replicas::spread(&first.api, 0..40).await;
    let mut held = first.api.receive("orders", 40).await;
    // One lease in every partition but one, so that some which are to move have leases.
    held.sort_by_key(|message| message["metadata"]["partition"].as_i64());
    let mut kept = held.clone();
    kept.dedup_by_key(|message| message["metadata"]["partition"].as_i64());
    kept.truncate(3);
    first.api.ack("orders", held.iter().filter(|one| !kept.contains(one))).await.expect(204);
    assert_eq!(second.api.poll("orders", 100, Duration::from_secs(40)).await, [] as [Value; 0]);

    super::replicas::spread(&first.api, 40..80).await;
    let mut count = 0;
    let mut take = async |enough: usize| {
        for replica in [&first, &second] {
            let polled = replica.api.poll("orders", 100, Duration::from_millis(200)).await;
            assert!(texts(&polled).iter().all(|text| text.parse::<usize>().unwrap() >= 40));
            replica.api.ack("orders", &polled).await.expect(204);
            count += polled.len();
        }
        count >= enough
    };
    eventually("other messages to flow meanwhile", async || take(1).await).await;
    second.api.ack("orders", &kept).await.expect(204);
    eventually("all the others", async || take(40).await).await;
}
