//! A message that waits for a delay, a backoff or its key holds up no other, and keeps its place.

use std::{collections::BTreeMap, time::Duration};

use serde_json::{Value, json};
use weir_e2e::{
    Broker, Server, Stopwatch,
    api::{route, texts},
    eventually,
};

use super::{assert_drained, demand::PAUSE, loopback, publish, replicas::two_replicas, settle};

on_every_broker!(
    more_delayed_messages_than_the_window_hold_up_no_other,
    a_failing_key_holds_up_no_other_and_keeps_its_order_through_a_kill,
    a_delay_and_its_count_survive_a_pause_and_a_kill,
    a_message_that_keeps_failing_backs_off,
);
on_servers!(a_delay_and_its_count_move_to_another_replica);
on_unlimited_waiting!(thousands_of_different_delays_survive_a_restart);

async fn thousands_of_different_delays_survive_a_restart(broker: Broker) {
    let mut dev = loopback(broker, "ackTimeout: 1h").await;
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..8 {
        publish(&dev.api, 0..500).await;
        let mut groups: [Vec<Value>; 16] = Default::default();
        for message in dev.api.receive("orders", 500).await {
            groups[random.usize(..16)].push(message);
        }
        dev.api.ack("orders", groups[..8].iter().flatten()).await.expect(204);
        for group in &groups[8..] {
            let delay = format!("{}m", random.u32(30..700));
            settle(&dev.api, "nack", group, json!({"delay": delay})).await.expect(204);
        }
    }
    assert!(dev.process.terminate().await.success());
    dev.restart().await;
    assert_drained(&dev.api).await;
}

async fn more_delayed_messages_than_the_window_hold_up_no_other(broker: Broker) {
    let mut dev = loopback(broker, "ackTimeout: 1h").await;
    let count = usize::from(broker.declared().max_unsettled()) + 200;
    publish(&dev.api, (0..count).map(|_| "later").chain(["now"])).await;
    let mut left = count + 1;
    eventually("every message to come once", async || {
        let polled = dev.api.poll("orders", 1000, Duration::from_secs(1)).await;
        left -= polled.len();
        let (now, later): (Vec<_>, Vec<_>) =
            polled.into_iter().partition(|one| one["text"] == "now");
        settle(&dev.api, "nack", &later, json!({"delay": "1h"})).await.expect(204);
        dev.api.ack("orders", &now).await.expect(204);
        if left == 0 { Ok(()) } else { Err(left) }
    })
    .await;
    dev.restart().await;
    assert_drained(&dev.api).await;
}

async fn a_failing_key_holds_up_no_other_and_keeps_its_order_through_a_kill(broker: Broker) {
    const COUNT: usize = 300;
    let mut dev = loopback(broker, "ordering: Key, prefetch: 20, ackTimeout: 1h").await;
    let key = |number: usize| {
        if number.is_multiple_of(2) { "hot".into() } else { (number % 7).to_string() }
    };
    let messages: Vec<_> =
        (0..COUNT).map(|n| json!({"key": key(n), "text": n.to_string()})).collect();
    dev.api.post(&route("orders", "batch"), &json!({"messages": messages})).await.expect(200);

    let mut taken: BTreeMap<String, Vec<usize>> = BTreeMap::new();
    for is_mended in [false, true] {
        let mut left = COUNT / 2;
        while left > 0 {
            let polled = eventually("a message", async || {
                Some(dev.api.poll("orders", 10, Duration::from_secs(1)).await)
                    .filter(|p| !p.is_empty())
            });
            let (failing, fine): (Vec<_>, Vec<_>) =
                polled.await.into_iter().partition(|one| one["key"] == "hot" && !is_mended);
            assert!(texts(&failing).iter().all(|text| *text == "0"), "{failing:?}");
            settle(&dev.api, "nack", &failing, json!({"delay": "1s"})).await.expect(204);
            dev.api.ack("orders", &fine).await.expect(204);
            left -= fine.len();
            for number in texts(&fine).into_iter().map(|text| text.parse().unwrap()) {
                taken.entry(key(number)).or_default().push(number);
            }
        }
        dev.restart().await;
    }
    for (name, numbers) in taken {
        assert_eq!(numbers, (0..COUNT).filter(|n| key(*n) == name).collect::<Vec<_>>());
    }
    assert_drained(&dev.api).await;
}

const DELAY: Duration = Duration::from_secs(30);

/// Nacks the one message of `server` with [`DELAY`], and gives when.
async fn postpone(server: &Server) -> Stopwatch {
    publish(&server.api, ["later"]).await;
    let (polled, nacked) = (server.api.receive("orders", 1).await, Stopwatch::start());
    settle(&server.api, "nack", &polled, json!({"delay": "30s"})).await.expect(204);
    nacked
}

async fn assert_comes_when_due(server: &Server, nacked: Stopwatch) {
    let again = server.api.receive("orders", 1).await;
    assert!(nacked.elapsed() >= DELAY, "it came after {:?}", nacked.elapsed());
    assert_eq!((texts(&again), &again[0]["deliveryCount"]), (vec!["later"], &json!(2)));
    server.api.ack("orders", &again).await.expect(204);
    assert_drained(&server.api).await;
}

async fn a_delay_and_its_count_survive_a_pause_and_a_kill(broker: Broker) {
    let mut dev = loopback(broker, "").await;
    let nacked = postpone(&dev).await;
    tokio::time::sleep(PAUSE).await;
    let early = dev.api.poll("orders", 1, Duration::from_secs(4)).await;
    assert!(early.is_empty() || nacked.elapsed() >= DELAY, "{early:?}");
    dev.restart().await;
    assert_comes_when_due(&dev, nacked).await;
}

async fn a_delay_and_its_count_move_to_another_replica(broker: Broker) {
    let [mut first, second] = two_replicas(broker).await;
    let nacked = postpone(&first).await;
    assert!(first.process.terminate().await.success());
    assert_comes_when_due(&second, nacked).await;
}

async fn a_message_that_keeps_failing_backs_off(broker: Broker) {
    let dev = loopback(broker, "retry: {backoff: 2s, jitterPercent: 0}").await;
    publish(&dev.api, ["poison"]).await;
    let mut polled = dev.api.receive("orders", 1).await;
    for (count, least) in [(2, 0), (3, 2), (4, 4)] {
        let failed = Stopwatch::start();
        settle(&dev.api, "nack", &polled, json!({})).await.expect(204);
        polled = dev.api.receive("orders", 1).await;
        assert_eq!(polled[0]["deliveryCount"], count);
        assert!(failed.elapsed() >= Duration::from_secs(least));
    }
    dev.api.ack("orders", &polled).await.expect(204);

    // A nack's own delay comes first, even one of nothing.
    let dev = loopback(broker, "retry: {immediate: 0, backoff: 1h, maxBackoff: 1h}").await;
    publish(&dev.api, ["poison"]).await;
    for _ in 0..3 {
        let polled: Vec<Value> = dev.api.receive("orders", 1).await;
        settle(&dev.api, "nack", &polled, json!({"delay": "0s"})).await.expect(204);
    }
}
