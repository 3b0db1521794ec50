//! `POST /events/{topic}`.

use reqwest::{Body, Method};
use serde_json::{Value, json};
use weir_e2e::{Broker, Kafka, Response, Server, eventually, kafka::Security, wire::gzip};

use super::{assert_fails, call, manifests, post, publish, read, serve};
use crate::conformance::assert_drained;

on_logs!(each_format_is_split_and_keyed, a_bad_batch_publishes_nothing);

type TextsAndKeys<'a> = &'a [(&'a str, Value)];

async fn each_format_is_split_and_keyed(broker: Broker) {
    let dev = serve(broker, "", "dmaap: {transactionIds: true}").await;
    let (frames, keyed) = ("2.6.k1héllo\n 0. 2.ok\n", r#"{"cambria.partition":7,"n":1.10}"#);
    let pieces = futures::stream::iter(["[{\"a\":", "1}]"].map(Ok::<_, std::io::Error>));
    let cases: [(&str, Body, TextsAndKeys<'_>); 9] = [
        (
            "text/plain; charset=UTF-8",
            "a\r\n\nb\rc\n".into(),
            &["a", "", "b", "c"].map(|t| (t, json!("q"))),
        ),
        (
            "application/json",
            " { \"z\" : \"a b\", \"a\": 1 }\n".into(),
            &[(r#"{"z":"a b","a":1}"#, json!("q"))],
        ),
        (
            "Application/JSON;charset=utf-8",
            format!("[{keyed} ,\r\n {{}}\n]").into(),
            &[(keyed, json!("7")), ("{}", json!("q"))],
        ),
        ("application/json", "{} {}".into(), &[("{}", json!("q")), ("{}", json!("q"))]),
        ("application/json", "[]".into(), &[]),
        ("application/json", Body::wrap_stream(pieces), &[(r#"{"a":1}"#, json!("q"))]),
        ("application/cambria", frames.into(), &[("héllo", json!("k1")), ("ok", Value::Null)]),
        (
            "application/cambria-zip",
            gzip(frames.as_bytes()).into(),
            &[("héllo", json!("k1")), ("ok", Value::Null)],
        ),
        ("application/xml", "<a>\n</a>".into(), &[("<a>\n</a>", json!("q"))]),
    ];
    let mut expected = Vec::new();
    for (format, body, messages) in cases {
        let answer = post(&dev.api, "/events/orders?partitionKey=q", format, body).await;
        let (body, id) = (answer.expect(200), answer.header("transactionid").unwrap());
        assert!(
            body["count"] == messages.len() && body["serverTimeMs"].is_u64(),
            "{format}: {body}"
        );
        assert_eq!(body["transactionId"], format!("{id}::{}", messages.len()));
        let shape: String = id.chars().map(|c| if c.is_ascii_digit() { '0' } else { c }).collect();
        assert!(
            shape.starts_with("00-00-0000::00:00:00:000::000.0") && shape.ends_with('0'),
            "{id}"
        );
        expected.extend_from_slice(messages);
    }
    for path in
        ["/events/transaction/orders?Partitionkey=g", "/dmaap/v1/events/orders/?partitionKey=g"]
    {
        Response::of(dev.api.request(Method::POST, path)).await.expect(200);
        expected.push(("", json!("g")));
    }

    let (texts, keys): (Vec<_>, Vec<_>) = expected.into_iter().unzip();
    assert_eq!(read(&dev.api, "orders", "all", texts.len()).await, texts);
    let native = dev.api.receive("orders", texts.len()).await;
    assert_eq!(native.iter().map(|message| message["key"].clone()).collect::<Vec<_>>(), keys);
    assert_eq!(native[4]["json"], json!({"z": "a b", "a": 1}));
}

async fn a_bad_batch_publishes_nothing(broker: Broker) {
    let dev = serve(broker, "", "").await;
    let mut cut_short = gzip(b"0.2.ok");
    cut_short.pop();
    let cases: [(&str, Vec<u8>, u16, u16); 14] = [
        ("application/json", "ok".into(), 400, 5005),
        ("application/json", Vec::new(), 400, 5005),
        ("application/json", "[{}, {".into(), 400, 5007),
        ("application/json", "{} 1".into(), 400, 5007),
        ("application/json", "[{}] {}".into(), 400, 5007),
        ("application/cambria", "0.2.ok0.9.short".into(), 400, 5007),
        ("application/cambria", "0.2.ok0.2ok".into(), 400, 5007),
        ("application/cambria", format!("{0}.{0}.x", u64::MAX).into(), 400, 5007),
        ("application/cambria-zip", "0.2.ok".into(), 400, 5003),
        ("application/cambria-zip", cut_short, 400, 5003),
        ("application/cambria-zip", gzip(vec![b' '; 9 << 20]), 413, 5001),
        ("text/plain", [&b"ok\n"[..], &vec![b'x'; (1 << 20) + 1]].concat(), 413, 5004),
        ("text/plain", vec![b'\n'; 100_001], 413, 5001),
        ("application/octet-stream", vec![0; (1 << 20) + 1], 413, 5004),
    ];
    for (format, body, status, code) in cases {
        assert_fails(&post(&dev.api, "/events/orders", format, body).await, status, code);
    }
    assert_eq!(
        assert_fails(&dev.api.post("/events/orders", &json!([{}, "text"])).await, 400, 5007),
        "Error while publishing data to topic.:orders.Successfully published number of messages \
         :0.Expected { to start an object."
    );
    for (method, path, status, code) in [
        (Method::POST, "/events/absent", 404, 3001),
        (Method::POST, "/events/read", 401, 5009),
        (Method::POST, "/events/foreign", 401, 5009),
        (Method::PUT, "/events/orders", 405, 3003),
        (Method::POST, "/topics", 405, 3003),
        (Method::GET, "/events", 404, 3001),
        (Method::GET, "/elsewhere", 404, 3001),
    ] {
        assert_fails(&call(&dev.api, method, path).await, status, code);
    }
    assert_drained(&dev.api).await;

    let large = "x".repeat(1_000_000);
    let answer = post(&dev.api, "/events/written", "text/plain", large).await;
    assert!(
        answer.expect(200)["transactionId"].is_null() && answer.header("transactionid").is_none()
    );
}

#[tokio::test]
async fn a_publish_that_the_broker_does_not_confirm_is_no_success() {
    let mut kafka = Kafka::start().await;
    let tenant = kafka.tenant(Security::Plaintext);
    let small = tenant.topic("written", "kafka: {config: {max.message.bytes: 500}}");
    let manifests = manifests(&tenant, "", &[], "").replace(&tenant.topic("written", ""), &small);
    let dev = Server::dev(&manifests).await;
    let oversized = post(&dev.api, "/events/written", "text/plain", "x".repeat(600)).await;
    assert_fails(&oversized, 413, 5004);
    // The large one fills a batch of its own, so the first is stored without it.
    let mixed = format!("ok\n{}", "x".repeat(1 << 20));
    let partial = post(&dev.api, "/events/written", "text/plain", mixed).await;
    assert!(assert_fails(&partial, 500, 5007).contains("number of messages :1."));

    publish(&dev.api, "orders", "first").await;
    kafka.process.signal(nix::sys::signal::Signal::SIGSTOP);
    assert_fails(&post(&dev.api, "/events/orders", "text/plain", "unknown").await, 504, 5006);
    kafka.process.kill();
    let refused = eventually("the sidecar to notice that Kafka is gone", async || {
        let answer = post(&dev.api, "/events/written", "text/plain", "refused").await;
        (answer.status != 504).then_some(answer)
    });
    let (refused, polled) = tokio::join!(refused, dev.api.get("/events/orders/g/1?timeout=60000"));
    assert_fails(&refused, 503, 5002);
    assert_fails(&polled, 503, 3002);
    assert_eq!(polled.header("retry-after"), Some("1"));
}
