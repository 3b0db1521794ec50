//! Messages arrive with the keys, headers and bodies that were sent.

use std::time::Duration;

use base64::{Engine, engine::general_purpose::STANDARD};
use reqwest::Method;
use serde_json::{Value, json};
use weir_e2e::{
    Broker, Response,
    api::{route, texts},
};

use super::{assert_drained, loopback, publish};

on_every_broker!(
    a_message_arrives_with_its_key_headers_and_bytes,
    a_batch_arrives_in_order_in_every_form,
    a_malformed_batch_publishes_nothing,
    a_waiting_poll_is_answered_by_the_next_message,
    a_response_is_bounded_in_count_and_in_bytes,
);

async fn a_message_arrives_with_its_key_headers_and_bytes(broker: Broker) {
    let dev = loopback(broker, "").await;
    let post = || dev.api.request(Method::POST, &route("orders", "messages"));
    let document = r#"{"b": 1.10, "a": [12345678901234567890123, "\u00e9"]}"#;
    let binary: Vec<u8> = (0..=255).collect();
    let first = post()
        .header("Content-Type", "application/json; charset=utf-8")
        .header("Weir-Key", "Zoë".as_bytes())
        .header("Weir-Header-Trace", "a, b");
    let stored = Response::of(first.body(document)).await.expect(200);
    assert_eq!(stored["metadata"]["topic"], "orders");
    for request in [
        post().header("Content-Type", "image/png").body(binary.clone()),
        post().header("Content-Type", "application/json").body("{broken"),
        post().body(""),
    ] {
        Response::of(request).await.expect(200);
    }

    let polled = dev.api.get("/v1/topics/orders/messages?max=1&wait=1m").await;
    assert!(polled.text.contains(document), "the JSON was altered: {}", polled.text);
    let message = &polled.expect(200)["messages"][0];
    assert_eq!(message["key"], "Zoë");
    let headers = json!({"content-type": "application/json; charset=utf-8", "trace": "a, b"});
    assert_eq!(message["headers"], headers);
    assert_eq!((&message["deliveryCount"], &message["id"]), (&json!(1), &stored["id"]));
    assert!(message["timestamp"].as_str().unwrap().starts_with("20"));

    let rest = dev.api.receive("orders", 3).await;
    assert_eq!(rest[0]["base64"], STANDARD.encode(binary));
    assert_eq!(rest[0]["headers"]["content-type"], "image/png");
    assert_eq!(texts(&rest[1..]), ["{broken", ""]);
}

async fn a_batch_arrives_in_order_in_every_form(broker: Broker) {
    let dev = loopback(broker, "").await;
    let json_type = json!({"content-type": "application/json"});
    let sent = [
        json!({"key": "a", "headers": json_type, "json": {"n": 1}}),
        json!({"headers": json_type, "json": null}),
        json!({"key": "", "headers": {"Mixed-Case": "é", "empty": ""}, "text": "two\nlines"}),
        json!({"keyBase64": "/w==", "headers": {}, "headersBase64": {"raw": "/v8="}, "base64": "AP8="}),
        json!({"key": "tombstone", "headers": {}}),
    ];
    let batch = route("orders", "batch");
    let results =
        dev.api.post(&batch, &json!({"messages": sent})).await.expect(200)["results"].take();
    let lines = sent.iter().map(|message| message.to_string() + "\r\n\r\n").collect::<String>();
    let request =
        dev.api.request(Method::POST, &batch).header("Content-Type", "application/x-ndjson");
    Response::of(request.body(lines)).await.expect(200);

    let mut received = dev.api.receive("orders", 2 * sent.len()).await;
    for (result, message) in results.as_array().unwrap().iter().zip(&received) {
        assert_eq!(result["id"], message["id"]);
    }
    for message in &mut received {
        for added in ["id", "receipt", "timestamp", "deliveryCount", "metadata"] {
            message.as_object_mut().unwrap().remove(added).unwrap();
        }
    }
    assert_eq!(received, [sent.clone(), sent].concat());
}

async fn a_malformed_batch_publishes_nothing(broker: Broker) {
    let dev = loopback(broker, "").await;
    for (bad, cause) in [
        (json!({"value": "would be a tombstone"}), "unknown field `value`"),
        (json!({"text": "a", "base64": "YQ=="}), "only one of json, text and base64"),
        (json!({"base64": "!"}), "not base64"),
        (json!({"key": 7}), "expected a string"),
        (json!("text"), "expected a message"),
    ] {
        let (good, path) = (json!({"text": "good"}), route("orders", "batch"));
        let lines =
            dev.api.request(Method::POST, &path).header("Content-Type", "application/x-ndjson");
        for response in [
            dev.api.post(&path, &json!({"messages": [good, bad]})).await,
            Response::of(lines.body(format!("{good}\n{bad}\n"))).await,
        ] {
            let problem = response.expect(400);
            assert!(problem["detail"].as_str().unwrap().contains(cause), "{problem}");
        }
    }
    assert_drained(&dev.api).await;
}

async fn a_waiting_poll_is_answered_by_the_next_message(broker: Broker) {
    let dev = loopback(broker, "").await;
    assert_eq!(dev.api.poll("orders", 10, Duration::from_millis(100)).await, [] as [Value; 0]);
    // The wait is longer than the client's patience, so only the message can end it.
    let waiting = dev.api.poll("orders", 10, Duration::from_mins(5));
    let (polled, ()) = tokio::join!(waiting, publish(&dev.api, ["now"]));
    assert_eq!(texts(&polled), ["now"]);
}

async fn a_response_is_bounded_in_count_and_in_bytes(broker: Broker) {
    let dev = loopback(broker, "").await;
    publish(&dev.api, 0..1500).await;
    for _ in 0..12 {
        dev.api.produce("orders", "x".repeat(900_000)).await.expect(200);
    }
    let mut left = 1512;
    while left > 0 {
        let polled = dev.api.poll("orders", 1_000_000, Duration::from_mins(1)).await;
        assert!((1..=1000).contains(&polled.len()), "{} messages", polled.len());
        assert!(texts(&polled).concat().len() < 6 << 20);
        dev.api.ack("orders", &polled).await.expect(204);
        left -= polled.len();
    }
}
