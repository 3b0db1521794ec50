//! The holding queue, and the settings of RabbitMQ that it must tolerate.

use std::time::{Duration, Instant};

use futures::StreamExt;
use lapin::{
    Connection, ConnectionProperties,
    options::{BasicCancelOptions, BasicConsumeOptions, BasicQosOptions},
    types::FieldTable,
};
use nix::sys::signal::Signal;
use reqwest::Method;
use serde_json::{Value, json};
use weir_e2e::{
    Api, Broker, Project, Server, Tenant,
    api::{route, texts},
    eventually,
    queues::{QueueBroker, RabbitMq},
    scratch,
};

use super::{setup, with_app};
use crate::conformance::{
    assert_drained, publish,
    queues::{apply, holding_queue, login_of, own_name},
    settle,
};

const SECOND: Duration = Duration::from_secs(1);

async fn nack(api: &Api, messages: &[Value], delay: &str) {
    settle(api, "nack", messages, json!({"delay": delay})).await.expect(204);
}

/// Sets `delivery-limit: 1` on every queue of `tenant`, in `policies` or `operator-policies`.
async fn limit_deliveries(rabbit: &RabbitMq, tenant: &Tenant, collection: &str) {
    let policy = json!({
        "pattern": tenant.name("app"), "definition": {"delivery-limit": 1},
        "apply-to": "queues", "priority": 500,
    });
    let path = format!("{collection}/%2f/{}", tenant.name("limit"));
    rabbit.api(Method::PUT, &path, policy).await.expect(201);
}

