//! `GET /events/{topic}/{group}/{id}`.

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpSocket,
};
use weir_e2e::{Broker, Server, eventually};

use super::{assert_fails, manifests, poll, post, publish, read, serve};

on_logs!(
    groups_keep_their_own_positions,
    a_filter_runs_only_where_it_is_turned_on,
    busy_polling_is_refused_until_it_finds_something,
    an_answer_that_is_not_taken_comes_again,
);

async fn groups_keep_their_own_positions(broker: Broker) {
    let mut dev = serve(broker, "startFrom: Latest", "basePath: /mr/").await;
    let root = dev.api.clone();
    let api = root.beneath("/mr");
    assert_fails(&root.get("/events/orders/a/1").await, 404, 3001);
    publish(&api, "orders", "before").await;
    for group in ["a", "b"] {
        let empty = api.get(&format!("/events/orders/{group}/1/timeout=0")).await;
        assert_eq!(empty.expect(200), json!([]));
        let headers = ["content-type", "cache-control", "pragma", "expires"];
        assert_eq!(
            headers.map(|name| empty.header(name).unwrap()),
            ["application/json", "no-store, no-cache, must-revalidate", "no-cache", "0"]
        );
    }
    post(&api, "/events/orders", "text/plain", "{\"t\":21}\ntwo\nthree").await.expect(200);
    assert!(poll(&api, "orders", "a", "limit=-1").await.is_empty());
    assert_eq!(poll(&api, "orders", "a", "limit=1&timeout=100000").await, [r#"{"t":21}"#]);
    let other_id = api.get("/events/orders/a/2?limit=1&timeout=100000").await;
    assert_eq!(other_id.expect(200), json!(["two"]));
    assert_eq!(read(&api, "orders", "b", 3).await, [r#"{"t":21}"#, "two", "three"]);

    let waiting = poll(&api, "orders", "b", "timeout=100000&limit=many");
    assert_eq!(tokio::join!(waiting, root.produce("orders", &b"\xff"[..])).0, ["\u{fffd}"]);
    assert!(dev.process.terminate().await.success());
    dev.restart().await;
    assert_eq!(read(&api, "orders", "a", 2).await, ["three", "\u{fffd}"]);

    let unknown = assert_fails(&api.get("/events/absent/a/1").await, 404, 3001);
    assert_eq!(unknown, "No such topic exists.-[absent]");
    for (path, status) in
        [("written/a/1", 401), ("foreign/a/1", 401), ("orders", 404), ("orders/a", 404)]
    {
        assert_fails(&api.get(&format!("/events/{path}")).await, status, 5008);
    }
    assert_fails(&api.get(&format!("/events/orders/{}/1", "g".repeat(201))).await, 400, 5008);
}

async fn a_filter_runs_only_where_it_is_turned_on(broker: Broker) {
    let tenant = broker.tenant().await;
    let mut dev = Server::dev(&manifests(&tenant, "", &[], "")).await;
    let lines = ["text", r#"{"site":"rome"}"#, r#"{"site":"oslo"}"#];
    post(&dev.api, "/events/orders", "text/plain", lines.join("\n")).await.expect(200);
    let query = |filter: &str| {
        format!("timeout=100000&limit=1&filter={}", utf8_percent_encode(filter, NON_ALPHANUMERIC))
    };
    let in_oslo = query(r#"{"class":"Equals","field":"site","value":"oslo"}"#);
    assert_eq!(poll(&dev.api, "orders", "off", &in_oslo).await, lines[..1]);

    dev.reload(&manifests(&tenant, "", &[], "dmaap: {filters: true, transactionIds: true}")).await;
    let answer = dev.api.get(&format!("/events/orders/on/1?{in_oslo}")).await;
    assert!(answer.expect(200) == json!(lines[2..]) && answer.header("transactionid").is_some());
    publish(&dev.api, "orders", "next").await;
    assert_eq!(read(&dev.api, "orders", "on", 1).await, ["next"]);
    for bad in ["{", r#"{"class":"IsAging"}"#, r#"{"class":"RegEx","field":"a","value":"("}"#] {
        assert_fails(&dev.api.get(&format!("/events/orders/on/1?{}", query(bad))).await, 400, 5005);
    }
}

async fn busy_polling_is_refused_until_it_finds_something(broker: Broker) {
    let dev = serve(broker, "clients: {max: 1}", "dmaap: {maxEmptyPollsPerMinute: 1}").await;
    let idle = async |id| dev.api.get(&format!("/events/orders/g/{id}?limit=-1")).await;
    // Five minutes' worth are allowed, and a message starts the count again.
    for _ in 0..4 {
        idle(1).await.expect(200);
    }
    publish(&dev.api, "orders", "one").await;
    assert_eq!(poll(&dev.api, "orders", "g", "timeout=100000").await, ["one"]);
    for _ in 0..5 {
        idle(1).await.expect(200);
    }
    let refused = idle(1).await;
    assert!(assert_fails(&refused, 429, 5012).contains("long poll"));
    assert!(refused.header("retry-after").unwrap().parse::<u32>().unwrap() <= 61);
    idle(2).await.expect(200);
    let one_more = dev.api.get("/events/orders/another/1").await;
    assert!(assert_fails(&one_more, 429, 5012).contains("clients.max"));
}

async fn an_answer_that_is_not_taken_comes_again(broker: Broker) {
    let dev = serve(broker, "ackTimeout: 1h", "").await;
    // Each byte takes six in the answer, which is then more than any buffers on the way hold.
    let text = "\u{1}".repeat(1_000_000);
    publish(&dev.api, "orders", &text).await;
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(4096).unwrap();
    let mut stream = socket.connect(dev.address).await.unwrap();
    let request = "GET /events/orders/g/1?timeout=100000 HTTP/1.1\r\nHost: localhost\r\n\r\n";
    stream.write_all(request.as_bytes()).await.unwrap();
    let mut status = [0; 12];
    stream.read_exact(&mut status).await.unwrap();
    assert_eq!(&status, b"HTTP/1.1 200");
    drop(stream);

    let again = eventually("the message to come again", async || {
        poll(&dev.api, "orders", "g", "timeout=3000").await.pop()
    });
    assert!(again.await == text);
}
