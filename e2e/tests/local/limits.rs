//! Each limit follows its variable, is named in its error, and does not affect other callers.

use reqwest::Method;
use serde_json::json;
use weir_e2e::{
    Broker, Project, Server,
    broker::document,
    eventually, process,
    streams::{Events, Socket},
    weir,
    wire::{Wire, gzip},
};

use crate::problem::assert_problem;

const MESSAGES: &str = "/v1/topics/orders/messages";
const POST: &str = "POST /v1/topics/orders/messages";

/// `weir dev` with the Topics `orders` and `typed`, of which the second takes JSON only.
async fn serve(variables: &[(&str, &str)]) -> Server {
    let tenant = Broker::Embedded.tenant().await;
    let spec = "produce: [{topic: orders}, {topic: typed}], consume: [{topic: orders}]";
    let manifests = tenant.manifests(&[
        tenant.topic("orders", ""),
        tenant.topic("typed", "schema: {value: {jsonSchema: {items: {$ref: '#'}}}}"),
        document("Subscription", "app", &format!("serviceAccountName: app, {spec}")),
        document("Subscription", "other", "serviceAccountName: other, consume: [{topic: typed}]"),
    ]);
    Server::dev_in(&Project::new(&manifests).with_environment(variables)).await
}

#[tokio::test]
async fn a_body_is_bounded_as_declared_as_sent_and_as_decompressed() {
    let dev = serve(&[("WEIR_MAX_BODY_SIZE", "1Mi")]).await;
    let (limit, cause) = (1 << 20, "over 1 MiB; send less at a time, or raise --max-body-size");
    let zipped = dev.api.with_header("content-encoding", "gzip");
    dev.api.produce("orders", vec![0; limit]).await.expect(200);
    zipped.produce("orders", gzip(vec![0; limit])).await.expect(200);
    assert_problem(&zipped.produce("orders", gzip(vec![0; limit + 1])).await, 413, cause);

    for head in
        [&["Content-Length: 9000000000"][..], &["Content-Length: 1048577", "Expect: 100-continue"]]
    {
        assert_problem(&Wire::begin(dev.address, POST, head).await.response().await, 413, cause);
    }
    let mut chunked = Wire::begin(dev.address, POST, &["Transfer-Encoding: chunked"]).await;
    chunked.send(format!("{:x}\r\n{}\r\n", limit + 1, "x".repeat(limit + 1))).await;
    assert_problem(&chunked.response().await, 413, cause);

    // More than the kernel buffers, from a client that reads nothing until it has sent all.
    let mut stubborn = Wire::begin(dev.address, POST, &["Content-Length: 40000000"]).await;
    assert!(stubborn.send(vec![0; 40_000_000]).await);
    assert_problem(&stubborn.response().await, 413, cause);
}

#[tokio::test]
async fn heads_batches_and_json_are_bounded() {
    let dev = serve(&[
        ("WEIR_MAX_HEADER_SIZE", "8Ki"),
        ("WEIR_MAX_BATCH_MESSAGES", "3"),
        ("WEIR_MAX_NESTING", "8"),
        ("WEIR_MAX_JSON_VALUES", "10"),
    ])
    .await;
    let padded = async |bytes| {
        let header = format!("X-Pad: {}", "x".repeat(bytes));
        Wire::begin(dev.address, "GET /v1/topics", &[&header]).await.response().await.status
    };
    assert_eq!((padded(8000).await, padded(20_000).await), (200, 431));

    let batch = async |count, headers: usize| {
        let headers: serde_json::Value = (0..headers).map(|n| (n.to_string(), "v")).collect();
        let messages = vec![json!({"headers": headers}); count];
        dev.api.post("/v1/topics/orders/batch", &json!({"messages": messages})).await
    };
    batch(3, 3).await.expect(200);
    assert_problem(&batch(4, 0).await, 413, "--max-batch-messages");
    assert_problem(&batch(3, 4).await, 413, "10 headers");
    let ack = dev.api.post("/v1/topics/orders/ack", &json!({"receipts": vec!["r"; 4]})).await;
    assert_problem(&ack, 413, "--max-batch-messages");

    let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
    for (within, over) in
        [(nested(8), nested(9)), (json!(vec![0; 10]).to_string(), json!(vec![0; 11]).to_string())]
    {
        dev.api.produce("typed", within).await.expect(200);
        let refused = dev.api.produce("typed", over.clone()).await;
        assert_problem(&refused, 400, "over 8 levels deep or has over 10 values");
        dev.api
            .with_header("content-type", "application/json")
            .produce("orders", over)
            .await
            .expect(200);
    }
}

