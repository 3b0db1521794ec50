//! Schemas and CloudEvents: what a message must look like.

use reqwest::Method;
use serde_json::{Value, json};
use weir_e2e::{
    Broker, Response, Server, Tenant, api::route, eventually, scratch, stand_in::Registry,
};

use super::loopback;
use crate::problem::assert_problem;

on_every_broker!(
    a_json_schema_refuses_with_the_path_of_the_fault,
    avro_is_json_over_http_and_old_records_keep_their_schema,
    a_record_that_is_not_avro_holds_no_other_up,
    a_framed_record_needs_a_schema_of_its_own_topic,
    cloud_events_keep_their_mode_unless_another_is_asked_for,
);

const APP: &str = "produce: [{topic: orders}], consume: [{topic: orders, ackTimeout: 1h}]";

/// The embedded log is its own registry.
pub(crate) async fn with_registry(broker: Broker) -> (Tenant, impl Sized) {
    let (mut tenant, address) = (broker.tenant().await, scratch::address());
    if broker != Broker::Embedded {
        tenant.broker = Registry::added_to(&tenant.broker, address);
    }
    (tenant, Registry::default().listen(address).await)
}

pub(crate) fn order_schema(more: &[Value]) -> Value {
    let fields = [&[json!({"name": "total", "type": "long"})], more].concat();
    json!({"type": "record", "name": "Order", "fields": fields})
}

pub(crate) fn avro_topic(tenant: &Tenant, schema: &Value) -> String {
    let schemas = json!({"key": {"avro": "\"string\""}, "value": {"avro": schema.to_string()}});
    tenant.manifests(&[
        tenant.topic("orders", &format!("schema: {schemas}")),
        tenant.subscription("app", APP),
    ])
}

