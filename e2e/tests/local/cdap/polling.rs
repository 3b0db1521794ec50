//! Publishing and polling outside transactions.

use std::fs;

use reqwest::Method;
use serde_json::{Value, json};
use weir_e2e::{Broker, Kafka, Response, Server, eventually, kafka::Security, process, wire::gzip};

use super::{
    as_text, assert_fails, binary, id_of, manifests, now_millis, page, path, payloads, publish,
    serve,
};
use crate::conformance::assert_drained;

on_logs!(
    a_poll_starts_at_an_id_or_a_time,
    a_bad_request_publishes_nothing,
    a_poll_from_the_middle_does_not_read_the_start,
);

fn time_of(message: &Value) -> i64 {
    i64::from_be_bytes(*id_of(message).first_chunk().unwrap())
}

async fn a_poll_starts_at_an_id_or_a_time(broker: Broker) {
    let (dev, began) = (serve(broker, "").await, now_millis());
    let poll = async |version, query: Value| page(&dev.api, version, "orders", &query).await;
    assert_eq!(binary(&dev.api, "v1", "poll", &b"\x04\x01\x02\x02"[..]).await.text, "\0");
    let published = binary(&dev.api, "v1", "publish", &b"\x02\x02\x04ok\x00"[..]).await;
    assert_eq!(published.expect(200), Value::Null);
    let first = poll("v1", json!({})).await.remove(0);
    eventually("the clock to move on", async || now_millis() > time_of(&first) + 1).await;
    let batch = json!({"transactionWritePointer": null, "messages": vec!["\u{fe}"; 150]});
    dev.api.post(&path("v3", "orders", "publish"), &batch).await.expect(200);
    dev.api.produce("orders", "native").await.expect(200);

    let all = poll("v1", json!({})).await;
    let ids: Vec<_> = all.iter().map(id_of).collect();
    assert_eq!((all.len(), &all[0]), (152, &first));
    assert_eq!([0, 1, 151].map(|at| payloads(&all).swap_remove(at)), ["ok", "\u{fe}", "native"]);
    assert!(ids.is_sorted_by(|a, b| a < b) && ids.iter().all(|id| id[10..] == [0; 10]));
    assert!((began..=now_millis()).contains(&time_of(&first)));

    let (id, time) = (&all[70]["id"], time_of(&first));
    let between = as_text(&[&ids[70][..19], &[1]].concat());
    for (version, query, expected) in [
        ("v3", json!({}), 0..100),
        ("v3", json!({"messageId": {"bytes": id}, "limit": {"int": 3}}), 70..73),
        ("v3", json!({"messageId": id, "timestamp": 0, "inclusive": false}), 71..152),
        ("v3", json!({"messageId": between, "inclusive": false, "limit": 1}), 71..72),
        ("v3", json!({"timestamp": {"long": time}, "inclusive": true, "limit": 2}), 0..2),
        ("v3", json!({"timestamp": time.to_string(), "inclusive": false, "limit": 2}), 1..3),
        ("v3", json!({"timestamp": i64::MAX, "inclusive": false}), 0..0),
        ("v1", json!({"startFrom": {"long": time}, "inclusive": false, "limit": 2}), 0..2),
        ("v1", json!({"startFrom": time + 1}), 1..152),
        ("v1", json!({"startFrom": {"bytes": id}, "inclusive": false, "limit": null}), 71..152),
        ("v1", json!({"startFrom": all[151]["id"], "inclusive": false}), 0..0),
        ("v1", json!({"startFrom": as_text(&[0xff; 20])}), 0..0),
    ] {
        assert_eq!(poll(version, query.clone()).await, all[expected], "{version} {query}");
    }
}

