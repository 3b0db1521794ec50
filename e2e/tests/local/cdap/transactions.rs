//! Stored payloads, rollbacks, and what a transaction sees.

use reqwest::Method;
use serde_json::{Value, json};
use weir_e2e::{Api, Broker, Project, Response, Server, api::texts};

use super::{
    as_text, assert_fails, binary, manifests, now_millis, page, path, payloads, publish, serve,
};

on_logs!(
    a_reader_sees_what_its_snapshot_allows,
    stored_payloads_and_rollbacks_outlive_a_restart,
    a_pointer_is_a_time_unless_that_is_turned_off,
);

#[derive(Clone, Default)]
pub(crate) struct Snapshot {
    id: i64,
    read_pointer: i64,
    invalids: Vec<i64>,
    in_progress: Vec<i64>,
    write_pointer: i64,
    checkpoints: Vec<i64>,
    level: i32,
}

impl Snapshot {
    /// That of a transaction which began when all up to `pointer` had committed.
    pub(crate) fn after(pointer: i64) -> Self {
        let id = pointer + 1000;
        Self { id, write_pointer: id, read_pointer: pointer, level: 1, ..Self::default() }
    }

    /// In Thrift's binary protocol, with every field that Tephra writes.
    pub(crate) fn encode(&self) -> String {
        let long = |id, value: i64| [&[10, 0, id][..], &value.to_be_bytes()].concat();
        let int = |id, value: i32| [&[8, 0, id][..], &value.to_be_bytes()].concat();
        let list = |id, items: &[i64]| {
            let count = i32::try_from(items.len()).unwrap().to_be_bytes();
            let items = items.iter().flat_map(|item| item.to_be_bytes());
            [15, 0, id, 10].into_iter().chain(count).chain(items).collect()
        };
        let fields = [
            long(1, self.id),
            long(2, self.read_pointer),
            list(3, &self.invalids),
            list(4, &self.in_progress),
            long(5, i64::MAX),
            int(6, 1),
            long(7, self.write_pointer),
            list(8, &self.checkpoints),
            int(9, self.level),
            vec![0],
        ];
        as_text(&fields.concat())
    }
}

fn pointers() -> [i64; 3] {
    let now = now_millis() * 1_000_000;
    [1, 2, 3].map(|counter| now + counter)
}

async fn write(api: &Api, action: &str, pointer: i64, messages: &[&str]) -> Response {
    let body = json!({"transactionWritePointer": {"long": pointer}, "messages": messages});
    api.post(&path("v1", "orders", action), &body).await
}

async fn roll_back(api: &Api, version: &str, body: &Value) {
    assert_eq!(api.post(&path(version, "orders", "rollback"), body).await.expect(200), Value::Null);
}

async fn seen(api: &Api, snapshot: Option<&Snapshot>) -> String {
    let query = json!({"transaction": snapshot.map(Snapshot::encode)});
    payloads(&page(api, "v1", "orders", &query).await).join(" ")
}

async fn a_reader_sees_what_its_snapshot_allows(broker: Broker) {
    let dev = serve(broker, "").await;
    let [a, b, c] = pointers();
    publish(&dev.api, "orders", "plain").await;
    let undone = write(&dev.api, "publish", a, &["undone", "undone"]).await.expect(200);
    assert_eq!(undone["transactionWritePointer"], json!({"long": a}));
    for (pointer, text) in [(a, "a"), (b, "b"), (c, "c")] {
        write(&dev.api, "publish", pointer, &[text]).await.expect(200);
    }
    publish(&dev.api, "orders", "last").await;
    let all = Snapshot::after(c);
    assert_eq!(seen(&dev.api, Some(&all)).await, "plain undone undone a b c last");

    // A rollback reaches only its own range, and only messages of its own pointer.
    let whole = json!({"startTimestamp": 0, "startSequenceId": 0, "endTimestamp": i64::MAX, "endSequenceId": -1});
    let stranger = json!({"transactionWritePointer": c + 1, "rollbackRange": whole});
    for body in [&undone, &undone, &stranger] {
        roll_back(&dev.api, "v1", body).await;
    }
    let early = Snapshot::after(a);
    let own = Snapshot { id: b, write_pointer: c, ..early.clone() };
    for (snapshot, expected) in [
        (all.clone(), "plain a b c last"),
        (Snapshot::after(a - 1), "plain"),
        (early.clone(), "plain a"),
        (Snapshot { in_progress: vec![b], ..all.clone() }, "plain a"),
        (Snapshot { invalids: vec![a, b], ..all.clone() }, "plain c last"),
        (Snapshot { invalids: vec![b], ..early.clone() }, "plain a"),
        (own.clone(), "plain a b c last"),
        (Snapshot { level: 2, ..own }, "plain a b"),
        (Snapshot { checkpoints: vec![b], ..early }, "plain a b"),
    ] {
        assert_eq!(seen(&dev.api, Some(&snapshot)).await, expected);
    }
    let limited = json!({"limit": 2, "transaction": all.encode()});
    assert_eq!(payloads(&page(&dev.api, "v1", "orders", &limited).await), ["plain", "a"]);

    roll_back(&dev.api, "v3", &json!({"transactionWritePointer": b})).await;
    write(&dev.api, "publish", b, &["later"]).await.expect(200);
    assert_eq!(seen(&dev.api, Some(&all)).await, "plain a c last later");
    assert_eq!(seen(&dev.api, None).await, "plain undone undone a b c last later");
}

