//! The holding place, and the defaults of Mosquitto that it must tolerate.

use std::{collections::BTreeSet, time::Duration};

use serde_json::{Value, json};
use weir_e2e::{
    Api, Broker, Server,
    api::texts,
    broker::{document, secret},
    eventually,
    process::{self, Usage},
    queues::{ADMIN, Mosquitto, QueueBroker},
    scratch,
};

use super::setup;
use crate::conformance::{
    assert_drained,
    demand::PAUSE,
    publish,
    queues::{apply, login_of, own_name},
    settle,
};

/// Acknowledges messages until it has had `count`, and gives their texts as numbers.
async fn take(api: &Api, count: usize) -> Vec<usize> {
    let mut taken = Vec::new();
    eventually("every message", async || {
        let polled = api.poll("orders", (count - taken.len()).min(1000), Duration::from_secs(1));
        let polled = polled.await;
        api.ack("orders", &polled).await.expect(204);
        taken.extend(texts(&polled).into_iter().map(|text| text.parse::<usize>().unwrap()));
        if taken.len() == count { Ok(()) } else { Err(taken.len()) }
    })
    .await;
    taken
}

/// The topics of the copies and free slots of `group`.
async fn slots(mosquitto: &Mosquitto, group: &str) -> String {
    let args = format!("-t __weir/{group}:waiting/# -F %t --retained-only -W 1");
    mosquitto.client("mosquitto_sub", ADMIN, &args).await.stdout
}

/// How many slots the holding places of `group` have.
async fn held(mosquitto: &Mosquitto, group: &str) -> u64 {
    let args = format!("-t __weir/{group}/# --retained-only -W 1");
    let state = mosquitto.client("mosquitto_sub", ADMIN, &args).await.stdout;
    state.lines().filter_map(|line| line.parse::<Value>().ok()?["slots"].as_u64()).sum()
}

/// Publishes `text`, and leaves it in the holding place.
async fn leave_waiting(sidecar: &mut Server, text: &str) {
    publish(&sidecar.api, [text]).await;
    let polled = sidecar.api.receive("orders", 1).await;
    settle(&sidecar.api, "nack", &polled, json!({"delay": "2s"})).await.expect(204);
    sidecar.process.kill();
}

#[tokio::test]
async fn a_stuck_message_and_an_absent_worker_lose_nothing_at_the_default_queue_limit() {
    const COUNT: usize = 13_000;
    let mut server = QueueBroker::start(Broker::Mqtt, scratch::host()).await;
    let QueueBroker::Mqtt(mosquitto) = &mut server else { unreachable!() };
    mosquitto.reconfigure("max_queued_messages", "1000").await;
    let QueueBroker::Mqtt(mosquitto) = &server else { unreachable!() };
    let t = server.tenant();
    let dev = Server::dev(&t.loopback("")).await;
    publish(&dev.api, ["stuck"]).await;
    let stuck = dev.api.receive("orders", 1).await;
    settle(&dev.api, "nack", &stuck, json!({"delay": "1h"})).await.expect(204);
    tokio::time::sleep(PAUSE).await;
    for first in (0..COUNT).step_by(500) {
        if first == 10_000 {
            // Whether the sidecar keeps up with a producer at full speed depends on the machine.
            let group = own_name(&t, "app", "orders");
            eventually("room for the rest", async || held(mosquitto, &group).await > 3_000).await;
        }
        publish(&dev.api, first..first + 500).await;
    }
    assert_eq!(BTreeSet::from_iter(take(&dev.api, COUNT).await), (0..COUNT).collect());
    assert_drained(&dev.api).await;
}

#[tokio::test]
async fn readings_at_qos_0_survive_a_pause_and_an_orderly_stop() {
    let (mosquitto, t, project) = setup().await;
    apply(&project, &t.loopback("")).await;
    let ([user, password], mut sidecar) =
        (login_of(&project, "app").await, Server::sidecar(&project, &[]).await);
    let send = async |readings: std::ops::Range<usize>| {
        let args = format!("-q 0 -l -t {}", t.name("orders"));
        let lines: Vec<_> = readings.map(|reading| reading.to_string()).collect();
        let command = mosquitto.command("mosquitto_pub", (&user, &password), &args);
        process::run(command, lines.join("\n") + "\n").await.ok();
    };
    assert_drained(&sidecar.api).await;
    send(0..50).await;
    assert_eq!(take(&sidecar.api, 10).await, (0..10).collect::<Vec<_>>());
    tokio::time::sleep(PAUSE).await;
    send(50..60).await;
    assert_eq!(take(&sidecar.api, 45).await, (10..55).collect::<Vec<_>>());
    assert!(sidecar.process.terminate().await.success());
    assert_eq!(
        take(&Server::sidecar(&project, &[]).await.api, 5).await,
        (55..60).collect::<Vec<_>>()
    );
}