async fn a_bad_request_publishes_nothing(broker: Broker) {
    let dev = serve(broker, "").await;
    let huge = b"\xfe\xff\xff\xff\xff\xff\xff\xff\x7f";
    for (action, body, cause) in [
        ("publish", Vec::new(), "ends too soon"),
        ("publish", b"\x02\x00".to_vec(), "messages is empty"),
        ("publish", b"\x04\x00".to_vec(), "no such branch"),
        ("publish", b"\x02\x02\x04ok\x00\x00".to_vec(), "bytes follow"),
        ("publish", [&b"\x02\x04\x04ok"[..], huge].concat(), "length"),
        ("publish", [&b"\x02"[..], huge, b"\x04ok"].concat(), "ends too soon"),
        ("publish", b"\x02\x02\x03ok\x00".to_vec(), "length"),
        ("store", b"\x02\x02\x04ok\x00".to_vec(), "transactionWritePointer"),
        ("store", b"\x00\x2a\x00".to_vec(), "messages is empty"),
        ("rollback", b"\x02\x00\x00\x00\x00".to_vec(), "transactionWritePointer"),
        ("poll", b"\x04\x01\x00\x00\x02".to_vec(), "limit"),
        ("poll", b"\x02\x01\x01\x02\x02".to_vec(), "timestamp"),
        ("poll", b"\x00\x04id\x01\x02\x02".to_vec(), "20 bytes"),
        ("poll", b"\x04\x07\x02\x02".to_vec(), "boolean"),
        ("poll", b"\x04\x01\x02\x00\x10\x0f\x00\x03\x0a\x7f\xff\xff\xff".to_vec(), "transaction"),
    ] {
        assert_fails(&binary(&dev.api, "v1", action, body).await, 400, cause);
    }
    let publishing = path("v3", "orders", "publish");
    for body in [json!(["ok"]), json!({"messages": ["ok", 1]}), json!({"messages": ["ok", "€"]})]
    {
        assert_fails(&dev.api.post(&publishing, &body).await, 400, "schema");
    }
    let many = [&b"\x02\xc2\x9a\x0c"[..], &vec![0; 100_002]].concat();
    assert_fails(&binary(&dev.api, "v1", "publish", many).await, 413, "100000 messages");
    let zipped = dev.api.with_header("content-encoding", "gzip");
    assert_fails(&binary(&zipped, "v1", "publish", &b"\x02\x02\x04ok\x00"[..]).await, 400, "gzip");
    assert_fails(&binary(&zipped, "v1", "publish", gzip(vec![0; 9 << 20])).await, 413, "MiB");
    let untyped = Response::of(dev.api.request(Method::POST, &publishing).body("{}")).await;
    assert_fails(&untyped, 400, "Content-Type");

    let body = json!({"transactionWritePointer": now_millis() * 1_000_000, "messages": ["x"]});
    for (topic, action, status, cause) in [
        ("absent", "publish", 404, "no topic"),
        ("absent", "store", 404, "no topic"),
        ("absent", "rollback", 404, "no topic"),
        ("absent", "poll", 404, "no topic"),
        ("a.b", "poll", 400, "cannot be a topic"),
        ("read", "publish", 403, "may not write"),
        ("read", "rollback", 403, "may not write"),
        ("written", "poll", 403, "may not read"),
        ("written", "store", 403, "read back"),
        ("foreign", "poll", 403, "no grant"),
        ("orders", "properties", 405, "POST"),
        ("orders", "commit", 404, "no route"),
    ] {
        assert_fails(&dev.api.post(&path("v3", topic, action), &body).await, status, cause);
    }
    if broker == Broker::Kafka {
        assert_fails(
            &dev.api.post(&path("v3", "wide", "poll"), &json!({})).await,
            400,
            "partitions",
        );
    }
    let forged = dev.api.with_header("weir-header-weir-note", "cdap/1 stored 1");
    forged.produce("orders", "hidden").await.expect(400);
    assert_drained(&dev.api).await;
}

async fn a_poll_from_the_middle_does_not_read_the_start(broker: Broker) {
    const MEGABYTES: u64 = 20;
    // Over TLS, Kafka's client reads in the way that the kernel counts.
    let tenant = match broker {
        Broker::Kafka => Kafka::shared().await.tenant(Security::Tls),
        _ => broker.tenant().await,
    };
    let mut dev = Server::dev(&manifests(&tenant, "")).await;
    for _ in 0..MEGABYTES {
        dev.api.produce("orders", vec![b'x'; 1_000_000]).await.expect(200);
    }
    let filled = now_millis();
    eventually("the clock to move on", async || now_millis() > filled).await;
    publish(&dev.api, "orders", "middle").await;
    let body = json!({"transactionWritePointer": filled * 1_000_000, "messages": ["end"]});
    dev.api.post(&path("v1", "orders", "publish"), &body).await.expect(200);
    let middle = page(&dev.api, "v1", "orders", &json!({"startFrom": filled + 1})).await.remove(0);

    dev.restart().await;
    let bytes_read = || {
        let counts = fs::read_to_string(format!("/proc/{}/io", dev.process.id())).unwrap();
        counts.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap()
    };
    let before = bytes_read();
    let snapshot = super::transactions::Snapshot::after(filled * 1_000_000).encode();
    let query = json!({"startFrom": middle["id"], "transaction": snapshot});
    assert_eq!(payloads(&page(&dev.api, "v1", "orders", &query).await), ["middle", "end"]);
    let from_the_middle = bytes_read() - before;

    // An answer has a limit in bytes, and the next goes on from its last id.
    let (mut query, mut count) = (json!({"inclusive": false}), 0);
    while let page @ [.., last] = &page(&dev.api, "v1", "orders", &query).await[..] {
        assert!(page.len() < 10);
        (query["startFrom"], count) = (last["id"].clone(), count + page.len() as u64);
    }
    assert_eq!(count, MEGABYTES + 2);
    let in_all = bytes_read() - before;
    assert!(from_the_middle < in_all / 2 && in_all > 10_000_000, "{from_the_middle} of {in_all}");
}

#[tokio::test]
async fn ids_grow_and_nothing_is_skipped_when_producers_clocks_differ() {
    let tenant = Broker::Kafka.tenant().await;
    let dev = Server::dev(&manifests(&tenant, "")).await;
    let now = now_millis();
    let times = [0, 5, -60_000, 5, 2, 9, -1].map(|skew| (now + skew).to_string());
    let mut script = process::python("timed_records.py");
    script.arg(Kafka::shared().await.address(Security::Plaintext).to_string());
    script.arg(tenant.name("orders")).args(&times);
    process::run(script, "").await.ok();

    let all = page(&dev.api, "v1", "orders", &json!({})).await;
    assert_eq!(payloads(&all), times);
    assert!(all.iter().map(id_of).is_sorted_by(|a, b| a < b));
    for (at, message) in all.iter().enumerate() {
        let query = json!({"startFrom": message["id"], "inclusive": false});
        assert_eq!(page(&dev.api, "v1", "orders", &query).await, all[at + 1..]);
    }
}
