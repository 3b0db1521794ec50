//! Server-sent events and WebSockets.

use std::time::Duration;

use serde_json::json;
use weir_e2e::{
    Broker, Server,
    api::{receipts, texts},
    eventually,
    streams::{Events, Socket},
};

use super::{assert_drained, dead_letters::with_dead_letters, loopback, publish};

const PATH: &str = "/v1/topics/orders/messages";

on_every_broker!(
    a_stream_holds_its_window_and_gives_it_back_when_it_leaves,
    one_socket_produces_consumes_and_acknowledges,
    a_stream_ends_with_its_grant,
    a_stalled_stream_costs_a_message_one_delivery,
    a_last_event_id_skips_nothing_that_it_does_not_name,
);
on_logs!(a_stream_resumes_after_the_last_event_id);

#[tokio::test]
async fn a_reader_that_reconnects_after_each_message_dead_letters_only_the_bad_one() {
    let consume = "ackTimeout: 1h, maxDeliveries: 3, retry: {backoff: 1ms}";
    let dev = Server::dev(&with_dead_letters(&Broker::Embedded.tenant().await, consume)).await;
    publish(&dev.api, 0..20).await;
    let mut left = 19;
    while left > 0 {
        let mut events = Events::open(&dev.api, PATH).await;
        let message = events.next().await.data;
        if message["text"] != "7" {
            dev.api.ack("orders", [&message]).await.expect(204);
            left -= 1;
            if left > 0 {
                // It is sent one more, which it does not handle.
                events.next().await;
            }
        }
    }
    let dead = eventually("the bad message to be dead-lettered", async || {
        let _events = Events::open(&dev.api, PATH).await;
        Some(dev.api.poll("dead", 10, Duration::from_secs(1)).await).filter(|dead| !dead.is_empty())
    });
    assert_eq!(texts(&dead.await), ["7"]);
}

async fn a_stream_holds_its_window_and_gives_it_back_when_it_leaves(broker: Broker) {
    let dev = loopback(broker, "ackTimeout: 1h").await;
    let mut slow = Events::open(&dev.api, &format!("{PATH}?max=2")).await;
    publish(&dev.api, ["one\n\nid: 7", "two", "three", "four"]).await;
    let held = slow.take(2).await;
    assert_eq!(texts(&held), ["one\n\nid: 7", "two"]);

    // What is past its window is there for others.
    let passed = dev.api.receive("orders", 1).await;
    assert_eq!(texts(&passed), ["three"]);
    dev.api.ack("orders", [&held[0], &passed[0]]).await.expect(204);
    assert_eq!(texts(&slow.take(1).await), ["four"]);

    drop(slow);
    let again = dev.api.receive("orders", 2).await;
    assert_eq!((texts(&again), &again[0]["deliveryCount"]), (vec!["two", "four"], &json!(2)));
}

async fn one_socket_produces_consumes_and_acknowledges(broker: Broker) {
    let dev = loopback(broker, "ackTimeout: 1h").await;
    let mut socket = Socket::open(&dev.api, &format!("{PATH}?max=1")).await;
    for number in 0..20 {
        let messages = [json!({"text": number.to_string()})];
        socket.send(&json!({"type": "produce", "ref": number, "messages": messages})).await;
    }
    for _ in 0..20 {
        assert!(socket.next("ok").await["results"][0]["id"].is_string());
    }
    for number in 0..19 {
        let message = socket.next("message").await;
        assert_eq!(message["text"], number.to_string());
        assert_eq!(socket.unread, [] as [serde_json::Value; 0], "the window is one message");
        socket
            .send(&json!({"type": "ack", "ref": "a", "receipts": receipts([&message])["receipts"]}))
            .await;
        assert_eq!(socket.next("ok").await, json!({"type": "ok", "ref": "a"}));
    }
    for (frame, status) in [
        (json!({"type": "ack", "ref": 1, "receipts": ["forged"]}), 409),
        (json!({"type": "produce", "ref": 1, "messages": [{"value": 1}]}), 400),
        (json!({"type": "dance", "ref": 1}), 400),
    ] {
        socket.send(&frame).await;
        let answer = socket.next("problem").await;
        assert_eq!((&answer["ref"], &answer["problem"]["status"]), (&json!(1), &json!(status)));
    }

    socket.next("message").await;
    drop(socket);
    let left = dev.api.receive("orders", 1).await;
    assert_eq!(texts(&left), ["19"]);
    dev.api.ack("orders", &left).await.expect(204);
    assert_drained(&dev.api).await;
}

