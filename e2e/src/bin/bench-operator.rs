//! How the operator copes with many resources: `e2e/run bench operator`.
//!
//! For each size it starts a new Kafka and new operator pods, and applies Topics and Subscriptions
//! with `kubectl`. Each Subscription produces to two Topics and consumes three.
#![expect(clippy::unwrap_used, reason = "a panic is how a benchmark fails")]

use std::time::{Duration, Instant, SystemTime};

use serde_json::{Value, json};
use weir_e2e::{
    broker::document,
    cluster::{App, Cluster, HOME, Namespace, audit, kubectl},
    eventually,
    kafka::{Options, Security},
    process::Usage,
};

const SIZES: [usize; 2] = [100, 1000];
const TOPICS_PER_SUBSCRIPTION: usize = 5;
const GRANTS: usize = 9;

#[tokio::main(flavor = "current_thread")]
async fn main() {
    println!(
        "| Topics | Subscriptions | Apply | Then until all are Ready | Writes | Leader's CPU | Leader's peak memory | A new grant, median | Slowest |"
    );
    println!("|---|---|---|---|---|---|---|---|---|");
    for topics in SIZES {
        measure(topics).await;
    }
}

async fn measure(topics: usize) {
    let values = format!("operator.driftInterval=2m,operator.podLabels.size=of-{topics}");
    let cluster = Cluster::exclusive(&values).await;
    let kafka = Cluster::own_kafka(Options { full_speed: true, ..Options::default() }).await;
    let namespace = cluster.namespace().await;
    namespace.loopback(&kafka.manifests(Security::ScramSha512), "").await;
    let pod = App::new("app").start(&namespace).await;
    pod.produce_gets("orders", 200).await;
    let leader = leader_process(&cluster).await;
    let (cpu, writes) = (Usage::of(leader).cpu_seconds, audit::writes(&namespace.name).len());

    let started = Instant::now();
    let apply = format!("apply --server-side --namespace {} -f -", namespace.name);
    kubectl(&apply, &manifests(topics)).await.ok();
    let (apply, applied) = (started.elapsed(), SystemTime::now());
    // Listing everything is costly, so the end is read from the API server's log afterwards.
    eventually("all to be ready", async || {
        tokio::time::sleep(Duration::from_secs(2)).await;
        namespace.unready("subscriptions").await == 0 && namespace.unready("topics").await == 0
    })
    .await;
    let cpu = Usage::of(leader).cpu_seconds - cpu;
    let writes = audit::writes(&namespace.name).split_off(writes);
    let last = writes.iter().map(|write| write.ended).max().unwrap();
    let ready = last.duration_since(applied).unwrap_or_default();

    let mut produce = vec![json!({"topic": "orders"})];
    let mut grants = Vec::new();
    for topic in (0..GRANTS).map(|number| format!("topic-{number}")) {
        produce.push(json!({"topic": topic}));
        let started = Instant::now();
        namespace.patch("subscriptions/app", json!({"spec": {"produce": produce}})).await;
        pod.produce_gets(&topic, 200).await;
        grants.push(started.elapsed());
        namespace.ready("subscriptions/app").await;
    }
    grants.sort();

    println!(
        "| {topics} | {} | {apply:.1?} | {ready:.1?} | {} | {cpu:.1} s | {:.0} MB | {:.0?} | {:.0?} |",
        topics / TOPICS_PER_SUBSCRIPTION,
        writes.len(),
        Usage::of(leader).peak_megabytes,
        grants[GRANTS / 2],
        grants[GRANTS - 1],
    );
    namespace.delete("").await;
    namespace.gone("").await;
}

fn manifests(topics: usize) -> String {
    let spec = "brokerRef: {name: main}, retention: 7d";
    let mut manifests: String =
        (0..topics).map(|number| document("Topic", &format!("topic-{number}"), spec)).collect();
    for first in (0..topics).step_by(TOPICS_PER_SUBSCRIPTION) {
        let numbers = first..first + TOPICS_PER_SUBSCRIPTION;
        let entries: Vec<_> = numbers.map(|n| json!({"topic": format!("topic-{n}")})).collect();
        let spec = format!("produce: {}, consume: {}", json!(entries[..2]), json!(entries[2..]));
        manifests += &Namespace::subscription(&format!("client-{first}"), &spec);
    }
    manifests
}

/// The id of the leading operator's process.
async fn leader_process(cluster: &Cluster) -> u32 {
    let name = cluster.leader().await.unwrap();
    let pod: Value =
        cluster.kube.get(&format!("/api/v1/namespaces/{HOME}/pods/{name}")).await.unwrap();
    let id = pod["status"]["containerStatuses"][0]["containerID"].as_str().unwrap();
    let task = "/run/containerd/io.containerd.runtime.v2.task/k8s.io";
    let file = format!("{task}/{}/init.pid", id.trim_start_matches("containerd://"));
    std::fs::read_to_string(file).unwrap().parse().unwrap()
}