#[tokio::test]
async fn large_bodies_that_stall_leave_capacity_for_small_ones() {
    let variables = [
        ("WEIR_MAX_BODY_SIZE", "1Mi"),
        ("WEIR_MAX_TOTAL_BODY_SIZE", "2Mi"),
        ("WEIR_SEND_TIMEOUT", "10m"),
    ];
    let dev = serve(&variables).await;
    let mut stalled = Vec::new();
    for _ in 0..2 {
        let mut wire = Wire::begin(dev.address, POST, &["Content-Length: 900001"]).await;
        wire.send(vec![0; 900_000]).await;
        stalled.push(wire);
    }
    let refused = eventually("the budget to be used", async || {
        let head = ["Content-Length: 100000", "Expect: 100-continue"];
        Some(Wire::begin(dev.address, POST, &head).await.response().await)
            .filter(|r| r.status != 100)
    })
    .await;
    assert_problem(&refused, 429, "--max-total-body-size");
    dev.api.produce("orders", vec![0; 60_000]).await.expect(200);
    for mut wire in stalled {
        wire.send("!").await;
        wire.response().await.expect(200);
    }
    dev.api.produce("orders", vec![0; 1 << 20]).await.expect(200);
}

#[tokio::test]
async fn slow_and_silent_connections_are_closed_and_a_stream_is_not() {
    let dev = serve(&[("WEIR_SEND_TIMEOUT", "3s"), ("WEIR_IDLE_TIMEOUT", "3s")]).await;
    let mut stream = Events::open(&dev.api, MESSAGES).await;
    let mut slow = Wire::begin(dev.address, POST, &["Content-Length: 2"]).await;
    let http2 = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
    let whole = "GET /v1/topics HTTP/1.1\r\nHost: localhost\r\n\r\n";
    let closing = ["", "P", "GET / HTTP/1.1\r\nHost", http2, whole].map(async |start| {
        let mut wire = Wire::connect(dev.address).await;
        wire.send(start).await;
        wire.closed().await;
    });
    futures::future::join_all(closing).await;
    assert_problem(&slow.response().await, 400, "over 3s; send it sooner, or raise --send-timeout");
    Wire::begin(dev.address, POST, &["Content-Length: 0"]).await.response().await.expect(200);
    assert_eq!(stream.next().await.data["text"], "");
}

#[tokio::test]
async fn a_caller_who_stops_reading_is_cut_off() {
    let dev = serve(&[("WEIR_IDLE_TIMEOUT", "3s")]).await;
    // As base64 it is more than the kernel buffers.
    dev.api.produce("orders", vec![0xff; 8_000_000]).await.expect(200);
    let mut deaf = Wire::begin(dev.address, &format!("GET {MESSAGES}?wait=30s"), &[]).await;
    eventually("the connection to be reset", async || !deaf.send("\r\n").await).await;
}

#[tokio::test]
async fn a_connection_too_many_is_told_so() {
    let dev = serve(&[("WEIR_MAX_CONNECTIONS", "2")]).await;
    let list = async || Wire::begin(dev.address, "GET /v1/topics", &[]).await;
    let mut open = [list().await, list().await];
    let mut third = list().await;
    let refusal = third.response().await.expect(429);
    assert!(refusal["detail"].as_str().unwrap().contains("--max-connections"), "{refusal}");
    third.closed().await;
    for wire in &mut open {
        wire.response().await.expect(200);
    }
    drop(open);
    eventually("a place", async || list().await.response().await.status == 200).await;
}

