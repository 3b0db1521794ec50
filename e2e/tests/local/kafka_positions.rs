//! No position on Kafka skips a message that the broker still holds.

use std::{collections::BTreeSet, time::Duration};

use serde_json::json;
use weir_e2e::{Broker, Kafka, Project, Server, api::texts, eventually};

use crate::conformance::{assert_drained, publish, settle};

struct Fixture {
    kafka: &'static Kafka,
    topic: String,
    group: String,
    sidecar: Server,
}

/// A sidecar that has consumed five messages.
async fn after_five(start_from: &str) -> Fixture {
    let (kafka, tenant) = (Kafka::shared().await, Broker::Kafka.tenant().await);
    let (topic, group) = (tenant.name("orders"), tenant.name("group"));
    let consume = format!("startFrom: {start_from}, group: {group}, ackTimeout: 1h");
    let project = Project::new(&tenant.loopback(&consume));
    project.run("apply", &[]).await.ok();
    let sidecar = Server::sidecar(&project, &[]).await;
    publish(&sidecar.api, ["old"; 5]).await;
    sidecar.api.ack("orders", &sidecar.api.receive("orders", 5).await).await.expect(204);
    Fixture { kafka, topic, group, sidecar }
}

impl Fixture {
    async fn write(&self, numbers: std::ops::Range<usize>) {
        self.kafka.write((&self.topic, 0), "none", numbers.map(|n| n.to_string())).await;
    }

    /// Polls, through errors too, until each of `numbers` has come, and nothing else has.
    async fn expect(&self, numbers: std::ops::Range<usize>) {
        let (expected, mut seen): (BTreeSet<_>, _) = (numbers.collect(), BTreeSet::new());
        eventually("every message", async || {
            let response = self.sidecar.api.get("/v1/topics/orders/messages?wait=1s").await;
            if response.status == 200 {
                let polled = response.expect(200)["messages"].as_array().unwrap().clone();
                seen.extend(texts(&polled).iter().map(|text| text.parse::<usize>().unwrap()));
                self.sidecar.api.ack("orders", &polled).await;
            }
            if seen == expected { Ok(()) } else { Err(seen.len()) }
        })
        .await;
    }
}

#[tokio::test]
async fn latest_goes_on_at_the_oldest_message_that_retention_has_left() {
    let mut fixture = after_five("Latest").await;
    fixture.sidecar.process.terminate().await;
    fixture.write(0..100).await;
    fixture.kafka.expire(&fixture.topic, 6).await;
    fixture.sidecar.restart().await;
    fixture.expect(1..100).await;
    fixture.sidecar.process.logged("5..5", 1).await;
}

#[tokio::test]
async fn a_running_consumer_gets_all_of_a_topic_that_is_recreated() {
    let run = async |start_from, count| {
        let fixture = after_five(start_from).await;
        fixture.kafka.recreate(&fixture.topic).await;
        fixture.write(0..count).await;
        fixture.expect(0..count).await;
    };
    tokio::join!(run("Earliest", 20), run("Latest", 20), run("Latest", 5), run("Latest", 2));
}

#[tokio::test]
async fn an_idle_consumer_gets_what_came_after_kafka_dropped_its_position() {
    let run = async |start_from, with_topic| {
        let fixture = after_five(start_from).await;
        fixture.kafka.forget_group(&fixture.group).await;
        if with_topic {
            fixture.kafka.recreate(&fixture.topic).await;
        }
        fixture.write(0..20).await;
        fixture.expect(0..20).await;
    };
    tokio::join!(run("Earliest", true), run("Latest", true), run("Latest", false));
}

#[tokio::test]
async fn provisioning_puts_a_lost_position_at_the_oldest_message() {
    let mut fixture = after_five("Latest").await;
    fixture.sidecar.process.terminate().await;
    fixture.kafka.recreate(&fixture.topic).await;
    fixture.write(0..20).await;
    fixture.sidecar.project.run("apply", &[]).await.ok();
    fixture.sidecar.restart().await;
    fixture.expect(0..20).await;
}

#[tokio::test]
async fn a_position_beyond_the_end_goes_back_to_the_oldest_message() {
    let mut fixture = after_five("Latest").await;
    fixture.sidecar.process.terminate().await;
    fixture.write(0..20).await;
    fixture.kafka.expire(&fixture.topic, 5).await;
    fixture.kafka.move_group(&fixture.group, &fixture.topic, 1000);
    fixture.sidecar.restart().await;
    fixture.expect(0..20).await;
    fixture.sidecar.process.logged("beyond the end", 1).await;
}

#[tokio::test]
async fn a_position_that_somebody_moved_back_gives_every_message_from_there() {
    let mut fixture = after_five("Earliest").await;
    fixture.write(0..10).await;
    let polled = fixture.sidecar.api.receive("orders", 10).await;
    fixture.sidecar.api.ack("orders", polled[..5].iter().chain(&polled[6..])).await.expect(204);
    fixture.sidecar.process.terminate().await;
    fixture.kafka.move_group(&fixture.group, &fixture.topic, 5);
    fixture.sidecar.restart().await;
    fixture.expect(0..10).await;
}

#[tokio::test]
async fn a_partition_that_is_added_under_latest_starts_at_its_beginning() {
    let fixture = after_five("Latest").await;
    fixture.kafka.grow(&fixture.topic, 2).await;
    fixture.kafka.write((&fixture.topic, 1), "none", ["0", "1"]).await;
    fixture.expect(0..2).await;
}

#[tokio::test]
async fn waiting_messages_are_read_again_unless_retention_has_removed_them() {
    let mut fixture = after_five("Earliest").await;
    // Those that will wait are too large together for the sidecar to keep their bodies.
    let body =
        |n: usize| format!("{n}{}", " ".repeat(if n.is_multiple_of(500) { 600_000 } else { 0 }));
    fixture.kafka.write((&fixture.topic, 0), "none", (0..6000).map(body)).await;
    let (api, mut waiting) = (fixture.sidecar.api.clone(), Vec::new());
    for _ in 0..12 {
        let polled = api.receive("orders", 500).await;
        api.ack("orders", &polled[1..]).await.expect(204);
        waiting.push(polled[0].clone());
    }
    waiting.drain(6..8);
    fixture.kafka.expire(&fixture.topic, 1000).await;
    settle(&api, "nack", &waiting, json!({"delay": "1s"})).await.expect(204);
    let again = api.receive("orders", 8).await;
    let numbers: BTreeSet<usize> =
        texts(&again).iter().map(|text| text.trim().parse().unwrap()).collect();
    assert_eq!(numbers, [1000, 1500, 2000, 2500, 4000, 4500, 5000, 5500].into());
    fixture.sidecar.process.logged("removed them while they waited", 1).await;
    assert!(api.poll("orders", 100, Duration::ZERO).await.is_empty());
    assert_drained(&api).await;
}