#[tokio::test]
async fn an_acknowledged_retained_message_does_not_come_again() {
    let (mosquitto, t, _) = setup().await;
    let mut dev = Server::dev(&t.loopback("")).await;
    let [user, password] = login_of(&dev.project, "app").await;
    let args = format!("-q 1 -r -m 7 -t {}", t.name("orders"));
    mosquitto.client("mosquitto_pub", (&user, &password), &args).await.ok();
    assert_eq!(take(&dev.api, 1).await, [7]);
    dev.restart().await;
    assert_eq!(dev.api.poll("orders", 1, Duration::from_secs(1)).await.len(), 0);
    assert_drained(&dev.api).await;
}

#[tokio::test]
async fn a_backlog_of_large_messages_stays_within_the_budget() {
    let (_, t, project) = setup().await;
    apply(&project, &t.loopback("")).await;
    let producer = Server::sidecar(&project, &[]).await;
    for number in 0..150 {
        let api = producer.api.with_header("weir-key", &number.to_string());
        api.produce("orders", "x".repeat(1 << 20)).await.expect(200);
    }
    let sidecar = Server::sidecar(&project, &[]).await;
    for number in 0..150 {
        let polled = sidecar.api.receive("orders", 1).await;
        assert_eq!(polled[0]["key"], number.to_string());
        sidecar.api.ack("orders", &polled).await.expect(204);
    }
    let usage = Usage::of(sidecar.process.id());
    let data = usage.peak_megabytes - (usage.resident_megabytes - usage.own_megabytes);
    assert!(data < 80.0, "{data} MB beside its code");
}

#[tokio::test]
async fn waiting_messages_outlast_their_user_and_go_with_their_topic() {
    let (mosquitto, t, project) = setup().await;
    let (user, group) = (own_name(&t, "app", "1"), t.name("group"));
    let topic = t.topic("orders", "deletionPolicy: Delete");
    let reading = |name: &str| {
        let spec =
            format!("produce: [{{topic: orders}}], consume: [{{topic: orders, group: {group}}}]");
        let renamed = t.subscription("app", &spec).replacen(&t.name("app"), &t.name(name), 1);
        t.manifests(&[topic.clone(), renamed])
    };
    apply(&project, &reading("app")).await;
    leave_waiting(&mut Server::sidecar(&project, &[]).await, "1").await;

    apply(&project, &t.manifests(std::slice::from_ref(&topic))).await;
    assert!(mosquitto.secured("clients", &user).unwrap().contains("weir:placeholder"));
    apply(&project, &reading("heir")).await;
    let mut heir = Server::sidecar(&project, &[]).await;
    let polled = heir.api.receive("orders", 1).await;
    assert_eq!((texts(&polled), &polled[0]["deliveryCount"]), (vec!["1"], &json!(2)));
    eventually("the placeholder to go", async || {
        project.run("apply", &[]).await.ok();
        mosquitto.secured("clients", &user).is_none()
    })
    .await;
    heir.process.kill();
    let mut heir = Server::sidecar(&project, &[]).await;
    assert_eq!(take(&heir.api, 1).await, [1]);

    leave_waiting(&mut heir, "2").await;
    assert!(slots(mosquitto, &group).await.contains("/slots/"));
    apply(&project, &t.manifests(&[])).await;
    assert_eq!(mosquitto.secured("clients", &own_name(&t, "heir", "1")), None);
    // Its writer's name is back, so the broker would show what is left.
    apply(&project, &reading("heir")).await;
    assert_eq!(slots(mosquitto, &group).await, "");
    assert_drained(&Server::sidecar(&project, &[]).await.api).await;
}

#[tokio::test]
async fn without_the_right_to_a_holding_place_messages_wait_in_memory() {
    let (mosquitto, mut t, _) = setup().await;
    let (user, membership) =
        (t.name("shared"), format!("__weir/{}", own_name(&t, "app", "orders")));
    mosquitto.add_user((&user, "secret"), &[&t.name("orders"), &membership, "$share"]).await;
    mosquitto.security(&format!("addRoleACL {user} subscribePattern __weir/+/+/+ allow")).await;
    let spec =
        format!("mqtt: {{url: 'mqtt://{}'}}, clientSecretName: login", mosquitto.listeners[0]);
    t.broker = secret("login", &[("username", &user), ("password", "secret")])
        + &document("Broker", "main", &spec);
    let mut dev = Server::dev(&t.loopback("")).await;
    publish(&dev.api, 0..3).await;
    let first = dev.api.receive("orders", 1).await;
    settle(&dev.api, "nack", &first, json!({"delay": "3s"})).await.expect(204);
    assert_eq!(BTreeSet::from_iter(take(&dev.api, 3).await), [0, 1, 2].into());
    dev.process.logged("holding place", 1).await;
    assert_drained(&dev.api).await;
}
