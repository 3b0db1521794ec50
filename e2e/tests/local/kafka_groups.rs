//! Sharing a consumer group with clients that are not Weir's.

use std::{collections::BTreeSet, time::Duration};

use serde_json::Value;
use weir_e2e::{
    Broker, Kafka, Server,
    api::texts,
    eventually,
    kafka::{Member, Tool},
    process::Process,
};

use crate::problem::assert_problem;

struct Fixture {
    kafka: &'static Kafka,
    topic: String,
    group: String,
    dev: Server,
}

enum Other {
    Librdkafka(Member),
    Java(Process),
}

impl Other {
    fn bodies(&mut self) -> Vec<String> {
        match self {
            Self::Librdkafka(member) => member.bodies(),
            Self::Java(process) => {
                process.assert_running();
                process
                    .log()
                    .lines()
                    .filter(|line| line.starts_with("order-"))
                    .map(str::to_owned)
                    .collect()
            }
        }
    }
}

impl Fixture {
    /// A topic of two partitions. Weir joins its group at the first poll.
    async fn new(config: &str) -> Self {
        let (kafka, t) = (Kafka::shared().await, Broker::Kafka.tenant().await);
        let (topic, group) = (t.name("orders"), t.name("group"));
        let config = (!config.is_empty()).then(|| format!("kafka: {{clientConfig: {{{config}}}}}"));
        let entry = format!("group: {group}, ackTimeout: 1h, {}", config.unwrap_or_default());
        let app = format!("consume: [{{topic: orders, {entry}}}]");
        let resources = [t.topic("orders", "kafka: {partitions: 2}"), t.subscription("app", &app)];
        Self { kafka, topic, group, dev: Server::dev(&t.manifests(&resources)).await }
    }

    fn librdkafka(&self, settings: &[(&str, &str)]) -> Member {
        Member::join(self.kafka, &self.group, &self.topic, settings)
    }

    fn java(&self) -> Other {
        let args = ["--topic", &self.topic, "--group", &self.group, "--from-beginning"];
        Other::Java(self.kafka.spawn_tool(Tool::Consumer, &args))
    }

    /// Writes a message to each partition, and returns their bodies.
    async fn write(&self, name: &str) -> [String; 2] {
        let bodies = [0, 1].map(|partition| format!("order-{name}-{partition}"));
        let write = |partition, body| self.kafka.write((&self.topic, partition), "none", [body]);
        tokio::join!(write(0, &bodies[0]), write(1, &bodies[1]));
        bodies
    }

    async fn poll(&self, seconds: u64) -> Vec<Value> {
        self.dev.api.poll("orders", 100, Duration::from_secs(seconds)).await
    }

    async fn consume(&self) -> Vec<String> {
        let polled = self.poll(1).await;
        if !polled.is_empty() {
            self.dev.api.ack("orders", &polled).await.expect(204);
        }
        texts(&polled).into_iter().map(str::to_owned).collect()
    }

    /// Has both sides join while messages flow, and checks that they share them and lose none.
    async fn share(&self, is_weir_first: bool, join: impl Fn(&Self) -> Other) {
        let (mut written, mut ours) = (BTreeSet::from(self.write("first").await), Vec::new());
        if is_weir_first {
            eventually("Weir to consume", async || {
                ours.extend(self.consume().await);
                ours.len() >= 2
            })
            .await;
        }
        let mut other = join(self);
        if !is_weir_first {
            eventually("the other to consume", async || other.bodies().len() >= 2).await;
        }
        eventually("each side to get one of two messages", async || {
            written.extend(self.write(&written.len().to_string()).await);
            ours.extend(self.consume().await);
            let theirs = other.bodies();
            let mut rounds = written.iter().filter_map(|body| body.strip_suffix('0'));
            rounds.any(|round| {
                let of_round = |all: &[String]| all.iter().filter(|it| it.starts_with(round)).cloned().collect::<Vec<_>>();
                matches!((&of_round(&ours)[..], &of_round(&theirs)[..]), ([one], [other]) if one != other)
            })
        })
        .await;
        eventually("every message to be consumed", async || {
            ours.extend(self.consume().await);
            let seen: BTreeSet<_> = ours.iter().cloned().chain(other.bodies()).collect();
            if seen == written { Ok(()) } else { Err(&written - &seen) }
        })
        .await;
        if let Other::Java(process) = other {
            assert!(!process.log().contains("Exception"), "{}", process.log());
        }
    }
}

