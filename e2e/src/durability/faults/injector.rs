//! Runs Weir on one broker, and injects faults into both.

use std::{io::Write, os::unix::fs::symlink, time::Duration};

use fastrand::Rng;
use nix::sys::signal::Signal;
use tokio::time::sleep;

use super::{Size, dedicated_broker::DedicatedBroker, footprint::Footprint};
use crate::{
    Api, Broker, Project, Server, Tenant,
    disk::Disk,
    durability::{Load, apply, assert_healthy, assert_no_panic},
    eventually,
    relay::{Flow, Relay},
};

/// A topic that nobody reads, to fill the disk through.
const FILLER: &str = "filler";
/// A topic that every second configuration grants.
const EXTRA: &str = "extra";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fault {
    /// `kill -9`. With the embedded log that ends the operator and the broker too.
    KillSidecar,
    /// A replica shuts down gracefully and joins again, which makes two rebalances.
    Rebalance,
    /// `SIGSTOP`, after which a replica goes on with what it believed before.
    FreezeSidecar,
    RestartBroker,
    /// Answers are held back, and then the connections are reset.
    CutConnections,
    StallConnections,
    /// A grant comes or goes, and `ackTimeout` changes.
    Reconfigure,
    FillDisk,
}

pub(super) struct FaultInjector {
    /// The first is never ended, so that it shows a leak. With the embedded log, `weir dev` is the only one.
    replicas: Vec<Server>,
    /// To the broker's nodes or, with the embedded log, from the callers.
    relays: Vec<Relay>,
    broker_server: DedicatedBroker,
    disk: Option<Disk>,
    tenant: Tenant,
    has_extra: bool,
}

impl FaultInjector {
    pub(super) async fn start(broker: Broker, size: &Size) -> Self {
        let (broker_server, tenant, relays) =
            DedicatedBroker::start(broker, size.kafka_nodes).await;
        let mut injector = Self {
            replicas: Vec::new(),
            relays,
            broker_server,
            disk: None,
            tenant,
            has_extra: false,
        };
        let project = Project::new(&injector.manifests());
        if broker == Broker::Embedded {
            injector.disk = Disk::mount((128 << 20) + size.messages * 1000).await;
            match &injector.disk {
                Some(disk) => symlink(&disk.path, project.path("data")).unwrap(),
                #[expect(clippy::explicit_write, reason = "a passing test swallows `eprintln!`")]
                None => writeln!(std::io::stderr(), "Skipped, for want of namespaces: a full disk")
                    .unwrap(),
            }
            let dev = Server::dev_in(&project).await;
            injector.relays.push(Relay::to(dev.address).await);
            injector.replicas.push(dev);
        } else {
            apply(&project).await;
            for _ in 0..2 {
                injector.replicas.push(Server::sidecar(&project, &[]).await);
            }
        }
        injector
    }

    /// Where callers reach each replica.
    pub(super) fn apis(&self) -> Vec<Api> {
        match self.broker_server {
            DedicatedBroker::Embedded => {
                self.relays.iter().map(|relay| Api::new(relay.address)).collect()
            }
            _ => self.replicas.iter().map(|replica| Api::new(replica.address)).collect(),
        }
    }

    /// The faults that can happen here.
    pub(super) fn faults(&self) -> Vec<Fault> {
        let mut faults = vec![
            Fault::KillSidecar,
            Fault::Rebalance,
            Fault::FreezeSidecar,
            Fault::CutConnections,
            Fault::StallConnections,
            Fault::Reconfigure,
        ];
        match self.broker_server {
            DedicatedBroker::Embedded => faults.extend(self.disk.as_ref().map(|_| Fault::FillDisk)),
            _ => faults.push(Fault::RestartBroker),
        }
        faults
    }

    /// Causes `fault`, and repairs it. One that has no length of its own lasts for `outage`.
    pub(super) async fn inject(&mut self, fault: Fault, outage: Duration, random: &mut Rng) {
        let target = self.replicas.last_mut().unwrap();
        match fault {
            Fault::KillSidecar => restart(target).await,
            Fault::Rebalance => {
                assert!(target.process.terminate().await.success());
                sleep(outage).await;
                restart(target).await;
            }
            Fault::FreezeSidecar => {
                let frozen = &mut random.choice(&mut self.replicas).unwrap().process;
                frozen.signal(Signal::SIGSTOP);
                sleep(outage).await;
                frozen.signal(Signal::SIGCONT);
            }
            Fault::RestartBroker => self.broker_server.restart(random).await,
            Fault::CutConnections => {
                let brief = Duration::from_millis(200);
                self.disturb(&[(Flow::Unanswered, brief), (Flow::Cut, outage)], random).await;
            }
            Fault::StallConnections => self.disturb(&[(Flow::Stalled, outage)], random).await,
            Fault::Reconfigure => self.reconfigure().await,
            Fault::FillDisk => {
                let disk = self.disk.as_ref().unwrap();
                disk.fill().await;
                // The log may have free pages left, which the load alone would be slow to use up.
                eventually("a write to fail", async || {
                    target.api.produce(FILLER, vec![0; 1 << 20]).await.status != 200
                })
                .await;
                sleep(outage).await;
                disk.free();
                restart(target).await;
            }
        }
    }

    /// What the replica that is never ended takes now. It fails if any has ended or panicked.
    pub(super) async fn footprint(&mut self) -> Footprint {
        self.replicas.iter_mut().for_each(assert_healthy);
        Footprint::of(&self.replicas[0]).await
    }

    /// Takes the relays from a random one on through `steps`, and opens them again.
    async fn disturb(&self, steps: &[(Flow, Duration)], random: &mut Rng) {
        let relays = &self.relays[random.usize(..self.relays.len())..];
        for (flow, length) in steps.iter().chain(&[(Flow::Open, Duration::ZERO)]) {
            for relay in relays {
                relay.set(*flow);
            }
            sleep(*length).await;
        }
    }

    async fn reconfigure(&mut self) {
        self.has_extra = !self.has_extra;
        let project = &self.replicas[0].project;
        project.write(&self.manifests());
        if !matches!(self.broker_server, DedicatedBroker::Embedded) {
            apply(project).await;
            for replica in &self.replicas {
                replica.render_again(&[]).await;
            }
        }
        for replica in &self.replicas {
            eventually("the new configuration to be served", async || {
                replica.api.get("/v1/topics").await.text.contains(EXTRA) == self.has_extra
            })
            .await;
        }
    }

    fn manifests(&self) -> String {
        let (lease, extra) = if self.has_extra {
            ("6s", format!("{{topic: {EXTRA}}}"))
        } else {
            ("5s", String::new())
        };
        let produce = format!("{{topic: {FILLER}}}, {extra}");
        let app = Load::subscription(&format!("ackTimeout: {lease}"), &produce);
        let topic = |name| self.tenant.topic(name, &self.broker_server.topic_spec());
        let mut resources = Vec::from(Load::TOPICS.map(topic));
        resources.extend([topic(EXTRA), self.tenant.topic(FILLER, "retention: 1s")]);
        resources.push(self.tenant.subscription("app", &app));
        self.tenant.manifests(&resources)
    }
}

async fn restart(replica: &mut Server) {
    assert_no_panic(replica);
    replica.restart().await;
}
