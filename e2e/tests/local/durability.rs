//! The durability test in short, and the proof that it can fail. `e2e/run soak` runs it at length.

use std::time::Duration;

use futures::future::join_all;
use serde_json::json;
use weir_e2e::{
    Broker, Server,
    api::{route, texts},
    durability::{
        Load, faults,
        ordinary_life::{self, Settings},
    },
};

use crate::conformance::loopback;

on_every_broker!(no_confirmed_message_is_lost_to_any_fault);
on_brokers!([embedded: Embedded, kafka: Kafka, rabbitmq: RabbitMq, mqtt: Mqtt, solace: Solace]
    ordinary_life_harms_no_message);
on_logs!(acks_between_many_waiting_messages_outlast_a_kill);

async fn no_confirmed_message_is_lost_to_any_fault(broker: Broker) {
    let (longest_outage, time_limit) = (Duration::from_secs(2), Duration::MAX);
    let size =
        faults::Size { messages: 8_000, faults: 7, longest_outage, time_limit, kafka_nodes: 1 };
    let audit = faults::run(broker, size, 1).await.audit;
    assert!(audit.confirmed >= size.messages && audit.dead_lettered > 0, "{audit:?}");
}

async fn ordinary_life_harms_no_message(broker: Broker) {
    let size = ordinary_life::Size { rounds: 1, hot_messages: 150, time_limit: Duration::MAX };
    let run = |settings: &Settings| ordinary_life::run(broker, *settings, size, 1);
    for report in join_all(Settings::of(broker).iter().map(run)).await {
        assert!(report.audit.confirmed > 1_000 && report.audit.expired > 0, "{report:?}");
    }
}

/// Listed one by one, the waiting messages would take more than the 3,000 bytes that Kafka stores.
async fn acks_between_many_waiting_messages_outlast_a_kill(broker: Broker) {
    const PAIRS: usize = 1_200;
    let mut dev = loopback(broker, "ordering: Key, ackTimeout: 1h").await;
    let publish = async |dev: &Server, messages: Vec<_>| {
        dev.api.post(&route("orders", "batch"), &json!({"messages": messages})).await.expect(200);
    };
    let pair = |_| [json!({"key": "stuck", "text": "waits"}), json!({"text": "done"})];
    publish(&dev, (0..PAIRS).flat_map(pair).collect()).await;
    assert_eq!(texts(&dev.api.receive("orders", 1).await), ["waits"]);
    for _ in 0..PAIRS / 200 {
        dev.api.ack("orders", &dev.api.receive("orders", 200).await).await.expect(204);
    }
    dev.restart().await;
    publish(&dev, vec![json!({"text": "last"})]).await;
    assert_eq!(texts(&dev.api.receive("orders", 2).await), ["waits", "last"]);
}

#[tokio::test]
async fn a_message_that_is_withheld_fails_the_audit() {
    let tenant = Broker::Embedded.tenant().await;
    let withholding = Load::subscription(r#"filter: "message.headers.number != '7'""#, "");
    let mut resources = Vec::from(Load::TOPICS.map(|name| tenant.topic(name, "")));
    resources.push(tenant.subscription("app", &withholding));
    let dev = Server::dev(&tenant.manifests(&resources)).await;

    let load = Load::start(vec![dev.api.clone()], 1);
    load.send_at_full_speed(50, 50).await;
    let audit = load.finish(Duration::from_secs(3)).await;
    assert!(audit.lost.contains(&7) && audit.check(Broker::Embedded).is_err(), "{audit:?}");
}
