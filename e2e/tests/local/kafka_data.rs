//! What is particular to Kafka on the data path.

use std::{collections::BTreeMap, time::Duration};

use nix::sys::signal::Signal;
use serde_json::json;
use weir_e2e::{
    Broker, Kafka, Project, Server,
    api::{route, texts},
    eventually,
    kafka::{Security, Tool},
    wire::Wire,
};

use crate::{
    conformance::{assert_drained, publish},
    problem::assert_problem,
};

const APP: &str = "produce: [{topic: orders}], consume: [{topic: orders, ackTimeout: 1h}]";

#[tokio::test]
async fn every_way_to_connect_carries_a_message() {
    use Security::*;
    for security in [Plaintext, Tls, MutualTls, SaslPlain, ScramSha256, ScramSha512, ScramOverTls] {
        let tenant = Kafka::shared().await.tenant(security);
        assert_drained(&Server::dev(&tenant.loopback("")).await.api).await;
    }
}

#[tokio::test]
async fn a_sidecar_that_is_stopped_while_it_logs_in_ends_cleanly() {
    let project = Project::new(&Kafka::shared().await.tenant(Security::ScramOverTls).loopback(""));
    project.run("apply", &[]).await.ok();
    let mut sidecar = Server::sidecar(&project, &[]).await;
    for moment in (0..60).step_by(2).map(Duration::from_millis) {
        let _poll = Wire::begin(sidecar.address, "GET /v1/topics/orders/messages", &[]).await;
        tokio::time::sleep(moment).await;
        let status = sidecar.process.terminate().await;
        assert!(status.success(), "{status}, when stopped after {moment:?}");
        sidecar.restart().await;
    }
}

#[tokio::test]
async fn sidecars_can_share_a_plain_login() {
    let mut tenant = Kafka::shared().await.tenant(Security::SaslPlain);
    tenant.broker = tenant.broker.replace("adminSecretName", "clientSecretName");
    assert_drained(&Server::dev(&tenant.loopback("")).await.api).await;
}

#[tokio::test]
async fn kafkas_own_tools_read_and_write_the_same_records() {
    let (kafka, tenant) = (Kafka::shared().await, Broker::Kafka.tenant().await);
    let dev = Server::dev(&tenant.loopback("")).await;
    let topic = tenant.name("orders");
    let messages = json!([
        {"key": "ké", "headers": {"Trace": "t1", "null": null}, "base64": "AP8BgA=="},
        {"key": "gone"},
    ]);
    dev.api.post(&route("orders", "batch"), &json!({"messages": messages})).await.expect(200);
    let args = format!(
        "--topic {topic} --partition 0 --offset earliest --max-messages 2 \
         --formatter-property print.key=true --formatter-property print.headers=true"
    );
    let read = kafka.tool_with(Tool::Consumer, &args.split(' ').collect::<Vec<_>>(), "").await;
    let expected = b"Trace:t1,null:null\tk\xc3\xa9\t\x00\xff\x01\x80\nNO_HEADERS\tgone\tnull\n";
    assert!(read.bytes().ends_with(expected), "{:?}", read.stdout);

    let args = format!(
        "--topic {topic} --reader-property parse.key=true --reader-property parse.headers=true \
         --reader-property null.marker=NULL"
    );
    let input = "content-type:application/json,Trace:t2\tké\t{\"a\": 1.0}\nNULL\tgone\tNULL\n";
    kafka.tool_with(Tool::Producer, &args.split(' ').collect::<Vec<_>>(), input).await.ok();
    let polled = dev.api.receive("orders", 4).await;
    assert_eq!(polled[0]["headers"], messages[0]["headers"]);
    assert_eq!(polled[2]["headers"], json!({"content-type": "application/json", "Trace": "t2"}));
    assert_eq!((&polled[2]["key"], &polled[2]["json"]), (&json!("ké"), &json!({"a": 1.0})));
    assert!(["json", "text", "base64"].iter().all(|body| polled[3].get(body).is_none()));
}

#[tokio::test]
async fn a_key_lands_where_java_puts_it() {
    let (kafka, tenant) = (Kafka::shared().await, Broker::Kafka.tenant().await);
    let resources =
        [tenant.topic("orders", "kafka: {partitions: 7}"), tenant.subscription("app", APP)];
    let dev = Server::dev(&tenant.manifests(&resources)).await;
    let keys: Vec<_> = (0..40).map(|n| format!("cüstomer-{}", n * n)).collect();
    let ours: Vec<_> = keys.iter().map(|key| json!({"key": key, "text": "weir"})).collect();
    dev.api.post(&route("orders", "batch"), &json!({"messages": ours})).await.expect(200);
    let theirs = keys.join("\tjava\n") + "\tjava\n";
    let args = ["--topic", &tenant.name("orders"), "--reader-property", "parse.key=true"];
    kafka.tool_with(Tool::Producer, &args, theirs).await.ok();

    let polled = dev.api.receive("orders", 80).await;
    let partitions = |by: &str| -> BTreeMap<_, _> {
        let own = polled.iter().filter(|message| message["text"] == by);
        own.map(|message| (message["key"].as_str(), &message["metadata"]["partition"])).collect()
    };
    assert_eq!((partitions("weir").len(), partitions("weir")), (40, partitions("java")));
}

