//! A partition that moves while its messages are leased.

use std::{collections::BTreeSet, time::Duration};

use nix::sys::signal::Signal;
use serde_json::Value;
use weir_e2e::{Broker, Kafka, Project, Server, api::texts, eventually, kafka::Tool};

/// Makes a test of each case for each way to rebalance, named `kafka_handover::CASE::PROTOCOL`.
macro_rules! under {
    ($case:ident: $($protocol:ident),+) => {
        mod $case {
            $(
                #[tokio::test]
                async fn $protocol() {
                    super::$case(super::Fixture::after_a_replica_joins(under!($protocol)).await).await;
                }
            )+
        }
    };
    (eager) => { "" };
    (cooperative) => { "partition.assignment.strategy: cooperative-sticky" };
    (kip_848) => { "group.protocol: consumer" };
}

under!(a_partition_waits_for_its_lease_while_the_other_flows: eager, cooperative, kip_848);
under!(a_partition_that_comes_back_flows_beside_its_lease: eager, cooperative, kip_848);
under!(a_frozen_replica_loses_its_partitions_and_hands_out_nothing_of_them: eager, cooperative, kip_848);

struct Fixture {
    kafka: &'static Kafka,
    topic: String,
    old: Server,
    new: Server,
    /// One message of each of the two partitions, which `old` has.
    leased: Vec<Value>,
}

impl Fixture {
    /// Ends once the group has given one of the partitions to `new`.
    async fn after_a_replica_joins(config: &str) -> Self {
        let (kafka, tenant) = (Kafka::shared().await, Broker::Kafka.tenant().await);
        let (topic, group) = (tenant.name("orders"), tenant.name("group"));
        let app = format!(
            "consume: [{{topic: orders, group: {group}, ackTimeout: 1h, kafka: {{clientConfig: {{{config}}}}}}}]"
        );
        let resources =
            [tenant.topic("orders", "kafka: {partitions: 2}"), tenant.subscription("app", &app)];
        let project = Project::new(&tenant.manifests(&resources));
        project.run("apply", &[]).await.ok();
        let (old, new) =
            (Server::sidecar(&project, &[]).await, Server::sidecar(&project, &[]).await);
        let mut fixture = Self { kafka, topic, old, new, leased: Vec::new() };
        fixture.write_to_both("job").await;
        fixture.leased = fixture.old.api.receive("orders", 2).await;
        let members = format!("--describe --members --group {group}");
        eventually("each replica to have a partition", async || {
            fixture.assert_new_gets_nothing(Duration::from_secs(2)).await;
            let table = kafka.tool(Tool::Groups, &members).await;
            table.lines().filter(|line| line.trim_end().ends_with(" 1")).count() == 2
        })
        .await;
        fixture
    }

    async fn write_to_both(&self, text: &str) {
        let write = |partition| self.kafka.write((&self.topic, partition), "none", [text]);
        tokio::join!(write(0), write(1));
    }

    async fn assert_new_gets_nothing(&self, wait: Duration) {
        assert_eq!(self.new.api.poll("orders", 10, wait).await, [] as [Value; 0]);
    }
}

async fn a_partition_waits_for_its_lease_while_the_other_flows(fixture: Fixture) {
    fixture.write_to_both("next").await;
    assert_eq!(texts(&fixture.old.api.receive("orders", 1).await), ["next"]);
    // This is longer than a mark lasts unless it is renewed.
    fixture.assert_new_gets_nothing(Duration::from_secs(20)).await;
    fixture.old.api.ack("orders", &fixture.leased).await.expect(204);
    assert_eq!(texts(&fixture.new.api.receive("orders", 1).await), ["next"]);
}

async fn a_partition_that_comes_back_flows_beside_its_lease(mut fixture: Fixture) {
    fixture.new.process.terminate().await;
    fixture.write_to_both("next").await;
    let next = fixture.old.api.receive("orders", 2).await;
    assert_eq!(texts(&next), ["next", "next"]);
    fixture.old.api.ack("orders", fixture.leased.iter().chain(&next)).await.expect(204);

    fixture.old.process.kill();
    fixture.new.restart().await;
    fixture.write_to_both("last").await;
    assert_eq!(texts(&fixture.new.api.receive("orders", 2).await), ["last", "last"]);
}

async fn a_frozen_replica_loses_its_partitions_and_hands_out_nothing_of_them(mut fixture: Fixture) {
    fixture.write_to_both("first").await;
    fixture.write_to_both("second").await;
    // It has fetched the second by the time it hands out the first.
    assert_eq!(texts(&fixture.old.api.receive("orders", 1).await), ["first"]);
    fixture.old.process.signal(Signal::SIGSTOP);
    let taken = fixture.new.api.receive("orders", 6).await;
    assert_eq!(taken.iter().map(|it| it["id"].as_str()).collect::<BTreeSet<_>>().len(), 6);

    let thaw = async {
        tokio::task::yield_now().await;
        fixture.old.process.signal(Signal::SIGCONT);
    };
    let (polled, ()) =
        tokio::join!(fixture.old.api.poll("orders", 10, Duration::from_secs(5)), thaw);
    assert_eq!(polled, [] as [Value; 0]);
    fixture.new.api.ack("orders", &taken).await.expect(204);
}
