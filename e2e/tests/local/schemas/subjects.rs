//! Subjects that somebody else registers, and topics with several types of record.

use serde_json::{Value, json};
use weir_e2e::{
    Broker, Project, Server, eventually,
    registry::{Apicurio, register},
};

use super::{orders, provisioned, record, round_trip, send, take};
use crate::problem::assert_problem;

fn avro(name: &str, fields: &Value) -> Value {
    json!({"schema": record(name, fields).to_string()})
}

#[tokio::test]
async fn a_topic_waits_for_its_subject_and_follows_it_unless_it_names_a_version() {
    let (mut tenant, registry) = (Broker::Embedded.tenant().await, Apicurio::shared().await);
    tenant.broker = registry.added_to(&tenant.broker);
    let subject = tenant.name("orders-value");
    let project = Project::new(&orders(&tenant, &json!({"registered": {}})));
    let mut dev = Server::spawn_dev(&project, &[]);
    dev.process.logged(&format!("the subject {subject} has no schema"), 1).await;
    register(&registry.api(), &subject, &avro("Order", &json!({"total": "int"}))).await;
    dev.process.logged("provisioned and served", 1).await;
    dev.ready().await;

    let api = dev.api.get("/v1/openapi.json").await.expect(200);
    let described = &api["components"]["schemas"]["topic.orders"]["$defs"]["Order"];
    assert_eq!(described["required"], json!(["total"]));
    let (old, new) = (json!({"total": 1}), json!({"sum": 2}));
    assert_eq!(round_trip(&dev.api, "orders", &old).await, old);
    assert_problem(&send(&dev.api, "orders", &new).await, 400, "at /sum");
    register(&registry.api(), &subject, &avro("Order", &json!({"sum": "int"}))).await;
    eventually("the new version", async || send(&dev.api, "orders", &new).await.status == 200)
        .await;
    assert_eq!(take(&dev.api, "orders").await["json"], new);

    dev.reload(&orders(&tenant, &json!({"registered": {"version": 1}}))).await;
    assert_eq!(round_trip(&dev.api, "orders", &old).await, old);
    let versions = registry.api().get(&format!("/subjects/{subject}/versions")).await;
    assert_eq!(versions.expect(200), json!([1, 2]));
}

#[tokio::test]
async fn a_header_says_which_of_several_records_a_message_is() {
    let (mut tenant, registry) = (Broker::Embedded.tenant().await, Apicurio::shared().await);
    tenant.broker = registry.added_to(&tenant.broker);
    let names = ["shop.Made", "shop.Paid"];
    for name in names {
        let subject = tenant.name(&format!("orders-{name}"));
        register(&registry.api(), &subject, &avro(name, &json!({"n": "int"}))).await;
    }
    let file = "syntax = 'proto3'; package shop; message Made { int32 n = 1; } message Paid { int32 n = 1; }";
    let sources = [
        (
            &tenant,
            json!({"registered": {}, "subjectStrategy": "TopicRecordName", "recordNames": names}),
        ),
        (&Broker::Embedded.tenant().await, json!({"protobuf": file, "recordNames": names})),
    ];
    for (tenant, source) in sources {
        let (dev, body) = (provisioned(&orders(tenant, &source)).await, json!({"n": 1}));
        let named = |name| dev.api.with_header("weir-header-weir-record-name", name);
        for name in names {
            send(&named(name), "orders", &body).await.expect(200);
            let read = take(&dev.api, "orders").await;
            assert_eq!(
                (&read["headers"]["weir-record-name"], &read["json"]),
                (&json!(name), &body)
            );
        }
        for api in [&dev.api, &named("shop.Lost")] {
            assert_problem(&send(api, "orders", &body).await, 400, "one of shop.Made, shop.Paid");
        }
        let api = dev.api.get("/v1/openapi.json").await.expect(200);
        let second = &api["components"]["schemas"]["topic.orders"]["anyOf"][1]["allOf"][0]["$ref"];
        assert!(
            api.pointer(&second.as_str().unwrap()[1..]).unwrap()["properties"]["n"].is_object()
        );
    }
}

#[tokio::test]
async fn a_spec_that_cannot_work_is_refused_with_its_field() {
    let tenant = Broker::Embedded.tenant().await;
    let (named, proto) = (record("Order", &json!({})).to_string(), "message M {}");
    let cases = [
        (
            json!({"avro": "\"string\"", "subjectStrategy": "RecordName"}),
            "subjectStrategy: it needs a named",
        ),
        (
            json!({"avro": named, "subject": "a", "subjectStrategy": "RecordName"}),
            "subject: set either",
        ),
        (json!({"avro": named, "recordNames": ["Order"]}), "recordNames: it is only for"),
        (
            json!({"avro": "\"Customer\""}),
            "avro: it is not a valid Avro schema: Customer is not defined",
        ),
        (json!({"jsonSchema": {}, "subject": "a"}), "framed: a subject or a reference needs"),
        (
            json!({"registered": {}, "subjectStrategy": "RecordName"}),
            "recordNames: this subjectStrategy",
        ),
        (json!({"protobuf": proto, "recordNames": ["N"]}), "protobuf: it defines no message N"),
        (json!({"protobuf": "message M {"}), "protobuf: it is not a valid Protobuf schema"),
    ];
    let topics = cases.iter().enumerate().map(|(index, (source, _))| {
        tenant.topic(&format!("t{index}"), &format!("schema: {{value: {source}}}"))
    });
    let checked =
        Project::new(&tenant.manifests(&topics.collect::<Vec<_>>())).run("check", &[]).await;
    let checked = checked.exited(1);
    for (_, fault) in cases {
        checked.says(&format!("spec.schema.value.{fault}"));
    }
}

#[tokio::test]
async fn a_guest_registers_only_under_its_prefix_and_may_use_any_subject() {
    let broker = "embedded: {}, allowedNamespaces: {}";
    let check = async |source: Value| {
        let spec =
            format!("brokerRef: {{name: main, namespace: default}}, schema: {{value: {source}}}");
        let topic = weir_e2e::broker::document("Topic", "orders, namespace: guest", &spec);
        Project::new(&(weir_e2e::broker::document("Broker", "main", broker) + &topic))
            .run("check", &[])
            .await
    };
    check(json!({"avro": "\"int\"", "subject": "payroll-value"}))
        .await
        .exited(1)
        .says("guestPrefix");
    check(json!({"avro": "\"int\""})).await.ok();
    check(json!({"registered": {}, "subject": "payroll-value"})).await.ok();
}
