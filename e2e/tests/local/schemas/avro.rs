//! Logical types and unions, wherever a record is shown.

use serde_json::{Value, json};
use weir_e2e::{Broker, Server, Tenant, api::route, process, scratch, stand_in::App, weir};

use super::{manifests, record, round_trip, send, take};
use crate::{gateway::resource, problem::assert_problem};

fn payment() -> Value {
    let price = json!({"type": "bytes", "logicalType": "decimal", "precision": 12, "scale": 2});
    let event = |name| record(name, &json!({"n": "int"}));
    let day = json!({"type": "int", "logicalType": "date"});
    record("Payment", &json!({"price": price, "day": day, "event": [event("Made"), event("Paid")]}))
}

fn body(price: &str) -> Value {
    json!({"price": price, "day": "1970-01-03", "event": {"Paid": {"n": 1}}})
}

/// Serves the Topic `orders` with natural forms, and the resources `more`.
async fn natural(tenant: &Tenant, more: &[String]) -> Server {
    let key = json!({"type": "int", "logicalType": "date"}).to_string();
    let schema = json!({"key": {"avro": key}, "value": {"avro": payment().to_string()}, "logicalTypes": "Natural"});
    let topic = tenant.topic("orders", &format!("schema: {schema}"));
    Server::dev(&tenant.manifests(&[&[topic], more].concat())).await
}

#[tokio::test]
async fn natural_forms_are_taken_and_raw_ones_delivered_by_default() {
    let tenant = Broker::Embedded.tenant().await;
    let dev = Server::dev(&super::orders(&tenant, &json!({"avro": payment().to_string()}))).await;
    let raw = json!({"price": "\u{4}Ò", "day": 2, "event": {"Paid": {"n": 1}}});
    assert_eq!(round_trip(&dev.api, "orders", &body("12.34")).await, raw);
    assert_eq!(round_trip(&dev.api, "orders", &raw).await, raw);
    for (price, fault) in [("12.345", "at /price, expected a decimal"), ("12", "logicalTypes")] {
        assert_problem(&send(&dev.api, "orders", &body(price)).await, 400, fault);
    }
}

#[tokio::test]
async fn a_schema_with_javas_names_and_defaults_is_served_and_can_change() {
    let tenant = Broker::Embedded.tenant().await;
    let topic = |fields: &[&Value]| {
        let schema = json!({"type": "record", "name": "Value", "namespace": "my-server.public.orders", "fields": fields});
        manifests(&tenant, &[("orders", json!({"value": {"avro": schema.to_string()}}))])
    };
    let size = json!({"name": "größe", "type": "int"});
    let mut dev = Server::dev(&topic(&[&size])).await;
    dev.reload(&topic(&[&size, &json!({"name": "a-b", "type": "long", "default": "7"})])).await;
    let read = round_trip(&dev.api, "orders", &json!({"größe": 1})).await;
    assert_eq!(read, json!({"größe": 1, "a-b": 7}));
}

#[tokio::test]
async fn filters_pushes_and_redriven_dead_letters_keep_the_natural_forms() {
    let (tenant, address) = (Broker::Embedded.tenant().await, scratch::address());
    let mut app = App::listen(address).await;
    let filter = "double(message.json.price) > 10.0 && has(message.json.event.Paid)";
    let entry = json!({
        "topic": "orders", "filter": filter, "push": {"url": format!("http://{address}/")},
        "deadLetterTopic": "dead", "maxDeliveries": 1,
    });
    let shared = json!({"value": {"registered": {}, "subject": tenant.name("orders-value")}, "logicalTypes": "Natural"});
    let resources = [
        tenant.topic("dead", &format!("schema: {shared}")),
        tenant.subscription("app", &format!("consume: [{entry}]")),
        tenant.subscription("ops", "produce: [{topic: orders}], consume: [{topic: dead}]"),
    ];
    let mut dev = natural(&tenant, &resources).await;
    for price in ["9.99", "12.34"] {
        send(&dev.api, "orders", &body(price)).await.expect(200);
    }
    let mut pushed = async |status| {
        let call = app.next().await;
        assert_eq!(serde_json::from_slice::<Value>(&call.body).unwrap(), body("12.34"));
        call.answer(status, &[]);
    };
    pushed(500).await;
    dev.process.logged("was dead-lettered", 1).await;
    weir(&["redrive", "dead", "--count", "1", "--url", dev.api.url()], "").await.ok();
    pushed(500).await;
    assert_eq!(take(&dev.api, "dead").await["json"], body("12.34"));
}

#[tokio::test]
async fn axual_keys_and_the_documents_have_the_natural_forms() {
    let tenant = Broker::Embedded.tenant().await;
    let proxy = json!({"dialect": "Axual", "subscriptions": [tenant.name("app")]});
    let app = tenant.subscription("app", "produce: [{topic: orders}], consume: [{topic: orders}]");
    let dev = natural(&tenant, &[app, resource("ApiEndpoint", "proxy", &proxy)]).await;
    let axual = (dev.api.with_header("axual-application-id", "shop"))
        .with_header("axual-producer-uuid", "p")
        .with_header("axual-consumer-uuid", "c")
        .with_header("axual-key-type", "STRING")
        .with_header("axual-value-type", "AVROJSON")
        .with_header("axual-commit-strategy", "AFTER_READ");
    let value =
        json!({"type": "AVROJSON", "schema": payment().to_string(), "message": body("12.34")});
    let sent =
        json!({"keyMessage": {"type": "STRING", "message": "2024-02-29"}, "valueMessage": value});
    axual.post("/stream/default/orders", &sent).await.expect(200);
    let read = weir_e2e::eventually("the record", async || {
        axual.get("/stream/default/orders").await.expect(200)["messages"].get(0).cloned()
    });
    assert_eq!(read.await["valueMessage"]["message"], body("12.34"));
    dev.api
        .with_header("weir-key", "2024-02-29")
        .post(&route("orders", "messages"), &body("1.00"))
        .await
        .expect(200);
    assert_eq!(take(&dev.api, "orders").await["key"], "2024-02-29");

    let api = dev.api.get("/v1/asyncapi.json").await.expect(200);
    let fields = &api["components"]["schemas"]["orders"]["$defs"]["Payment"]["properties"];
    assert_eq!(fields["day"]["anyOf"][0]["format"], "date");
    assert_eq!(fields["event"]["anyOf"][3]["required"], json!(["Paid"]));
    process::run(process::python("asyncapi.py"), api.to_string()).await.ok();
}
