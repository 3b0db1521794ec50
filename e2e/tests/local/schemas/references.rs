//! Schemas that refer to others, on the embedded log and on the stand-in. Apicurio refuses them.

use serde_json::{Value, json};
use weir_e2e::{
    Api, Broker, Server,
    registry::register,
    scratch,
    stand_in::{REGISTRY_TOKEN, Registry},
};

use super::{manifests, orders, record, round_trip, send, take};
use crate::problem::assert_problem;

/// For each language, the name and the schema of a customer, and the schema of an order that has one.
fn languages() -> [(&'static str, &'static str, Value, Value); 3] {
    let avro = |name, fields| json!({"avro": record(name, &fields).to_string()});
    let proto = |body| json!({"protobuf": format!("syntax = 'proto3'; package shop; {body}")});
    let json = |fields| json!({"framed": true, "jsonSchema": {"properties": fields}});
    [
        (
            "avro",
            "shop.Customer",
            avro("shop.Customer", json!({"age": "int"})),
            avro("shop.Order", json!({"by": "Customer"})),
        ),
        (
            "protobuf",
            "shop/customer.proto",
            proto("message Customer { int32 age = 1; }"),
            proto("import 'shop/customer.proto'; message Order { Customer by = 1; }"),
        ),
        (
            "json",
            "customer.json",
            json(json!({"age": {"type": "integer"}})),
            json(json!({"by": {"$ref": "customer.json"}})),
        ),
    ]
}

#[tokio::test]
async fn each_language_refers_to_another_topics_subject() {
    let address = scratch::address();
    let _registry = Registry::default().listen(address).await;
    for has_registry in [false, true] {
        let mut tenant = Broker::Embedded.tenant().await;
        if has_registry {
            tenant.broker = Registry::added_to(&tenant.broker, address);
        }
        let mut topics = Vec::new();
        for (language, name, customer, mut order) in languages() {
            let subject = tenant.name(&format!("{language}-customers-value"));
            order["references"] = json!([{"name": name, "subject": subject, "version": 1}]);
            topics.extend([
                (language.to_owned(), order),
                (format!("{language}-customers"), customer),
            ]);
        }
        let topics: Vec<_> =
            topics.iter().map(|(name, it)| (&**name, json!({"value": it}))).collect();
        let mut dev = Server::dev(&manifests(&tenant, &topics)).await;
        let body = json!({"by": {"age": 36}});
        for (topic, ..) in languages() {
            send(&dev.api, topic, &body).await.expect(200);
            assert_problem(
                &send(&dev.api, topic, &json!({"by": {"age": "old"}})).await,
                400,
                "at /by/age",
            );
        }
        dev.restart().await;
        for (topic, ..) in languages() {
            assert_eq!(take(&dev.api, topic).await["json"], body);
        }
    }
}

#[tokio::test]
async fn a_record_whose_references_loop_or_lead_nowhere_holds_no_other_up() {
    let (mut tenant, address) = (Broker::Embedded.tenant().await, scratch::address());
    tenant.broker = Registry::added_to(&tenant.broker, address);
    let _registry = Registry::default().listen(address).await;
    let registry =
        Api::new(address).with_header("authorization", &format!("Bearer {REGISTRY_TOKEN}"));
    let importing = |other: &str| {
        let references = [json!({"name": other, "subject": other, "version": 1})];
        json!({"schemaType": "PROTOBUF", "schema": format!("import '{other}';"), "references": references})
    };
    let mut dev = Server::dev(&tenant.loopback("")).await;
    for (subject, other) in [("a", "b"), ("b", "a"), ("c", "nowhere")] {
        let id = register(&registry, subject, &importing(other)).await;
        dev.api.produce("orders", [&[0], &id.to_be_bytes()[..], &[0]].concat()).await.expect(200);
    }
    dev.reload(&orders(&tenant, &json!({"avro": "\"int\""}))).await;
    for fault in ["break the loop", "break the loop", "version 1 of the subject nowhere"] {
        let error = take(&dev.api, "orders").await["headers"]["weir-error"].to_string();
        assert!(error.contains(fault), "{error}");
    }
    assert_eq!(round_trip(&dev.api, "orders", &json!(1)).await, 1);
}