fn default_librdkafka(fixture: &Fixture) -> Other {
    Other::Librdkafka(fixture.librdkafka(&[]))
}

#[tokio::test]
async fn weir_joins_a_default_librdkafka_member() {
    Fixture::new("").await.share(false, default_librdkafka).await;
}

#[tokio::test]
async fn a_default_librdkafka_member_joins_weir() {
    Fixture::new("").await.share(true, default_librdkafka).await;
}

#[tokio::test]
async fn weir_joins_a_default_java_member() {
    Fixture::new("").await.share(false, Fixture::java).await;
}

#[tokio::test]
async fn a_default_java_member_joins_weir() {
    Fixture::new("").await.share(true, Fixture::java).await;
}

/// Sidecars of release 0.1.0 are such members.
#[tokio::test]
async fn weir_joins_a_member_that_is_only_cooperative() {
    let cooperative = [("partition.assignment.strategy", "cooperative-sticky")];
    Fixture::new("").await.share(false, |it| Other::Librdkafka(it.librdkafka(&cooperative))).await;
}

#[tokio::test]
async fn a_default_librdkafka_member_joins_weir_under_kip_848() {
    Fixture::new("group.protocol: consumer").await.share(true, default_librdkafka).await;
}

#[tokio::test]
async fn a_group_that_refuses_weir_is_named_with_the_setting_at_fault() {
    for (config, cause) in [
        ("partition.assignment.strategy: cooperative-sticky", "no assignor in common"),
        (
            "group.protocol: consumer, group.remote.assignor: unheard-of",
            "change group.remote.assignor",
        ),
    ] {
        let fixture = Fixture::new(config).await;
        let member = fixture.librdkafka(&[]);
        eventually("the member to join", async || member.partitions().len() == 2).await;
        let refused = fixture.dev.api.get("/v1/topics/orders/messages?wait=1m").await;
        assert_problem(&refused, 503, cause);
        assert_problem(&refused, 503, &fixture.group);
    }
}

#[tokio::test]
async fn late_acks_do_not_overwrite_the_position_of_the_member_that_took_the_partition() {
    let fixture = Fixture::new("").await;
    fixture.write("leased").await;
    let leased = fixture.dev.api.receive("orders", 2).await;
    let member = fixture.librdkafka(&[("enable.auto.commit", "false")]);
    let moved = eventually("a partition to move", async || {
        fixture.poll(1).await;
        member.partitions().pop()
    })
    .await;
    fixture.write("next").await;

    let position = || fixture.kafka.position(&fixture.group, (&fixture.topic, moved));
    let theirs = Some((2, "theirs".to_owned()));
    assert_eq!(fixture.dev.api.receive("orders", 1).await.len(), 1);
    eventually("its commit to outlast one of Weir's", async || {
        let is_taken = member.commit(moved, 2, "theirs");
        // Weir commits every 3 s.
        fixture.poll(4).await;
        is_taken && position() == theirs
    })
    .await;
    fixture.dev.api.ack("orders", &leased).await.expect(204);
    assert_eq!(position(), theirs);

    // When the partition comes back, Weir goes on from there.
    drop(member);
    let last = fixture.write("last").await;
    let received = fixture.dev.api.receive("orders", 2).await;
    assert_eq!(BTreeSet::from_iter(texts(&received)), last.iter().map(String::as_str).collect());
}

#[tokio::test]
async fn another_members_metadata_stays_until_weir_moves_the_position() {
    let fixture = Fixture::new("").await;
    fixture.write("old").await;
    let member = fixture.librdkafka(&[("enable.auto.commit", "false")]);
    eventually("the member to commit", async || {
        member.partitions().len() == 2
            && member.commit(0, 1, "theirs")
            && member.commit(1, 1, "theirs")
    })
    .await;
    drop(member);
    fixture.write("new").await;
    let leased = fixture.dev.api.receive("orders", 2).await;
    let acked = leased.iter().filter(|message| message["text"] == "order-new-1");
    fixture.dev.api.ack("orders", acked).await.expect(204);

    let position =
        |partition| fixture.kafka.position(&fixture.group, (&fixture.topic, partition)).unwrap();
    assert_eq!((position(0), position(1).0), ((1, "theirs".to_owned()), 2));
}
