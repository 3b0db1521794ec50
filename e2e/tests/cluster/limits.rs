//! A sidecar with 128 MB and the default limits survives every kind of overload, and serves other
//! callers meanwhile.

use std::net::SocketAddr;

use futures::future::join_all;
use reqwest::Method;
use serde_json::json;
use weir_e2e::{
    Api, Response,
    api::route,
    broker::document,
    cluster::{App, Cluster, Namespace, Pod},
    eventually,
    wire::{Wire, gzip},
};

use crate::managed;

const POST: &str = "POST /v1/topics/orders/messages";
const MIB: usize = 1 << 20;

/// A pod whose exposed port gets the excesses, while its application keeps calling its own.
struct Target {
    pod: Pod,
    address: SocketAddr,
    api: Api,
}

impl Target {
    async fn start(cluster: &Cluster, shop: &Namespace) -> Self {
        let grants = "produce: [{topic: orders}, {topic: typed}], \
                      consume: [{topic: quiet}, {topic: typed}]";
        let endpoint = "podSelector: {matchLabels: {app: app}}, exposure: Cluster, \
                        subscriptions: [app], anonymous: app";
        let manifests = [
            managed(cluster.kafka().await),
            shop.topic("orders", ""),
            shop.topic("quiet", ""),
            shop.topic("typed", "schema: {value: {jsonSchema: {type: integer}}}"),
            Namespace::subscription("app", grants),
            document("ApiEndpoint", "shop", endpoint),
        ];
        shop.apply(&manifests.concat()).await;
        shop.ready("subscriptions/app").await;
        let mut app = App::new("app");
        app.template["metadata"]["annotations"] = json!({
            "weir.dev/sidecar-memory-limit": "128M",
            // It has the most to do, but must leave the pods of other tests some time.
            "weir.dev/sidecar-cpu-request": "200m",
            // So that nothing below ends by itself on a slow machine.
            "weir.dev/sidecar-send-timeout": "10m",
        });
        let pod = app.start(shop).await;
        let sidecar = &pod.object["spec"]["initContainers"][0];
        assert_eq!(sidecar["resources"]["limits"]["memory"], "128M");
        let variable = json!({"name": "WEIR_SEND_TIMEOUT", "value": "10m"});
        assert!(sidecar["env"].as_array().unwrap().contains(&variable));
        let address = format!("{}:7421", pod.object["status"]["podIP"].as_str().unwrap());
        let address = address.parse().unwrap();
        let api = Api::new(address);
        eventually("the endpoint", async || api.status("/v1/topics").await == Some(200)).await;
        pod.produce_gets("orders", 200).await;
        Self { pod, address, api }
    }

    async fn assert_serves(&self, during: &str) {
        let response = self.pod.api.produce("orders", "ordinary").await;
        assert_eq!(response.status, 200, "during {during}: {response:?}");
        let status = self.pod.sidecar_status().await;
        assert_eq!(status["restartCount"], 0, "during {during}: {status}");
    }

    /// Sends `body` many times at once. Each gets `status` or is told to slow down, and not all that.
    async fn flood(&self, what: &str, api: &Api, path: &str, body: impl AsRef<[u8]>, status: u16) {
        let send = || Response::of(api.request(Method::POST, path).body(body.as_ref().to_vec()));
        let (answers, ()) =
            tokio::join!(join_all((0..24).map(|_| send())), self.assert_serves(what));
        for answer in answers {
            assert!([status, 429].contains(&answer.status), "{what}: {answer:?}");
        }
        assert_eq!(send().await.status, status, "{what}");
    }

    /// Opens `count` connections, each with one request that the sidecar has not finished.
    async fn open(&self, count: usize, request: &str, headers: &[&str], body: &[u8]) -> Vec<Wire> {
        let mut wires = Vec::new();
        for _ in 0..count {
            let mut wire = Wire::begin(self.address, request, headers).await;
            wire.send(body).await;
            wires.push(wire);
        }
        wires
    }

    async fn await_refusal(&self, request: &str, headers: &[&str], flag: &str) {
        eventually(&format!("a refusal that names {flag}"), async || {
            let response = Wire::begin(self.address, request, headers).await.response().await;
            if response.text.contains(flag) { Ok(()) } else { Err(response) }
        })
        .await;
        self.assert_serves(flag).await;
    }

    async fn await_capacity(&self) {
        eventually("the connections to close", async || {
            let metrics = self.pod.admin.get("/metrics").await.text;
            let open = metrics.lines().find_map(|line| line.strip_prefix("weir_http_connections "));
            let open: usize = open.unwrap().parse().unwrap();
            if open < 100 { Ok(()) } else { Err(open) }
        })
        .await;
    }
}

#[tokio::test]
async fn a_sidecar_with_128_mb_refuses_every_excess_and_serves_others() {
    let cluster = Cluster::shared().await;
    let shop = cluster.namespace().await;
    let target = Target::start(&cluster, &shop).await;
    bodies(&target).await;
    connections(&target).await;
    target.assert_serves("the end").await;
}

async fn bodies(target: &Target) {
    let (api, one, batch) = (&target.api, route("orders", "messages"), route("orders", "batch"));
    let (zipped, typed) = (api.with_header("content-encoding", "gzip"), route("typed", "messages"));
    let list =
        |item: &str, count: usize| format!("[{}{item}]", format!("{item},").repeat(count - 1));
    let messages = |item, count| format!(r#"{{"messages": {}}}"#, list(item, count));
    let headers: serde_json::Value = (0..1000).map(|n| (n.to_string(), "")).collect();
    let headers = json!({"headers": headers}).to_string();

    target.flood("large bodies", api, &one, vec![0; 9 * MIB], 413).await;
    target.flood("gzip bombs", &zipped, &one, gzip(vec![0; MIB]).repeat(1000), 413).await;
    target.flood("wide JSON", api, &typed, list(r#"{"":0}"#, 1_000_000), 400).await;
    target.flood("JSON at its limit", api, &typed, list(r#"{"":0}"#, 50_000), 400).await;
    target.flood("deep JSON", api, &typed, "[".repeat(MIB), 400).await;
    target.flood("long batches", api, &batch, messages("{}", 200_000), 413).await;
    target.flood("full batches", api, &batch, messages("{}", 10_000), 200).await;
    target.flood("many headers", api, &batch, messages(&headers, 120), 413).await;

    let length = format!("Content-Length: {}", 8 * MIB);
    let stalled = target.open(24, POST, &[&length], &vec![0; 8 * MIB - 1]).await;
    target.await_refusal(POST, &[&length, "Expect: 100-continue"], "--max-total-body-size").await;
    drop(stalled);
}

async fn connections(target: &Target) {
    let read = "GET /v1/topics/quiet/messages?wait=";
    let polls = target.open(2060, &format!("{read}5m"), &[], b"").await;
    target.await_refusal(&format!("{read}0s"), &[], "--max-waiting-polls").await;
    drop(polls);
    target.await_capacity().await;

    let (stream, events) = ("GET /v1/topics/typed/messages", ["Accept: text/event-stream"]);
    let streams = target.open(1600, stream, &events, b"").await;
    target.await_refusal(stream, &events, "--max-streams").await;
    drop(streams);
    target.await_capacity().await;

    let idle = target.open(4100, "GET /v1/topics", &[], b"").await;
    target.await_refusal("GET /v1/topics", &[], "--max-connections").await;
    drop(idle);
}