#[tokio::test]
async fn one_subscription_cannot_take_every_stream() {
    let dev = serve(&[("WEIR_MAX_STREAMS", "4")]).await;
    let stream = async |path| {
        let request = dev.api.request(Method::GET, path).header("accept", "text/event-stream");
        request.send().await.unwrap()
    };
    let socket = Socket::open(&dev.api, MESSAGES).await;
    let _events = [Events::open(&dev.api, MESSAGES).await, Events::open(&dev.api, MESSAGES).await];
    let refused = dev.api.with_header("accept", "text/event-stream").get(MESSAGES).await;
    assert_problem(&refused, 429, "--max-streams");
    let other = stream("/v1/topics/typed/messages").await;
    assert_eq!(other.status(), 200);
    drop((socket, other));
    eventually("a place", async || stream(MESSAGES).await.status() == 200).await;
}

#[tokio::test]
async fn one_subscription_cannot_take_every_replay_nor_wait_without_end() {
    let dev = serve(&[("WEIR_MAX_REPLAYS", "4"), ("WEIR_MAX_WAITING_POLLS", "1")]).await;
    let replay = |topic| format!("/v1/topics/{topic}/messages?since=1h&wait=0s");
    dev.api.produce("orders", "old").await.expect(200);
    let mut replays = Vec::new();
    for _ in 0..3 {
        let mut events = Events::open(&dev.api, &replay("orders")).await;
        assert_eq!(events.next().await.data["text"], "old");
        replays.push(events);
    }
    assert_problem(&dev.api.get(&replay("orders")).await, 429, "--max-replays");
    dev.api.get(&replay("typed")).await.expect(200);
    replays.pop();
    eventually("a place", async || dev.api.get(&replay("orders")).await.status == 200).await;

    let polls = [(); 2].map(|()| Box::pin(dev.api.get("/v1/topics/typed/messages?wait=5m")));
    let (refused, _, mut waiting) = futures::future::select_all(polls).await;
    assert_problem(&refused, 429, "--max-waiting-polls");
    dev.api.produce("typed", "1").await.expect(200);
    assert_eq!(waiting.remove(0).await.expect(200)["messages"][0]["json"], 1);
}

#[tokio::test]
async fn files_and_their_aliases_are_bounded() {
    let topic = document("Topic", "a", "brokerRef: {name: main}")
        .replace("{name: a}", "{name: a, labels: &same {a: b, c: d}, annotations: *same}");
    let check = async |flag, text: &str| weir(&["check", "-f", "-", flag], text).await;
    check("--max-manifest-size=1Ki", &topic).await.ok();
    check("--max-manifest-size=100", &topic).await.exited(1).says("over 100 B; split it, or raise");
    check("--max-alias-values=3", &topic).await.exited(1).says("raise --max-alias-values");
    weir(&["check", "-f", "/dev/zero", "--max-manifest-size=1Mi"], "")
        .await
        .exited(1)
        .says("1 MiB");
    // Few aliases, each for much text.
    let wide = format!("a: &a {}\nb: [{}]", "x".repeat(100_000), "*a,".repeat(40_000));
    check("--strict", &wide).await.exited(1).says("too large");
}

#[tokio::test]
async fn a_limit_that_cannot_work_is_refused_at_the_start() {
    for (flag, cause) in [
        ("--max-body-size=lots", "such as 512Ki"),
        ("--max-header-size=1Ki", "give 8 KiB to 1 MiB"),
        ("--max-streams=0", "give 1 to"),
        ("--send-timeout=30", "is not a duration"),
    ] {
        let mut sidecar = process::command(process::binary("weir-sidecar"));
        sidecar.args(["--config=absent", flag]);
        process::run(sidecar, "").await.exited(2).says(cause);
    }
}
