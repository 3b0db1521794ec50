//! One message a request, through `weir-sidecar` to Kafka: `e2e/run bench produce`.
#![expect(clippy::unwrap_used, reason = "a panic is how a benchmark fails")]

use std::{fs, str::FromStr};

use weir_e2e::{
    Kafka, Project, Server,
    kafka::{Options, Security, Tool},
    process,
};

const RUNS: usize = 3;
const SCRIPT: &str = r#"
wrk.method = "POST"
wrk.headers["Content-Type"] = "application/json"
wrk.body = '{"filler":"' .. string.rep("x", 1011) .. '"}'
function done(all, latency)
  local errors = all.errors
  io.write(string.format("requests: %d\nmicros: %d\nmedian: %d\np99: %d\nfailed: %d\n",
    all.requests, all.duration, latency:percentile(50), latency:percentile(99),
    errors.connect + errors.read + errors.write + errors.status + errors.timeout))
end
"#;

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let kafka = Kafka::start_with(Options { full_speed: true, ..Options::default() }).await;
    let tenant = kafka.tenant(Security::ScramSha512);
    let project = Project::new(&tenant.manifests(&[
        tenant.topic("orders", "kafka: {partitions: 3}"),
        tenant.subscription("app", "produce: [{topic: orders}]"),
    ]));
    project.run("apply", &[]).await.ok();
    project.write_file("post.lua", SCRIPT);
    let sidecar = Server::sidecar(&project, &[]).await;
    let status = || fs::read_to_string(format!("/proc/{}/status", sidecar.process.id())).unwrap();
    let megabytes = |name| field::<f64>(&status(), name) * 1024.0 / 1e6;
    sidecar.api.produce("orders", "{}").await.expect(200);
    println!("Resident memory after one message: {:.1} MB\n", megabytes("VmRSS"));

    // The JVM needs this long to compile its hot paths.
    let mut counted: f64 = field(&wrk(&sidecar, 64, 20).await, "requests");
    println!("| Connections | Requests a second | Median | 99th percentile | Peak memory |");
    println!("|---|---|---|---|---|");
    for connections in [64, 1].into_iter().flat_map(|connections| [connections; RUNS]) {
        let printed = wrk(&sidecar, connections, 5).await;
        let [requests, micros, median, p99] =
            ["requests", "micros", "median", "p99"].map(|name| field::<f64>(&printed, name));
        let (rate, peak) = (requests / micros * 1e6, megabytes("VmHWM"));
        let (median, p99) = (median / 1000.0, p99 / 1000.0);
        println!("| {connections} | {rate:.0} | {median:.2} ms | {p99:.2} ms | {peak:.1} MB |");
        counted += requests;
    }

    let ends = kafka.tool(Tool::Offsets, &format!("--topic {}", tenant.name("orders"))).await;
    let stored: f64 =
        ends.lines().map(|end| end.rsplit(':').next().unwrap().parse::<f64>().unwrap()).sum();
    assert!(stored >= counted, "{counted} messages were confirmed, and Kafka has {stored}");
}

async fn wrk(sidecar: &Server, connections: usize, seconds: usize) -> String {
    let mut wrk = process::command("wrk");
    wrk.args([
        format!("-c{connections}"),
        format!("-d{seconds}s"),
        "-t1".into(),
        "--timeout=10s".into(),
    ]);
    wrk.arg("-s").arg(sidecar.project.path("post.lua"));
    wrk.arg(format!("{}/v1/topics/orders/messages", sidecar.api.url()));
    let printed = process::run(wrk, "").await.ok();
    assert_eq!(field::<u64>(&printed, "failed"), 0, "{printed}");
    printed
}

/// The first word after `name:` at the start of a line.
fn field<T: FromStr>(text: &str, name: &str) -> T {
    let rest = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    rest.and_then(|rest| rest.split_whitespace().next()?.parse().ok()).unwrap()
}