async fn a_json_schema_refuses_with_the_path_of_the_fault(broker: Broker) {
    let tenant = broker.tenant().await;
    let value = json!({"properties": {"lines": {"items": {"$ref": "#/$defs/n"}}}, "$defs": {"n": {"type": "integer"}}});
    let schemas = json!({"key": {"jsonSchema": {"type": "string", "maxLength": 3}}, "value": {"jsonSchema": value}});
    let topic = tenant.topic("orders", &format!("schema: {schemas}"));
    let dev = Server::dev(&tenant.manifests(&[topic, tenant.subscription("app", APP)])).await;

    assert_problem(&dev.api.produce("orders", r#"{"lines": [1, "2"]}"#).await, 400, "at /lines/1");
    assert_problem(&dev.api.produce("orders", "words").await, 400, "not JSON");
    let batch = json!({"messages": [{"json": {}}, {"key": "too long", "json": {}}]});
    assert_problem(
        &dev.api.post(&route("orders", "batch"), &batch).await,
        400,
        "messages[1] the key",
    );
    dev.api.with_header("weir-key", "123").produce("orders", r#"{"lines": [1]}"#).await.expect(200);
    assert_eq!(dev.api.receive("orders", 1).await[0]["json"], json!({"lines": [1]}));
}

async fn avro_is_json_over_http_and_old_records_keep_their_schema(broker: Broker) {
    let (tenant, _registry) = with_registry(broker).await;
    let mut dev = Server::dev(&avro_topic(&tenant, &order_schema(&[]))).await;
    assert_problem(
        &dev.api.produce("orders", r#"{"total": "1"}"#).await,
        400,
        "at /total, expected long",
    );
    dev.api.with_header("weir-key", "7").produce("orders", r#"{"total": 1}"#).await.expect(200);
    let note = json!({"name": "note", "type": ["null", "string"], "default": null});
    dev.reload(&avro_topic(&tenant, &order_schema(&[note]))).await;
    dev.api.produce("orders", r#"{"total": 2, "note": "é"}"#).await.expect(200);

    dev.restart().await;
    let polled = dev.api.receive("orders", 2).await;
    assert_eq!((&polled[0]["key"], &polled[0]["json"]), (&json!("7"), &json!({"total": 1})));
    assert_eq!(polled[1]["json"], json!({"total": 2, "note": "é"}));

    dev.project
        .write(&avro_topic(&tenant, &order_schema(&[json!({"name": "must", "type": "int"})])));
    dev.process.logged("spec.schema.value.avro", 1).await;
    assert!(dev.process.log().contains("incompatible"));
    dev.process.logged("is not yet provisioned", 1).await;
    dev.api.produce("orders", r#"{"total": 3, "note": null}"#).await.expect(200);
    assert_problem(&dev.api.produce("orders", r#"{"total": 4, "must": 1}"#).await, 400, "at /must");
}

async fn a_record_that_is_not_avro_holds_no_other_up(broker: Broker) {
    let (tenant, _registry) = with_registry(broker).await;
    let mut dev = Server::dev(&tenant.loopback("")).await;
    for raw in [&b"plain"[..], b"\0\0\0\x10\0 an unknown id"] {
        dev.api.produce("orders", raw).await.expect(200);
    }
    dev.reload(&avro_topic(&tenant, &order_schema(&[]))).await;
    dev.api.produce("orders", r#"{"total": 3}"#).await.expect(200);

    let polled = dev.api.receive("orders", 3).await;
    let error = |index: usize| polled[index]["headers"]["weir-error"].as_str().unwrap();
    assert!(polled[0]["text"] == "plain" && error(0).contains("not Avro"));
    assert!(error(1).contains("no schema has the id 4096"));
    assert_eq!(polled[2]["json"], json!({"total": 3}));
}

async fn a_framed_record_needs_a_schema_of_its_own_topic(broker: Broker) {
    let (tenant, _registry) = with_registry(broker).await;
    let old = json!({"name": "old", "type": "long"});
    let mut dev = Server::dev(&avro_topic(&tenant, &order_schema(&[old]))).await;
    dev.reload(&avro_topic(&tenant, &order_schema(&[]))).await;

    // The ids are those of the key's schema, and of the body's first.
    let framed = async |bytes: &'static [u8]| dev.api.produce("orders", bytes).await;
    assert_problem(&framed(b"\0\0\0\0\x01\x02a").await, 400, "expected Order");
    framed(b"\0\0\0\0\x02\x02\x04").await.expect(200);
    assert_eq!(dev.api.receive("orders", 1).await[0]["json"], json!({"total": 1, "old": 2}));
}

async fn cloud_events_keep_their_mode_unless_another_is_asked_for(broker: Broker) {
    const BATCH: &str = "application/cloudevents-batch+json";
    let dev = loopback(broker, "ackTimeout: 1h").await;
    let event = json!({
        "specversion": "1.0", "id": "1", "source": "/shop", "type": "made é",
        "datacontenttype": "application/json", "data": {"total": 3},
    });
    let binary = dev.api.with_header("ce-specversion", "1.0").with_header("ce-source", "/shop");
    let binary = binary.with_header("ce-type", "made%20%C3%A9");
    let path = route("orders", "messages");
    assert_problem(&binary.post(&path, &event["data"]).await, 400, "no \"id\"");
    binary.with_header("ce-id", "1").post(&path, &event["data"]).await.expect(200);
    let batch =
        dev.api.request(Method::POST, &route("orders", "batch")).header("Content-Type", BATCH);
    Response::of(batch.body(json!([event]).to_string())).await.expect(200);
    dev.api.produce("orders", "plain").await.expect(200);

    let polled = dev.api.receive("orders", 3).await;
    assert_eq!(
        (&polled[0]["headers"]["ce-type"], &polled[0]["json"]),
        (&event["type"], &event["data"])
    );
    assert_eq!((&polled[1]["json"], &polled[2]["headers"]), (&event, &json!({})));

    super::settle(&dev.api, "nack", &polled, json!({})).await.expect(204);
    let mut events = dev.api.with_header("accept", BATCH).get(&path).await.expect(200);
    for converted in &mut events.as_array_mut().unwrap()[..2] {
        converted.as_object_mut().unwrap().retain(|name, _| !name.starts_with("weir"));
        assert_eq!(*converted, event);
    }
    assert_eq!(
        (&events[2]["type"], &events[2]["data_base64"]),
        (&json!("dev.weir.message"), &json!("cGxhaW4="))
    );
    dev.api
        .post(&route("orders", "ack"), &json!({"receipts": [events[2]["weirreceipt"]]}))
        .await
        .expect(204);
}

#[tokio::test]
async fn a_registry_outage_holds_up_only_the_messages_that_need_it() {
    let (mut tenant, address) = (Broker::Kafka.tenant().await, scratch::address());
    tenant.broker = Registry::added_to(&tenant.broker, address);
    let registry = Registry::default();
    let listening = registry.listen(address).await;
    let mut dev = Server::dev(&avro_topic(&tenant, &order_schema(&[]))).await;
    let old = Server::sidecar(&dev.project, &[]).await;
    old.api.produce("orders", r#"{"total": 1}"#).await.expect(200);
    let held = old.api.receive("orders", 1).await;
    let note = json!({"name": "note", "type": "int", "default": 0});
    dev.reload(&avro_topic(&tenant, &order_schema(&[note]))).await;
    let new = dev.api.with_header("weir-key", "k");
    // A batch that is refused makes `dev` look up its schemas, and publishes nothing.
    let batch = json!({"messages": [{"key": "k", "json": {"total": 0}}, {"json": "unfit"}]});
    new.post(&route("orders", "batch"), &batch).await.expect(400);

    drop(listening);
    new.produce("orders", r#"{"total": 2, "note": 7}"#).await.expect(200);
    old.api.produce("orders", r#"{"total": 3}"#).await.expect(200);
    let passing = eventually("the message whose schema is cached", async || {
        let response = old.api.get(&route("orders", "messages")).await;
        (response.status == 200).then(|| response.expect(200)["messages"].get(0).cloned())?
    });
    assert_eq!(passing.await["json"], json!({"total": 3}));
    old.api.ack("orders", &held).await.expect(204);
    assert_problem(&old.api.get(&route("orders", "messages")).await, 503, "registry");

    let _listening = registry.listen(address).await;
    eventually("the other", async || {
        old.api.get(&route("orders", "messages")).await.text.contains("note")
    })
    .await;
}
