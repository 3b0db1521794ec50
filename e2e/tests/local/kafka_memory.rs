//! Compressed backlogs must not take a sidecar past the 128 MB that the chart gives it.

use std::time::Duration;

use futures::future::join_all;
use tokio::sync::{Mutex, MutexGuard, OnceCell};
use weir_e2e::{Api, Kafka, Project, Server, eventually, kafka::Security, process::Usage, within};

const MESSAGE_BYTES: usize = 10_000;
const RELEASE_CODE_MEGABYTES: f64 = 22.0;

/// Hundreds of connections at once would keep the shared Kafka from answering other tests in time.
static KAFKA: OnceCell<Kafka> = OnceCell::const_new();
/// For the same reason, these tests run one at a time.
static RUNNING: Mutex<()> = Mutex::const_new(());

struct Fixture {
    kafka: &'static Kafka,
    topic: String,
    sidecar: Server,
    _running: MutexGuard<'static, ()>,
}

impl Fixture {
    async fn start() -> Self {
        let running = RUNNING.lock().await;
        let kafka = KAFKA.get_or_init(Kafka::start).await;
        let tenant = kafka.tenant(Security::Plaintext);
        let app = "consume: [{topic: orders, ackTimeout: 1h, clients: {max: 100}}]";
        let resources = [tenant.topic("orders", ""), tenant.subscription("app", app)];
        let project = Project::new(&tenant.manifests(&resources));
        project.run("apply", &[]).await.ok();
        Self {
            kafka,
            topic: tenant.name("orders"),
            sidecar: Server::sidecar(&project, &[]).await,
            _running: running,
        }
    }

    /// Publishes messages that zstd shrinks to about a 25th.
    async fn write(&self, count: usize) {
        let mut random = fastrand::Rng::with_seed(1);
        let bodies = (0..count).map(|_| {
            let noise: String = (0..MESSAGE_BYTES / 20).map(|_| random.alphanumeric()).collect();
            noise.repeat(20)
        });
        self.kafka.write((&self.topic, 0), "zstd", bodies).await;
    }

    fn clients(&self, count: usize) -> Vec<Api> {
        let client = |n| self.sidecar.api.with_header("weir-client-id", &format!("c{n}"));
        (0..count).map(client).collect()
    }

    fn assert_within_its_limit(&self) {
        let usage = Usage::of(self.sidecar.process.id());
        // The code of a debug build is several times that of a release, so it is counted as that.
        let data = usage.peak_megabytes - (usage.resident_megabytes - usage.own_megabytes);
        println!("the sidecar took {data:.0} MB beside its code");
        assert!(data + RELEASE_CODE_MEGABYTES < 128.0, "{data} MB beside its code");
    }
}

/// Takes the messages at `offsets`, which must come in order.
async fn consume(api: &Api, mut offsets: std::ops::Range<u64>) {
    within(Duration::from_mins(4), "the backlog", async || {
        let max = offsets.clone().count().min(20);
        let response = api.get(&format!("/v1/topics/orders/messages?max={max}&wait=5s")).await;
        // So many connections at once can keep a small broker from answering in time.
        if response.status != 503 {
            let polled = response.expect(200)["messages"].as_array().unwrap().clone();
            for message in &polled {
                assert_eq!(message["metadata"]["offset"].as_u64(), offsets.next());
            }
            api.ack("orders", &polled).await.expect(204);
        }
        if offsets.is_empty() { Ok(()) } else { Err(offsets.start) }
    })
    .await;
}

#[tokio::test]
async fn a_hundred_consumers_read_compressed_backlogs() {
    let fixture = Fixture::start().await;
    fixture.write(6000).await;
    let clients = fixture.clients(100);
    let (all, first) = (consume(&clients[0], 0..6000), |api| consume(api, 0..40));
    tokio::join!(all, join_all(clients[1..].iter().map(first)));
    fixture.assert_within_its_limit();
}

/// Together the backlogs are 150 MB after decompression, which is more than the limit.
#[tokio::test]
async fn a_hundred_consumers_drain_compressed_backlogs() {
    let fixture = Fixture::start().await;
    fixture.write(150).await;
    join_all(fixture.clients(100).iter().map(|api| consume(api, 0..150))).await;
    fixture.assert_within_its_limit();
}

#[tokio::test]
async fn a_compressed_burst_reaches_a_hundred_waiting_consumers() {
    let fixture = Fixture::start().await;
    let clients = fixture.clients(100);
    fixture.write(1).await;
    join_all(clients.iter().map(|api| consume(api, 0..1))).await;
    fixture.write(1).await;
    join_all(clients.iter().map(|api| consume(api, 1..2))).await;
    tokio::join!(fixture.write(3000), join_all(clients.iter().map(|api| consume(api, 2..40))));
    fixture.assert_within_its_limit();
}

#[tokio::test]
async fn many_replays_read_a_compressed_backlog() {
    let fixture = Fixture::start().await;
    fixture.write(6000).await;
    // So many connections at once can keep a small broker from answering in time.
    let page = || {
        eventually("a page", async || {
            let response =
                fixture.sidecar.api.get("/v1/topics/orders/messages?cursor=0:0&max=5").await;
            if response.status == 503 { Err(response) } else { Ok(response) }
        })
    };
    for response in join_all((0..10).map(|_| page())).await {
        assert_eq!(response.expect(200)["messages"][0]["id"], "0-0");
    }
    fixture.assert_within_its_limit();
}
