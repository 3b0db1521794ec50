//! A change of schema that cannot take effect leaves a running sidecar as it was.

use serde_json::{Value, json};
use weir_e2e::{
    Broker, Project, Server, Tenant, eventually,
    registry::{Apicurio, register},
    scratch,
    stand_in::Registry,
};

use super::{orders, provisioned, record, round_trip, send};
use crate::problem::assert_problem;

fn avro(kind: &str) -> Value {
    json!({"avro": record("Order", &json!({"total": kind})).to_string()})
}

/// Makes each change in turn, and waits for its fault to be reported.
async fn assert_unchanged(tenant: &Tenant, first: &Value, changes: &[(Value, &str)]) {
    let mut dev = provisioned(&orders(tenant, first)).await;
    let (served, fitting) = ("is not yet provisioned", json!({"total": 1}));
    let before = dev.process.log().matches(served).count();
    assert_eq!(round_trip(&dev.api, "orders", &fitting).await, fitting);
    for (index, (source, fault)) in changes.iter().enumerate() {
        dev.project.write(&orders(tenant, source));
        dev.process.logged(fault, 1).await;
        dev.process.logged(served, before + index + 1).await;
        assert_eq!(round_trip(&dev.api, "orders", &fitting).await, fitting, "{source}");
        assert_problem(&send(&dev.api, "orders", &json!({"total": []})).await, 400, "at /total");
    }
}

#[tokio::test]
async fn on_the_embedded_log() {
    let mut dangling = avro("Money");
    dangling["references"] = json!([{"name": "Money", "subject": "money", "version": 1}]);
    let changes = [
        (
            json!({"protobuf": "message Order { optional int32 total = 1; }"}),
            "another schema language",
        ),
        (json!({"registered": {}, "subject": "misspelt"}), "the subject misspelt has no schema"),
        (json!({"registered": {"version": 9}}), "has no version 9"),
        (dangling, "version 1 of the subject money"),
    ];
    assert_unchanged(&Broker::Embedded.tenant().await, &avro("int"), &changes).await;
}

#[tokio::test]
async fn from_json_that_is_not_framed() {
    let plain = json!({"jsonSchema": {"properties": {"total": {"type": "integer"}}}});
    let changes = [(json!({"registered": {}}), "has no schema")];
    assert_unchanged(&Broker::Embedded.tenant().await, &plain, &changes).await;
}

#[tokio::test]
async fn on_a_real_registry() {
    let (mut tenant, registry) = (Broker::Embedded.tenant().await, Apicurio::shared().await);
    tenant.broker = registry.added_to(&tenant.broker);
    let subject = tenant.name("orders-value");
    register(&registry.api(), &subject, &json!({"schema": avro("int")["avro"]})).await;
    registry.require_compatibility(&subject).await;
    // Apicurio guesses the language from the text, and this has neither `$schema` nor `properties`.
    let unmarked = json!({"jsonSchema": {"patternProperties": {"total": {"type": "integer"}}}, "framed": true, "subject": tenant.name("json")});
    let changes = [(avro("string"), "incompatible"), (unmarked, "one that this registry accepts")];
    assert_unchanged(&tenant, &avro("int"), &changes).await;
}

/// `weir dev` holds such a change back. A sidecar gets it if it only waits for the registry.
#[tokio::test]
async fn a_sidecar_that_is_given_the_change_writes_as_before() {
    let (mut tenant, address) = (Broker::Kafka.tenant().await, scratch::address());
    tenant.broker = Registry::added_to(&tenant.broker, address);
    let _registry = Registry::default().listen(address).await;
    let (project, body) = (Project::new(&orders(&tenant, &avro("int"))), json!({"total": 1}));
    project.run("apply", &[]).await.ok();
    let sidecar = Server::sidecar(&project, &[]).await;
    let mut dangling = avro("Money");
    dangling["references"] = json!([{"name": "Money", "subject": "money", "version": 1}]);
    let changes = [
        json!({"registered": {}, "subject": "misspelt"}),
        json!({"registered": {"version": 9}}),
        dangling,
        json!({"protobuf": "message Order { optional int32 sum = 1; }", "subject": "other"}),
    ];
    for (index, source) in changes.iter().enumerate() {
        // A Topic that the sidecar has no grant for shows when it has the new configuration.
        let marker = format!("marker{index}");
        project.write(&(orders(&tenant, source) + &tenant.topic(&marker, "")));
        sidecar.render_again(&[]).await;
        eventually("the change", async || send(&sidecar.api, &marker, &body).await.status == 403)
            .await;
        assert_eq!(round_trip(&sidecar.api, "orders", &body).await, body, "{source}");
        assert_problem(&send(&sidecar.api, "orders", &json!({"total": []})).await, 400, "total");
    }
    assert_problem(&send(&sidecar.api, "orders", &json!({"sum": 1})).await, 503, "not registered");
}

#[tokio::test]
async fn json_from_before_its_topic_was_framed_is_still_read() {
    let (tenant, body) = (Broker::Embedded.tenant().await, json!({"total": 1}));
    let mut dev = Server::dev(&tenant.loopback("")).await;
    send(&dev.api, "orders", &body).await.expect(200);
    let word = json!({"jsonSchema": {"type": "string"}, "framed": true});
    let schema = json!({"key": word, "value": {"jsonSchema": {"type": "object"}, "framed": true}});
    dev.reload(&super::manifests(&tenant, &[("orders", schema)])).await;
    send(&dev.api.with_header("weir-key", "7"), "orders", &body).await.expect(200);
    // The second id is that of the bodies' schema.
    assert_problem(&dev.api.produce("orders", &b"\0\0\0\0\x02[]"[..]).await, 400, "at the top");

    let polled = dev.api.receive("orders", 2).await;
    assert_eq!(
        [&polled[0]["json"], &polled[1]["json"], &polled[1]["key"]],
        [&body, &body, &json!("7")]
    );
    assert!(polled[0]["headers"].get("weir-error").is_none());
}