#[tokio::test]
async fn what_the_topic_refuses_fails_alone() {
    let tenant = Broker::Kafka.tenant().await;
    let dev = Server::dev(&tenant.loopback("")).await;
    let large = "x".repeat(2 << 20);
    assert_problem(&dev.api.produce("orders", large.clone()).await, 413, "max.message.bytes");
    let batch = json!({"messages": [{"text": "fits"}, {"text": large}]});
    let response = dev.api.post(&route("orders", "batch"), &batch).await;
    let results = &assert_problem(&response, 413, "1 of 2 messages")["results"];
    assert_eq!((&results[0]["id"], &results[1]["error"]["status"]), (&json!("0-0"), &json!(413)));
    assert_eq!(texts(&dev.api.receive("orders", 1).await), ["fits"]);
    assert_drained(&dev.api).await;
}

#[tokio::test]
async fn a_missing_topic_is_named_and_never_created_by_a_sidecar() {
    let (kafka, tenant) =
        (Kafka::shared().await, Kafka::shared().await.tenant(Security::Plaintext));
    let project = weir_e2e::Project::new(&tenant.loopback(""));
    let sidecar = Server::sidecar(&project, &[]).await;
    assert_problem(&sidecar.api.produce("orders", "early").await, 503, &tenant.name("orders"));
    assert_problem(&sidecar.api.get(&route("orders", "messages")).await, 503, "are Ready");
    assert!(!kafka.tool(Tool::Topics, "--list").await.contains(&tenant.name("orders")));

    project.run("apply", &[]).await.ok();
    publish(&sidecar.api, ["a moment after"]).await;
    let polled = eventually("a message", async || {
        let response = sidecar.api.get(&route("orders", "messages")).await;
        (response.status == 200).then(|| response.expect(200)["messages"].get(0).cloned()).flatten()
    });
    assert_eq!(polled.await["text"], "a moment after");
}

#[tokio::test]
async fn a_position_that_retention_has_passed_is_reset_and_reported() {
    let (kafka, tenant) = (Kafka::shared().await, Broker::Kafka.tenant().await);
    let mut dev = Server::dev(&tenant.loopback("")).await;
    assert_drained(&dev.api).await;
    publish(&dev.api, ["expired", "kept"]).await;
    dev.process.terminate().await;
    let cut = json!({"partitions": [{"topic": tenant.name("orders"), "partition": 0, "offset": 2}], "version": 1});
    dev.project.write_file("cut.json", cut.to_string());
    let args = format!("--offset-json-file {}", dev.project.path("cut.json").display());
    kafka.tool(Tool::DeleteRecords, &args).await;

    dev.restart().await;
    assert_eq!(texts(&dev.api.receive("orders", 1).await), ["kept"]);
    dev.process.logged("expired before they were consumed", 1).await;
}

#[tokio::test]
async fn with_the_broker_unreachable_nothing_succeeds_and_service_returns_with_it() {
    let mut kafka = Kafka::start().await;
    let tenant = kafka.tenant(Security::ScramSha512);
    let resources = [tenant.topic("orders", ""), tenant.subscription("app", APP)];
    let dev = Server::dev(&tenant.manifests(&resources)).await;
    publish(&dev.api, ["before"]).await;
    let leased = dev.api.receive("orders", 1).await;

    kafka.process.signal(Signal::SIGSTOP);
    let (produced, acked) =
        tokio::join!(dev.api.produce("orders", "stalled"), dev.api.ack("orders", &leased));
    assert_problem(&produced, 504, "duplicate");
    assert_problem(&acked, 504, "outcome is unknown");
    kafka.process.kill();
    let refused = eventually("produce to be refused outright", async || {
        let response = dev.api.produce("orders", "down").await;
        assert!(matches!(response.status, 503 | 504), "{response:?}");
        (response.status == 503).then_some(response)
    })
    .await;
    assert_problem(&refused, 503, "Kafka cannot be reached");
    assert_eq!(refused.header("retry-after"), Some("1"));
    assert_problem(&dev.api.get("/v1/topics/orders/messages?wait=1m").await, 503, "Kafka");
    assert_eq!(dev.admin.status("/healthz").await, Some(200));

    kafka.restart().await;
    eventually("produce to work", async || dev.api.produce("orders", "after").await.status == 200)
        .await;
    eventually("the new message", async || {
        let response = dev.api.get("/v1/topics/orders/messages?wait=1s").await;
        response.status == 200 && response.text.contains("\"after\"")
    })
    .await;
    assert!(dev.api.poll("orders", 1, Duration::ZERO).await.iter().all(|m| m["text"] != "after"));
}

#[tokio::test]
async fn a_replica_that_lost_its_partition_commits_nothing_and_its_count_carries_over() {
    let tenant = Broker::Kafka.tenant().await;
    let project = weir_e2e::Project::new(&tenant.loopback("ackTimeout: 1h"));
    project.run("apply", &[]).await.ok();
    let (mut old, mut new) =
        (Server::sidecar(&project, &[]).await, Server::sidecar(&project, &[]).await);
    publish(&old.api, ["failing", "done"]).await;
    let polled = old.api.receive("orders", 2).await;
    crate::conformance::settle(&old.api, "nack", &polled[..1], json!({})).await.expect(204);
    // This commit has the failure in it too.
    old.api.ack("orders", &polled[1..]).await.expect(204);
    let late = old.api.receive("orders", 1).await;

    old.process.signal(Signal::SIGSTOP);
    let taken = new.api.receive("orders", 1).await;
    assert_eq!((texts(&taken), &taken[0]["deliveryCount"]), (vec!["failing"], &json!(2)));
    old.process.signal(Signal::SIGCONT);
    let refused = old.api.ack("orders", &late).await;
    assert!(matches!(refused.status, 409 | 504), "{refused:?}");

    old.process.kill();
    new.restart().await;
    assert_eq!(texts(&new.api.receive("orders", 1).await), ["failing"]);
}
