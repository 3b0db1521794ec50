//! Benchmarks producing to Kafka, and a sidecar's startup time and idle usage.

use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, Consumer};
use weir_e2e::{
    Kafka, Project, Server, Tenant,
    api::route,
    kafka::{Options, Security},
    process::Usage,
};

use crate::{
    baseline,
    load::{Load, Sample},
    report::{Report, spread},
};

const PARTITIONS: i32 = 3;
const MANY: usize = 100;
const STARTS: usize = 9;

/// A Kafka that is warmed up. Each service account has the grants of one benchmark.
pub(crate) struct Fixture {
    pub(crate) address: String,
    pub(crate) tenant: Tenant,
    project: Project,
    inspector: BaseConsumer,
    _kafka: Kafka,
}

impl Fixture {
    pub(crate) async fn start() -> Self {
        let kafka = Kafka::start_with(Options { full_speed: true, ..Options::default() }).await;
        let tenant = kafka.tenant(Security::ScramSha512);
        let mut resources = Vec::new();
        for name in ["single", "small", "large", "relay", "bare-relay"] {
            resources.push(tenant.topic(name, &format!("kafka: {{partitions: {PARTITIONS}}}")));
            let spec = format!("produce: [{{topic: {name}}}], consume: [{{topic: {name}}}]");
            resources.push(tenant.subscription(name, &spec));
        }
        resources
            .extend((0..MANY).map(|n| tenant.topic(&format!("n{n}"), "kafka: {partitions: 1}")));
        for count in [MANY / 10, MANY] {
            let entries: Vec<_> = (0..count).map(|n| format!("{{topic: n{n}}}")).collect();
            let spec = format!("produce: [{}]", entries.join(","));
            resources.push(tenant.subscription(&format!("of{count}"), &spec));
        }
        let project = Project::new(&tenant.manifests(&resources));
        project.run("apply", &[]).await.ok();
        let address = kafka.address(Security::ScramSha512).to_string();
        let inspector = baseline::kafka_settings(&address).create().unwrap();
        let fixture = Self { address, tenant, project, inspector, _kafka: kafka };
        // The JVM needs this long to compile its hot paths.
        let warm_up = Load { seconds: 20, ..Load::post(64) };
        fixture.post(&fixture.sidecar("single").await, "single", &warm_up).await;
        fixture
    }

    pub(crate) async fn sidecar(&self, account: &str) -> Server {
        Server::sidecar(&self.project, &["--service-account", account]).await
    }

    /// How many messages the Topic `topic` holds.
    #[expect(clippy::cast_precision_loss, reason = "far fewer than 2^52")]
    pub(crate) fn stored(&self, topic: &str, partitions: i32) -> f64 {
        let name = self.tenant.name(topic);
        let end =
            |at| self.inspector.fetch_watermarks(&name, at, Duration::from_secs(30)).unwrap().1;
        (0..partitions).map(end).sum::<i64>() as f64
    }

    pub(crate) fn backlog(&self, topic: &str) -> f64 {
        self.stored(topic, PARTITIONS)
    }

    pub(crate) async fn post(&self, sidecar: &Server, topic: &str, load: &Load) -> Sample {
        let action = if load.messages == Some(1) { "messages" } else { "batch" };
        let url = format!("{}{}", sidecar.api.url(), route(topic, action));
        load.checked(&url, sidecar.process.id(), async || self.backlog(topic)).await
    }
}

pub(crate) async fn produce(fixture: &Fixture, report: &mut Report) {
    for (work, load, kind, topic) in [
        ("One message a request, 64 connections", Load::post(64), "kafka", "single"),
        ("One message a request, 1 connection", Load::post(1), "kafka", "single"),
        ("Batches of 100, 16 connections", Load::batches(), "kafka-batches", "large"),
    ] {
        let sidecar = fixture.sidecar(topic).await;
        let bare = baseline::handler(kind, &fixture.address, &fixture.tenant.name(topic)).await;
        let weir = async || fixture.post(&sidecar, topic, &load).await;
        let bare = async || {
            load.checked(&bare.url, bare.process.id(), async || fixture.backlog(topic)).await
        };
        report.compare(work, ("Weir", weir), ("bare", bare)).await;
    }

    let (few, many) = (fixture.sidecar("single").await, fixture.sidecar("single").await);
    let few = ("64", async || fixture.post(&few, "single", &Load::post(64)).await);
    let many = ("640", async || fixture.post(&many, "single", &Load::post(640)).await);
    report.compare("Weir, by connections", few, many).await;

    let (few, many) = (fixture.sidecar("of10").await, fixture.sidecar("of100").await);
    let few = ("10", async || across(fixture, &few, MANY / 10).await);
    report
        .compare("Weir, by topics", few, ("100", async || across(fixture, &many, MANY).await))
        .await;

    start_and_idle(fixture, report).await;
}

/// Posts to `count` topics in turn.
async fn across(fixture: &Fixture, sidecar: &Server, count: usize) -> Sample {
    let topics = || (0..count).map(|n| format!("n{n}"));
    let load = Load::post(64).spread(topics().map(|topic| route(&topic, "messages")));
    let stored = async || topics().map(|topic| fixture.stored(&topic, 1)).sum();
    load.checked(sidecar.api.url(), sidecar.process.id(), stored).await
}

async fn start_and_idle(fixture: &Fixture, report: &mut Report) {
    let mut sidecar = fixture.sidecar("single").await;
    let (mut ready, mut served, mut idle, mut connected) = Default::default();
    let note = |list: &mut Vec<f64>, value| list.push(value);
    for _ in 0..STARTS {
        sidecar.process.kill();
        let began = Instant::now();
        sidecar.start_again();
        // More often than a test would ask, since the wait is what is measured.
        while sidecar.admin.status("/readyz").await != Some(200) {
            sidecar.process.assert_running();
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        note(&mut ready, began.elapsed().as_secs_f64() * 1e3);
        note(&mut idle, Usage::of(sidecar.process.id()).resident_megabytes);
        sidecar.api.produce("single", "{}").await.expect(200);
        note(&mut served, began.elapsed().as_secs_f64() * 1e3);
        note(&mut connected, Usage::of(sidecar.process.id()).resident_megabytes);
    }
    let own = Usage::of(sidecar.process.id()).own_megabytes;
    report.fact("From start to ready, ms", spread(ready, 0));
    report.fact("From start to the first confirmed message, ms", spread(served, 0));
    report.fact("Resident when ready, MB", spread(idle, 1));
    report.fact("Resident after one message, MB", spread(connected, 1));
    report.fact("Of that, not shared with other sidecars, MB", format!("{own:.1}"));
}
