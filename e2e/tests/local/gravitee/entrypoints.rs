//! HTTP POST, HTTP GET, SSE and WebSocket: their forms, settings and levels of QoS.

use futures::SinkExt;
use nix::sys::signal::Signal;
use reqwest::Method;
use serde_json::{Value, json};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use tokio_tungstenite::tungstenite::Message;
use weir_crds::Capability;
use weir_e2e::{Api, Broker, Project, Server, eventually, scratch};

use super::{
    assert_failure, both_ways, contents, endpoint, events, items, next_event, next_frame, post,
    publish, read, socket, take, topics,
};
use crate::gateway::assert_has;

on_every_broker!(
    a_page_comes_as_json_xml_or_text,
    streams_carry_any_payload_and_say_why_they_end,
    each_entrypoint_takes_the_levels_of_its_row,
);

/// The first page of one item, in the form that `accept` asks for.
async fn page(api: &Api, accept: &str) -> (String, String) {
    eventually("an item", async || {
        let page = api.with_header("accept", accept).get("/rich?limit=1").await;
        let content_type = page.header("content-type").unwrap().to_owned();
        page.text.contains("content").then_some((content_type, page.text))
    })
    .await
}

async fn a_page_comes_as_json_xml_or_text(broker: Broker) {
    let t = broker.tenant().await;
    let rich = json!({
        "httpGet": {"headersInPayload": true, "metadataInPayload": true},
        "httpPost": {"requestHeadersToMessage": true},
    });
    let bare = json!({"httpGet": {"messagesLimitCount": 2}});
    let dev = Server::dev(
        &(topics(&t, "", &[("orders", "qos: Auto")])
            + &endpoint(&t, "rich", &rich, &json!({"routes": both_ways("/rich", "orders")}))
            + &endpoint(&t, "bare", &bare, &json!({"routes": both_ways("/bare", "orders")}))),
    )
    .await;
    let api = dev.api.with_header("x-shop", "a<b").with_header("authorization", "Basic c2VjcmV0");
    let topic = t.name("orders");

    assert_eq!(api.get("/bare?limit=7").await.expect(200), json!({"items": []}));
    for body in [r#"{"n": 1}"#, "2", "3"] {
        publish(&api, "/bare", body).await;
    }
    let mut all = Vec::new();
    eventually("three items", async || {
        let page = api.get("/bare?limit=9").await.expect(200);
        assert!(items(&page).len() <= 2 && page.get("pagination").is_none(), "{page}");
        all.extend_from_slice(items(&page));
        all.len() == 3
    })
    .await;
    assert_eq!(all[0], json!({"content": r#"{"n": 1}"#}));
    publish(&api, "/bare", "plain").await;
    assert_eq!(take(&api, "/rich", 1).await[0]["headers"], json!({}));

    let posted = post(&api, "/rich", "json").await;
    let item = &take(&api, "/rich", 1).await[0];
    assert_eq!(
        (&item["headers"]["x-shop"], &item["metadata"]["topic"]),
        (&json!(["a<b"]), &json!(topic))
    );
    let id = "x-gravitee-request-id";
    assert_eq!(item["headers"][id][0].as_str(), posted.header(id));
    assert!(item["headers"]["host"].is_array() && item["headers"]["authorization"].is_null());
    assert_eq!(item["metadata"]["offset"].is_number(), broker.declared().can(Capability::Replay));

    publish(&api, "/rich", "<a>]]>\u{1}").await;
    let (content_type, xml) = page(&api, "text/plain;q=0.5, application/xml").await;
    assert_eq!(content_type, "application/xml");
    let start =
        "<response><items><item><content><![CDATA[<a>]]]]><![CDATA[>\u{fffd}]]></content><headers>";
    let end = "</metadata></item></items></response>";
    assert!(xml.starts_with(start) && xml.ends_with(end), "{xml}");
    assert_has(&xml, &["<x-shop>a&lt;b</x-shop>", &format!("<topic>{topic}</topic>")]);

    publish(&api, "/rich", "words").await;
    let (content_type, text) = page(&api, "text/plain").await;
    assert!(
        content_type == "text/plain" && text.starts_with("items\nitem\ncontent: words\nheaders: {")
    );
    assert_has(&text, &["x-shop=[a<b]", "}\nmetadata: {", &format!("topic={topic}")]);

    let (mut stream, mut answer) = (TcpStream::connect(dev.address).await.unwrap(), String::new());
    stream.write_all(b"GET /bare HTTP/1.0\r\nHost: localhost\r\n\r\n").await.unwrap();
    stream.read_to_string(&mut answer).await.unwrap();
    assert!(answer.contains("text/plain") && answer.ends_with("\r\n\r\nitems\n"), "{answer}");
    let refused = api.with_header("accept", "image/png").get("/bare").await;
    assert_eq!((refused.status, &*refused.text), (400, "Unsupported accept header: [image/png]"));
    assert_failure(&api.get("/bare?limit=many").await, 400, "limit");
    assert_failure(
        &post(&api.with_header("content-encoding", "br"), "/bare", "x").await,
        400,
        "Content-Encoding",
    );
}

async fn streams_carry_any_payload_and_say_why_they_end(broker: Broker) {
    let t = broker.tenant().await;
    let settings = json!({
        "sse": {"heartbeatInterval": "2s", "headersAsComment": true, "metadataAsComment": true},
        "httpPost": {"requestHeadersToMessage": true},
    });
    let routes = [both_ways("/events", "events"), both_ways("/frames", "frames")].concat();
    let one_way = |name, websocket: Value, routes: &[Value]| {
        let settings = json!({"entrypoints": ["WebSocket"], "websocket": websocket});
        endpoint(&t, name, &settings, &json!({"routes": routes}))
    };
    let endpoints = endpoint(&t, "shop", &settings, &json!({"routes": routes}))
        + &one_way("in", json!({"subscriber": false}), &both_ways("/in", "events"))
        + &one_way("only", json!({}), &both_ways("/only", "events")[..1])
        + &one_way("out", json!({"publisher": false}), &both_ways("/out", "frames"));
    let entries = [("events", "qos: Auto"), ("frames", "qos: Auto")];
    let mut dev = Server::dev(&(topics(&t, "", &entries) + &endpoints)).await;

    let mut stream = events(&dev.api, "/events").await;
    publish(&dev.api.with_header("x-shop", "north"), "/events", "one\r\n\nid: 7").await;
    let event = next_event(&mut stream).await;
    assert!(event.starts_with("event: message\ndata: one\ndata: \ndata: id: 7\n:"), "{event}");
    assert_has(&event, &["\n:x-shop: north\n", &format!("\n:topic: {}\n", t.name("events"))]);
    assert_eq!(stream.next_block().await.unwrap(), ":\n\n");
    for path in ["/in", "/only"] {
        let mut publisher = socket(&dev.api, path).await.unwrap();
        publisher.send(Message::text(path)).await.unwrap();
        assert_has(&next_event(&mut stream).await, &[&format!("data: {path}\n")]);
        assert_failure(&dev.api.get(path).await, 404, "No entrypoint");
        assert_failure(&post(&dev.api, path, "").await, 404, "No entrypoint");
    }

    let close_code = |frame| match frame {
        Message::Close(Some(close)) => u16::from(close.code),
        other => panic!("{other:?} closes nothing"),
    };
    let mut both = socket(&dev.api, "/frames").await.unwrap();
    both.send(Message::text("text")).await.unwrap();
    both.send(Message::binary(vec![0, 255])).await.unwrap();
    assert_eq!(next_frame(&mut both).await, Message::binary("text"));
    assert_eq!(next_frame(&mut both).await, Message::binary(vec![0, 255]));
    let mut reader = socket(&dev.api, "/out").await.unwrap();
    reader.send(Message::text("unwanted")).await.unwrap();
    assert_eq!(close_code(next_frame(&mut reader).await), 1011);

    dev.process.signal(Signal::SIGTERM);
    assert!(next_event(&mut stream).await.starts_with("event: goaway\n"));
    assert_eq!(close_code(next_frame(&mut both).await), 1013);
    assert!(dev.process.exit().await.success());
}

async fn each_entrypoint_takes_the_levels_of_its_row(broker: Broker) {
    let (t, has_log) = (broker.tenant().await, broker.declared().can(Capability::Replay));
    let entries = [
        ("none", "qos: None"),
        ("auto", "qos: Auto"),
        ("most", "qos: AtMostOnce"),
        ("least", "qos: AtLeastOnce"),
    ];
    let routes = json!({"routes": both_ways("/{level}", "{level}")});
    let dev =
        Server::dev(&(topics(&t, "", &entries) + &endpoint(&t, "shop", &json!({}), &routes))).await;
    let (api, streaming) = (&dev.api, dev.api.with_header("accept", "text/event-stream, */*"));

    for (path, [get, sse, websocket]) in [
        ("/none", [false, true, true]),
        ("/auto", [true, true, true]),
        ("/most", [has_log, has_log, false]),
        ("/least", [has_log, has_log, false]),
    ] {
        if get {
            publish(api, path, "paged").await;
            let item = take(api, path, 1).await;
            assert_eq!((contents(&item), item[0]["id"].is_string()), (vec!["paged"], !websocket));
        } else {
            assert_failure(&api.get(path).await, 400, "Incompatible Qos");
        }
        if sse {
            let mut stream = events(api, path).await;
            publish(api, path, "streamed").await;
            let event = next_event(&mut stream).await;
            assert!(event.ends_with("event: message\ndata: streamed\n\n"), "{event}");
            assert_eq!(event.starts_with("id: "), !websocket);
        } else {
            assert_failure(&streaming.get(path).await, 400, "Incompatible Qos");
        }
        assert_eq!(socket(api, path).await.err(), (!websocket).then_some(400));
    }
}

#[tokio::test]
async fn a_late_failure_keeps_the_status_and_ends_the_page() {
    let t = Broker::Embedded.tenant().await;
    let routes = json!({"routes": both_ways("/{topic}", "{topic}")});
    let endless = endpoint(&t, "shop", &json!({}), &routes).replace("300ms", "0s");
    let mut dev =
        Server::dev(&(topics(&t, "", &[("orders", "qos: Auto"), ("kept", "")]) + &endless)).await;
    let open = |accept| dev.api.request(Method::GET, "/orders").header("accept", accept).send();
    let (json, xml, text) =
        (open("*/*").await, open("application/xml").await, open("text/plain").await);
    let mut stream = events(&dev.api, "/orders").await;

    // A page that is given up has consumed nothing at `AtLeastOnce`.
    publish(&dev.api, "/kept", "half a page").await;
    let mut half = dev.api.request(Method::GET, "/kept").send().await.unwrap();
    while !String::from_utf8_lossy(&half.chunk().await.unwrap().unwrap()).contains("half") {}
    drop(half);
    assert_eq!(read(&dev.api, "/kept", 1).await, ["half a page"]);

    dev.reload(&(topics(&t, "", &[("kept", "")]) + &endless)).await;
    let key = "FAILURE_ENDPOINT_CONNECTION_CLOSED";
    let json: Value = json.unwrap().error_for_status().unwrap().json().await.unwrap();
    assert_eq!((&json["items"], &json["error"]["metadata"]["key"]), (&json!([]), &json!(key)));
    assert_has(
        &xml.unwrap().text().await.unwrap(),
        &["</items><error><content>", &format!("<key>{key}</key>")],
    );
    assert_has(
        &text.unwrap().text().await.unwrap(),
        &["\nerror\ncontent: ", &format!("{{key={key}}}")],
    );
    assert!(next_event(&mut stream).await.starts_with("event: error\ndata: "));
    assert_eq!(stream.next_block().await, None);
}

#[tokio::test]
async fn a_broker_that_is_unreachable_or_slow_is_told_in_gravitees_words() {
    let (unreachable, silent) = (scratch::address(), scratch::address());
    let _silent = tokio::net::TcpListener::bind(silent).await.unwrap();
    for (address, timeout, status, message) in [
        (unreachable, "1m", 500, "Endpoint connection failed"),
        (silent, "50ms", 504, "Request timeout"),
    ] {
        let broker = format!("mqtt: {{url: 'mqtt://{address}'}}");
        let t = weir_e2e::Tenant::new(weir_e2e::broker::document("Broker", "main", &broker));
        let mut routes = both_ways("/orders", "orders");
        routes[0]["timeout"] = timeout.into();
        let manifests = topics(&t, "", &[("orders", "qos: Auto")])
            + &endpoint(&t, "shop", &json!({}), &json!({"routes": routes}));
        let sidecar = Server::sidecar(&Project::new(&manifests), &[]).await;
        let refused = post(&sidecar.api, "/orders", "lost").await;
        assert_failure(&refused, status, message);
        assert!(refused.header("weir-error").is_some());
        if address == unreachable {
            assert_failure(&sidecar.api.get("/orders").await, status, message);
        }
    }
}
