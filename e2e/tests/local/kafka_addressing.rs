//! A producer can choose a message's partition and timestamp on Kafka.

use serde_json::json;
use weir_e2e::{Broker, Kafka, Server, api::route};

use crate::problem::assert_problem;

#[tokio::test]
async fn a_message_gets_the_partition_and_the_time_that_it_asks_for() {
    let t = Broker::Kafka.tenant().await;
    let app = t.subscription("app", "produce: [{topic: orders}], consume: [{topic: orders}]");
    let settings = "kafka: {partitions: 3, config: {message.timestamp.after.max.ms: '3600000'}}";
    let dev = Server::dev(&t.manifests(&[t.topic("orders", settings), app])).await;
    let to =
        |partition| dev.api.with_header("weir-key", "k").with_header("weir-partition", partition);
    for partition in ["0", "1", "2"] {
        let sent = to(partition).produce("orders", "x").await.expect(200);
        assert_eq!(sent["id"], format!("{partition}-0"));
    }
    dev.api.ack("orders", &dev.api.receive("orders", 3).await).await.expect(204);
    assert_problem(&to("3").produce("orders", "x").await, 400, "no partition 3; give one below 3");
    assert_problem(&to("-1").produce("orders", "x").await, 400, "weir-partition");

    let now = humantime::format_rfc3339_millis(
        std::time::SystemTime::now() - std::time::Duration::from_mins(1),
    );
    let api = dev.api.with_header("weir-create-time", &now.to_string());
    api.produce("orders", "earlier").await.expect(200);
    let polled = dev.api.receive("orders", 1).await;
    assert_eq!(polled[0]["timestamp"], now.to_string());

    // Kafka refuses a whole batch over one timestamp.
    let times = [json!(null), json!("2999-01-01T00:00:00Z"), json!(null)];
    let messages = times.map(|time| json!({"text": "x", "partition": 1, "createTime": time}));
    let mixed = dev.api.post(&route("orders", "batch"), &json!({"messages": messages})).await;
    let mixed = mixed.expect(400);
    let stored = mixed["results"].as_array().unwrap().iter().map(|result| result["id"].is_string());
    assert_eq!(stored.collect::<Vec<_>>(), [true, false, true], "{mixed}");

    Kafka::shared().await.grow(&t.name("orders"), 4).await;
    weir_e2e::eventually("the new partition", async || {
        to("3").produce("orders", "x").await.status == 200
    })
    .await;
}