#[tokio::test]
async fn it_is_created_granted_repaired_and_kept_until_it_is_empty() {
    let (rabbit, t, project) = setup().await;
    let (queue, holding) = (own_name(&t, "app", "orders"), holding_queue(&t));
    let parts = [("queues", ""), ("exchanges", ""), ("policies", "weir_")];
    let parts = parts.map(|(collection, prefix)| format!("{collection}/%2f/{prefix}{holding}"));
    let manifests = with_app(&t, "retention: 1h", "");
    apply(&project, &manifests).await;
    assert_eq!(rabbit.get(&parts[0]).await.unwrap()["type"], "quorum");
    assert_eq!(rabbit.get(&parts[2]).await.unwrap()["definition"]["message-ttl"], 3_600_000);
    let granted =
        rabbit.get(&format!("permissions/%2f/{}", own_name(&t, "app", "1"))).await.unwrap();
    assert_eq!(
        json!([granted["configure"], granted["write"], granted["read"]])
            .to_string()
            .replace('\\', ""),
        format!(r#"["^()$","^({holding}|{})$","^({queue}|{holding})$"]"#, t.name("orders")),
    );
    for part in &parts {
        rabbit.api(Method::DELETE, part, Value::Null).await.expect(204);
        assert!(apply(&project, &manifests).await.contains(&holding));
    }

    for delivery in 1..=2 {
        let mut sidecar = Server::sidecar(&project, &[]).await;
        if delivery == 1 {
            publish(&sidecar.api, ["retried"]).await;
        }
        let polled = sidecar.api.receive("orders", 1).await;
        assert_eq!(polled[0]["deliveryCount"], delivery);
        if delivery == 1 {
            nack(&sidecar.api, &polled, "1s").await;
        } else {
            sidecar.api.ack("orders", &polled).await.expect(204);
        }
        assert!(sidecar.process.terminate().await.success());
        apply(&project, &t.manifests(&[])).await;
        for part in parts.iter().chain([&format!("queues/%2f/{queue}")]) {
            assert_eq!(rabbit.get(part).await.is_some(), delivery == 1, "{part}");
        }
        apply(&project, &manifests).await;
    }
}

#[tokio::test]
async fn a_delivery_limit_drops_nothing() {
    for (collection, consume) in
        [("policies", ""), ("policies", "ordering: Key"), ("operator-policies", "")]
    {
        let (rabbit, t, project) = setup().await;
        apply(&project, &t.loopback(consume)).await;
        limit_deliveries(rabbit, &t, collection).await;
        apply(&project, &t.loopback(consume)).await;
        for number in 0..4 {
            let mut sidecar = Server::sidecar(&project, &[]).await;
            if number == 0 {
                publish(&sidecar.api, 0..10).await;
            }
            // The rest are fetched too, and are given back when the sidecar stops.
            let polled = sidecar.api.receive("orders", 10 - number).await;
            assert_eq!(polled[0]["text"], number.to_string());
            sidecar.api.ack("orders", &polled[..1]).await.expect(204);
            nack(&sidecar.api, &polled[1..], "0s").await;
            assert!(sidecar.process.terminate().await.success());
        }
        let sidecar = Server::sidecar(&project, &[]).await;
        assert_eq!(texts(&sidecar.api.receive("orders", 6).await), ["4", "5", "6", "7", "8", "9"]);
    }
}

#[tokio::test]
async fn without_it_nothing_is_lost_and_the_log_says_so() {
    for consume in ["", "ordering: Key"] {
        let (rabbit, t, project) = setup().await;
        apply(&project, &t.loopback(consume)).await;
        let path = format!("queues/%2f/{}", holding_queue(&t));
        rabbit.api(Method::DELETE, &path, Value::Null).await.expect(204);
        let mut sidecar = Server::sidecar(&project, &[]).await;
        publish(&sidecar.api, 0..20).await;
        nack(&sidecar.api, &sidecar.api.receive("orders", 1).await, "3s").await;
        let mut seen = Vec::new();
        for _ in 0..20 {
            let polled = sidecar.api.receive("orders", 1).await;
            sidecar.api.ack("orders", &polled).await.expect(204);
            seen.push(format!("{} {}", texts(&polled)[0], polled[0]["deliveryCount"]));
        }
        assert!(seen.contains(&"0 2".to_owned()) && seen[0] == "1 1", "{seen:?}");
        sidecar.process.logged("run weir apply", 1).await;
        assert_drained(&sidecar.api).await;
    }
}

#[tokio::test]
async fn its_messages_count_as_lag() {
    let (_, t, _) = setup().await;
    let dev = Server::dev(&t.loopback("")).await;
    publish(&dev.api, 0..3).await;
    let polled = dev.api.receive("orders", 3).await;
    dev.api.ack("orders", &polled[..1]).await.expect(204);
    nack(&dev.api, &polled[1..], "1h").await;
    eventually("a lag of 2", async || {
        let metrics = dev.admin.get("/metrics").await.text;
        metrics.lines().any(|line| line.contains("consumer_lag_messages{") && line.ends_with(" 2"))
    })
    .await;
}

#[tokio::test]
async fn a_publisher_cannot_forge_a_copy() {
    let (rabbit, t, project) = setup().await;
    let other = t.subscription("other", "produce: [{topic: orders}]");
    apply(&project, &(t.loopback("") + &other)).await;
    let [user, password] = login_of(&project, "other").await;
    for (exchange, key) in [(&*holding_queue(&t), ""), ("", &holding_queue(&t))] {
        let attempt = ["publish", exchange, key, "x"];
        rabbit.client((&user, &password), &attempt).await.exited(1).says("ACCESS_REFUSED");
    }
}

#[tokio::test]
async fn a_lease_outlasts_the_consumer_timeout() {
    let server = QueueBroker::start(Broker::RabbitMq, scratch::host()).await;
    let QueueBroker::RabbitMq(rabbit) = &server else { unreachable!() };
    let settings = "application:set_env(rabbit, consumer_timeout, 3000), \
                    application:set_env(rabbit, channel_tick_interval, 200).";
    rabbit.control(&["eval", settings]).await;
    let project = Project::new("");
    apply(&project, &server.tenant().loopback("ackTimeout: 1h")).await;
    let (mut first, second) =
        (Server::sidecar(&project, &[]).await, Server::sidecar(&project, &[]).await);
    publish(&first.api, ["before"]).await;
    let leased = first.api.receive("orders", 1).await;
    first.process.logged("consumer_timeout of 3s", 1).await;
    assert_eq!(first.api.poll("orders", 1, 2 * SECOND).await, [] as [Value; 0]);
    first.api.ack("orders", &leased).await.expect(204);

    // Now that it knows the timeout, it keeps a lease from other replicas too.
    publish(&first.api, ["after", "delayed"]).await;
    let leased = first.api.receive("orders", 2).await;
    nack(&first.api, &leased[1..], "1h").await;
    let closings = first.process.log().matches("will be redelivered").count();
    assert_eq!(second.api.poll("orders", 1, 8 * SECOND).await, [] as [Value; 0]);
    first.api.ack("orders", &leased[..1]).await.expect(204);
    assert_eq!(first.process.log().matches("will be redelivered").count(), closings);
    assert_drained(&first.api).await;
}

#[tokio::test]
async fn a_replica_that_was_frozen_hands_out_nothing_that_it_has_lost() {
    let (rabbit, t, project) = setup().await;
    apply(&project, &t.loopback("ackTimeout: 1h")).await;
    let mut frozen = Server::sidecar(&project, &[]).await;
    publish(&frozen.api, 0..200).await;
    // A quick worker has messages fetched ahead, and its open lease keeps the session.
    for _ in 0..10 {
        frozen.api.ack("orders", &frozen.api.receive("orders", 10).await).await.expect(204);
    }
    frozen.api.receive("orders", 1).await;
    frozen.process.signal(Signal::SIGSTOP);
    let (since, user) = (Instant::now(), own_name(&t, "app", "1"));
    rabbit.control(&["close_all_user_connections", &user, "its heartbeat is late"]).await;
    let other = Server::sidecar(&project, &[]).await;
    let taken = other.api.receive("orders", 100).await;
    // RabbitMQ itself gives up on a client only after longer than this.
    eventually("the time to pass", async || since.elapsed() > 11 * SECOND).await;
    let polling = frozen.api.get("/v1/topics/orders/messages?wait=1s");
    let thawing = async {
        tokio::time::sleep(SECOND / 10).await;
        frozen.process.signal(Signal::SIGCONT);
    };
    let (response, ()) = tokio::join!(polling, thawing);
    assert!(
        response.status == 503 || response.expect(200)["messages"] == json!([]),
        "{response:?}"
    );
    other.api.ack("orders", &taken).await.expect(204);
}

/// The other client stands for a replica that has lost the lock's channel, and not yet its other one.
#[tokio::test]
async fn key_order_waits_for_the_messages_of_the_previous_consumer() {
    let (rabbit, t, project) = setup().await;
    apply(&project, &t.loopback("ordering: Key")).await;
    let sidecar = Server::sidecar(&project, &[]).await;
    let messages = ["first", "second"].map(|text| json!({"key": "k", "text": text}));
    sidecar.api.post(&route("orders", "batch"), &json!({"messages": messages})).await.expect(200);

    let url = rabbit.urls().0 + "%2f";
    let connection =
        Box::pin(Connection::connect(&url, ConnectionProperties::default())).await.unwrap();
    let channel = connection.create_channel().await.unwrap();
    channel.basic_qos(1, BasicQosOptions::default()).await.unwrap();
    let (queue, options) = (own_name(&t, "app", "orders"), BasicConsumeOptions::default());
    let consumer =
        channel.basic_consume(queue.into(), "old".into(), options, FieldTable::default());
    let mut consumer = consumer.await.unwrap();
    assert_eq!(consumer.next().await.unwrap().unwrap().data, b"first");
    channel.basic_cancel(consumer.tag(), BasicCancelOptions::default()).await.unwrap();

    assert_eq!(sidecar.api.poll("orders", 1, SECOND).await, [] as [Value; 0]);
    channel.close(200, "done".into()).await.unwrap();
    assert_eq!(texts(&sidecar.api.receive("orders", 1).await), ["first"]);
}

#[tokio::test]
async fn a_graceful_stop_loses_none_of_a_burst_of_acks() {
    let (_, t, project) = setup().await;
    apply(&project, &t.loopback("")).await;
    let mut sidecar = Server::sidecar(&project, &[]).await;
    for round in 0..3 {
        publish(&sidecar.api, (0..400).map(|number| format!("{round} {number}"))).await;
        let polled = sidecar.api.receive("orders", 400).await;
        assert!(texts(&polled).iter().all(|text| text.starts_with(&round.to_string())));
        sidecar.api.ack("orders", &polled).await.expect(204);
        assert!(sidecar.process.terminate().await.success());
        sidecar.restart().await;
    }
    assert_drained(&sidecar.api).await;
}