#[tokio::test]
async fn the_part_that_a_failed_publish_wrote_is_rolled_back() {
    let dev = serve(Broker::Kafka, "").await;
    let [failed, later, _] = pointers();
    let refused = write(&dev.api, "publish", failed, &["part", &"x".repeat(2 << 20)]).await;
    assert!(refused.text.contains("max.message.bytes"), "{refused:?}");
    write(&dev.api, "publish", later, &["later"]).await.expect(200);
    assert_eq!(seen(&dev.api, None).await, "part later");
    assert_eq!(seen(&dev.api, Some(&Snapshot::after(later))).await, "later");
}

#[tokio::test]
async fn a_mark_of_a_newer_format_stops_a_transactional_reader_only() {
    let dev = serve(Broker::Embedded, "").await;
    let marking = dev.api.with_header("weir-header-weir-transaction", "cdap/2 message");
    marking.produce("orders", "marked").await.expect(200);
    let query = json!({"transaction": Snapshot::after(1).encode()});
    let refused = dev.api.post(&path("v1", "orders", "poll"), &query).await;
    assert!(refused.status == 503 && refused.text.contains("has the format 2"), "{refused:?}");
    assert_eq!(seen(&dev.api, None).await, "marked");
}

async fn stored_payloads_and_rollbacks_outlive_a_restart(broker: Broker) {
    let mut dev = serve(broker, "").await;
    let [kept, undone, parked] = pointers();
    for (pointer, texts) in
        [(kept, ["1", "2"]), (undone, ["u", "v"]), (parked, ["p", "q"]), (kept, ["3", "4"])]
    {
        assert_eq!(write(&dev.api, "store", pointer, &texts).await.expect(200), Value::Null);
    }
    publish(&dev.api, "orders", "plain").await;
    assert_eq!(seen(&dev.api, None).await, "plain");
    let detail = write(&dev.api, "publish", undone, &[]).await.expect(200);
    roll_back(&dev.api, "v1", &detail).await;

    dev.restart().await;
    write(&dev.api, "publish", parked, &["own"]).await.expect(200);
    for pointer in [kept, parked + 1] {
        write(&dev.api, "publish", pointer, &[]).await.expect(200);
    }
    assert_eq!(seen(&dev.api, Some(&Snapshot::after(parked))).await, "plain own 1 2 3 4");
    let published = "plain u v own 1 2 3 4";
    assert_eq!(seen(&dev.api, None).await, published);

    // Other dialects see what a poll with no transaction does, and none of the notes.
    assert_eq!(texts(&dev.api.receive("orders", 8).await).join(" "), published);
    let replayed = dev.api.get("/v1/topics/orders/messages?since=1h&max=4").await.expect(200);
    let replayed = texts(replayed["messages"].as_array().unwrap()).join(" ");
    assert!(published.starts_with(&replayed) && !replayed.is_empty(), "{replayed}");
}

async fn a_pointer_is_a_time_unless_that_is_turned_off(broker: Broker) {
    let tenant = broker.tenant().await;
    let mut dev = Server::dev(&manifests(&tenant, "")).await;
    let hours_on = |hours: i64| (now_millis() + hours * 3_600_000) * 1_000_000;
    assert_fails(
        &write(&dev.api, "publish", hours_on(-26), &["x"]).await,
        500,
        "transactionLifetime",
    );
    assert_fails(&write(&dev.api, "store", hours_on(1), &["x"]).await, 400, "future");
    write(&dev.api, "publish", hours_on(-24), &["old"]).await.expect(200);

    dev.reload(&manifests(&tenant, "cdap: {transactionLifetime: 0s}")).await;
    for pointer in [21, i64::MAX] {
        write(&dev.api, "store", pointer, &["stored"]).await.expect(200);
        write(&dev.api, "publish", pointer, &[]).await.expect(200);
    }
    assert_eq!(seen(&dev.api, None).await, "old stored stored");

    // CDAP's client sends the answer back as it is, with no content type.
    let publishing = dev.api.request(Method::POST, &path("v1", "orders", "publish"));
    let publishing =
        publishing.header("content-type", "avro/binary").body(&b"\0\x2c\x02\x04ok\0"[..]);
    let detail = publishing.send().await.unwrap().bytes().await.unwrap();
    assert_fails(&binary(&dev.api, "v3", "rollback", detail.clone()).await, 400, "/v1 and /v3");
    Response::of(dev.api.request(Method::POST, &path("v1", "orders", "rollback")).body(detail))
        .await
        .expect(200);
    let others = Snapshot { invalids: vec![i64::MAX], ..Snapshot::after(hours_on(0)) };
    assert_eq!(seen(&dev.api, Some(&others)).await, "old stored");
}

#[tokio::test]
async fn replicas_give_the_same_answers() {
    let provisioning = "provisioning: {brokerRef: {name: main}}";
    let project = Project::new(&manifests(&Broker::Kafka.tenant().await, provisioning));
    project.run("apply", &[]).await.ok();
    let (one, other) = tokio::join!(Server::sidecar(&project, &[]), Server::sidecar(&project, &[]));
    let pointer = now_millis() * 1_000_000;
    write(&one.api, "store", pointer, &["1"]).await.expect(200);
    write(&other.api, "store", pointer, &["2"]).await.expect(200);
    write(&one.api, "publish", pointer, &[]).await.expect(200);
    let detail = write(&one.api, "publish", pointer, &["undone"]).await.expect(200);
    let snapshot = Snapshot::after(pointer);
    assert_eq!(seen(&one.api, Some(&snapshot)).await, "1 2 undone");

    roll_back(&other.api, "v1", &detail).await;
    let query = json!({"transaction": snapshot.encode()});
    let answer = page(&one.api, "v1", "orders", &query).await;
    assert_eq!(payloads(&answer), ["1", "2"]);
    assert_eq!(page(&other.api, "v1", "orders", &query).await, answer);

    let creating = one.api.request(Method::PUT, "/v1/namespaces/default/topics/new");
    assert_fails(&Response::of(creating).await, 403, "no operator");
}
