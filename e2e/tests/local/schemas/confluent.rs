//! Confluent's Python serializers and Weir, on Kafka and a real registry.

use serde_json::{Value, json};
use weir_e2e::{Broker, Kafka, Server, kafka::Security, process, registry::Apicurio};

use super::{manifests, provisioned, record, round_trip, take};

const PROTOBUF: &str = r#"syntax = "proto3"; package shop; message Other {}
    message Order { sint64 total_cents = 1; repeated string tags = 2; bytes raw = 3; }"#;

/// The values that the script has as Python's own types.
fn bodies() -> [(&'static str, Value); 3] {
    let avro = json!({
        "price": "12.34", "id": "3f2b8c1e-5d47-4a09-9c3e-7b1a2d4e6f80", "day": "2024-02-29",
        "opens": "08:30:00.250", "at": "2024-02-29T12:45:00.123456Z", "größe": 3,
        "event": {"events.Paid": {"n": 1}},
    });
    let protobuf = json!({"totalCents": "-9007199254740993", "tags": ["é"], "raw": "AP8="});
    [("avro", avro), ("protobuf", protobuf), ("json", json!({"total": 3}))]
}

#[tokio::test]
async fn confluents_serializers_exchange_avro_protobuf_and_json_with_weir() {
    let (mut tenant, registry) = (Broker::Kafka.tenant().await, Apicurio::shared().await);
    tenant.broker = registry.added_to(&tenant.broker);
    let name = tenant.name("server.public.Order");
    let logical =
        |kind, name| json!({"type": kind, "logicalType": name, "precision": 12, "scale": 2});
    let event = |name| record(name, &json!({"n": "int"}));
    let fields = json!({
        "price": logical("bytes", "decimal"), "id": logical("string", "uuid"), "day": logical("int", "date"),
        "opens": logical("int", "time-millis"), "at": logical("long", "timestamp-micros"), "größe": "int",
        "event": [event("events.Made"), event("events.Paid")],
    });
    let avro = record(&name, &fields);
    let draft = "http://json-schema.org/draft-07/schema#";
    let json = json!({"$schema": draft, "title": "Order", "type": "object", "required": ["total"]});
    let topics = |[mut avro, mut protobuf, json]: [Value; 3]| {
        avro["subjectStrategy"] = json!("RecordName");
        protobuf["subjectStrategy"] = json!("TopicRecordName");
        protobuf["recordNames"] = json!(["shop.Order"]);
        let schema = |value| json!({"value": value, "logicalTypes": "Natural"});
        manifests(
            &tenant,
            &[("avro", schema(avro)), ("protobuf", schema(protobuf)), ("json", schema(json))],
        )
    };
    let exchange = async |dev: &Server, offset: &str| {
        for (topic, body) in bodies() {
            assert_eq!(round_trip(&dev.api, topic, &body).await, body);
        }
        let mut script = process::python("confluent_serializers.py");
        script.arg(Kafka::shared().await.address(Security::Plaintext).to_string());
        script.args([&registry.url(), &tenant.prefix, offset]);
        process::run(script, json!([avro, json]).to_string()).await.ok();
        for (topic, body) in bodies() {
            assert_eq!(take(&dev.api, topic).await["json"], body);
        }
    };

    let mut dev = provisioned(&topics([
        json!({"avro": avro.to_string()}),
        json!({"protobuf": PROTOBUF}),
        json!({"jsonSchema": json, "framed": true}),
    ]))
    .await;
    exchange(&dev, "0").await;
    // Both sides have named the subjects alike.
    let mut subjects: Vec<String> =
        serde_json::from_value(registry.api().get("/subjects").await.expect(200)).unwrap();
    subjects.retain(|subject| subject.starts_with(&tenant.prefix));
    subjects.sort();
    assert_eq!(
        subjects,
        [tenant.name("json-value"), tenant.name("protobuf-shop.Order"), name.clone()]
    );

    // Now Weir writes with the versions that Python has registered.
    let registered = json!({"registered": {}});
    let by_name = json!({"registered": {}, "recordNames": [name]});
    dev.reload(&topics([by_name, registered.clone(), registered])).await;
    exchange(&dev, "2").await;
}
