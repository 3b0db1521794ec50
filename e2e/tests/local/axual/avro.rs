//! Avro by schema and by id, and the schema service.

use serde_json::{Value, json};
use weir_e2e::{Broker, Server};

use super::{ORDERS, assert_exception, consumer, endpoint, producer, take};
use crate::conformance::schemas::{avro_topic, order_schema, with_registry};

on_logs!(a_record_is_written_with_the_schema_that_its_caller_names);

const SCHEMAS: &str = "/schema/default/orders";

async fn a_record_is_written_with_the_schema_that_its_caller_names(broker: Broker) {
    let (t, _registry) = with_registry(broker).await;
    let proxy = endpoint(&t, &json!({}));
    let mut dev = Server::dev(&(t.loopback("") + &proxy)).await;
    let api = producer(&dev.api, "p1").with_header("axual-linger-delivery-time", "0");
    let reader = |application, kind| {
        let reader = consumer(&api, application, "c1");
        reader.with_header("axual-key-type", kind).with_header("axual-value-type", kind)
    };
    let key = json!({"type": "AVRO", "message": "\"7\"", "schema": "\"string\""});
    let send = async |value: Value| {
        api.post(ORDERS, &json!({"keyMessage": key, "valueMessage": value})).await
    };
    let note = json!({"name": "note", "type": ["null", "string"], "default": null});
    let (old, new) = (order_schema(&[]), order_schema(&[note]));
    let unknown = order_schema(&[json!({"name": "other", "type": "int"})]).to_string();

    assert_exception(&send(json!({"type": "NULL"})).await, 404, "schema.key.avro");
    assert_exception(&reader("json", "AVROJSON").get(ORDERS).await, 400, "not Avro");
    dev.api.with_header("weir-key", "7").produce("orders", "from before").await.expect(200);
    for schema in [&old, &new] {
        dev.reload(&(avro_topic(&t, schema) + &proxy)).await;
    }

    let ids = json!({"keySchema": "\"string\"", "valueSchema": format!("{old:#}")});
    let ids = api.post(SCHEMAS, &ids).await.expect(200);
    let (key_id, old_id) = (ids["keyId"].as_u64().unwrap(), ids["valueId"].as_u64().unwrap());
    let ids = api.post(SCHEMAS, &json!({"valueSchema": new.to_string()})).await.expect(200);
    assert!(ids["keyId"].is_null() && ids["valueId"] != old_id, "{ids}");
    assert_exception(&api.post(SCHEMAS, &json!({})).await, 400, "keySchema");
    assert_exception(&api.post(SCHEMAS, &json!({"valueSchema": "{"})).await, 400, "not JSON");
    assert_exception(
        &api.post(SCHEMAS, &json!({"valueSchema": unknown})).await,
        404,
        "not registered",
    );
    assert_exception(&api.post("/schema/default/nothing", &ids).await, 404, "no Topic");

    for (value, status, fault) in [
        (json!({"type": "AVROJSON", "message": {"total": 1}}), 400, "a schema or a schemaId"),
        (
            json!({"type": "AVROJSON", "message": {"total": "1"}, "schemaId": old_id}),
            400,
            "at /total",
        ),
        (json!({"type": "AVRO", "message": "{", "schemaId": old_id}), 400, "not JSON"),
        (
            json!({"type": "AVRO", "message": {"total": 1}, "schemaId": old_id}),
            400,
            "needs a string",
        ),
        (
            json!({"type": "AVROJSON", "message": {"total": 1}, "schema": unknown}),
            404,
            "not registered",
        ),
        (json!({"type": "AVROJSON", "message": "7", "schemaId": key_id}), 404, "not registered"),
        (json!({"type": "AVROJSON", "message": {}, "schemaId": 4096}), 404, "not registered"),
        (json!({"type": "STRING", "message": "words"}), 400, "does not fit"),
    ] {
        assert_exception(&send(value).await, status, fault);
    }
    let unacknowledged = producer(&api, "p2").with_header("axual-acknowledge-strategy", "NONE");
    assert_exception(
        &unacknowledged.post(ORDERS, &super::strings("7", "words")).await,
        400,
        "does not fit",
    );

    let wrapped = json!({"total": 2, "note": {"string": "é"}});
    for value in [
        json!({"type": "AVRO", "message": r#"{"total": 1}"#, "schemaId": old_id}),
        json!({"type": "AVROJSON", "message": wrapped, "schema": new.to_string()}),
        json!({"type": "AVROJSON", "message": {"total": 3, "note": null}, "schemaId": ids["valueId"]}),
    ] {
        send(value).await.expect(200);
    }

    let shown = |kind, message: &Value| json!({"type": kind, "schema": null, "schemaId": null, "message": message});
    let mut objects = take(&reader("json", "AVROJSON"), ORDERS, 4).await;
    let before = objects.iter().position(|one| one["valueMessage"]["type"] == "STRING").unwrap();
    assert_eq!(objects.remove(before)["valueMessage"]["message"], "from before");
    assert_eq!(objects[0]["keyMessage"], shown("AVROJSON", &json!("7")));
    for (message, record) in
        objects.iter().zip([json!({"total": 1}), wrapped, json!({"total": 3, "note": null})])
    {
        assert_eq!(message["valueMessage"], shown("AVROJSON", &record));
    }
    let texts = take(&reader("text", "AVRO"), ORDERS, 4).await;
    assert!(texts.iter().any(|one| one["valueMessage"] == shown("AVRO", &json!(r#"{"total":1}"#))));
    let native = dev.api.receive("orders", 4).await;
    assert!(native.iter().any(|one| one["json"] == json!({"total": 2, "note": "é"})));
}