async fn a_stalled_stream_costs_a_message_one_delivery(broker: Broker) {
    let dev = loopback(broker, "ackTimeout: 200ms").await;
    let mut stalled = Events::open(&dev.api, PATH).await;
    publish(&dev.api, ["kept"]).await;
    assert_eq!(stalled.next().await.data["text"], "kept");
    assert_eq!(stalled.next().await.data["status"], 409);
    assert_eq!(stalled.next_block().await, None);
    assert_eq!(dev.api.receive("orders", 1).await[0]["deliveryCount"], 2);
}

async fn a_stream_ends_with_its_grant(broker: Broker) {
    let tenant = broker.tenant().await;
    let mut dev = Server::dev(&tenant.loopback("")).await;
    let mut events = Events::open(&dev.api, PATH).await;
    let mut socket = Socket::open(&dev.api, &format!("{PATH}?max=0")).await;
    dev.reload(&tenant.manifests(&[tenant.topic("orders", ""), tenant.subscription("app", "")]))
        .await;

    // The broker's refusal may come a moment before the sidecar's own.
    while events.next().await.data["status"] != 403 {}
    assert_eq!(events.next_block().await, None);
    socket.send(&json!({"type": "produce", "messages": [{"text": "late"}]})).await;
    assert_eq!(socket.next("problem").await["problem"]["status"], 403);
}

async fn a_stream_resumes_after_the_last_event_id(broker: Broker) {
    let tenant = broker.tenant().await;
    let app = tenant
        .subscription("app", "produce: [{topic: orders}], consume: [{topic: orders, qos: Auto}]");
    let dev =
        Server::dev(&tenant.manifests(&[tenant.topic("orders", "kafka: {partitions: 3}"), app]))
            .await;
    let mut first = Events::open(&dev.api, PATH).await;
    let keyed: Vec<_> =
        (0..12).map(|n| json!({"key": n.to_string(), "text": n.to_string()})).collect();
    dev.api.post("/v1/topics/orders/batch", &json!({"messages": keyed})).await.expect(200);
    // The reader takes in one event, and the other eleven are lost on their way.
    let last = first.next().await;
    let lost = first.take(11).await;
    drop(first);

    let mut second = Events::open(&dev.api.with_header("last-event-id", &last.id), PATH).await;
    let resumed = second.take(11).await;
    let sorted = |messages| {
        let mut texts = texts(messages);
        texts.sort_unstable();
        texts
    };
    assert_eq!(sorted(&resumed), sorted(&lost));
    publish(&dev.api, ["live"]).await;
    assert_eq!(texts(&second.take(1).await), ["live"]);
}

/// Such an id comes from a replica with other partitions, or from another client's message.
async fn a_last_event_id_skips_nothing_that_it_does_not_name(broker: Broker) {
    let dev = loopback(broker, "qos: Auto").await;
    publish(&dev.api, ["waiting"]).await;
    let mut events = Events::open(&dev.api.with_header("last-event-id", "77-1"), PATH).await;
    // The first block is `retry`, and the second ends the resuming.
    events.next_block().await;
    assert_eq!(events.next_block().await.unwrap(), ":\n\n");
    publish(&dev.api, ["live"]).await;
    assert_eq!(events.next().await.data["text"], "waiting");
}
