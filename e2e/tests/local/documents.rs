//! The OpenAPI and AsyncAPI documents, validated by third-party tools.

use serde_json::{Value, json};
use weir_e2e::{Broker, Server, broker::document, process, scratch, stand_in::serve};

use crate::{conformance::schemas::order_schema, other_clients::python};

/// Topics with each sort of schema, and routes of each sort.
async fn shop() -> (Server, impl Sized) {
    let (tenant, backend) = (Broker::Embedded.tenant().await, scratch::address());
    let serving = serve(backend, axum::Router::new().fallback(async || r#"{"name": "Ada"}"#)).await;
    let count = json!({"type": "integer", "minimum": 0, "maximum": 9});
    let lines = json!({"type": "array", "items": {"$ref": "#/$defs/count"}});
    let json_schema =
        json!({"type": "object", "properties": {"lines": lines}, "$defs": {"count": count}});
    let size = json!({"type": "enum", "name": "Size", "symbols": ["S", "L"]});
    let avro = order_schema(&[json!({"name": "size", "type": ["null", size], "default": null})]);
    let grants =
        "produce: [{topic: notes}, {topic: carts}, {topic: orders}], consume: [{topic: notes}]";
    let routes = json!([
        {"path": "/carts/{id}", "method": "PUT", "produce": {"topic": "carts", "key": "{id}"}},
        {"path": "/inbox", "consume": {"topic": "notes"}, "description": "Read the notes"},
        {"path": "/people/{id}", "backends": [{"hosts": [format!("http://{backend}")], "urlPattern": "/{id}"}]},
    ]);
    let dev =
        Server::dev(&tenant.manifests(&[
            tenant.topic("notes", ""),
            tenant.topic("payroll", ""),
            tenant.topic(
                "carts",
                &format!("schema: {}", json!({"value": {"jsonSchema": json_schema}})),
            ),
            tenant.topic(
                "orders",
                &format!("schema: {}", json!({"value": {"avro": avro.to_string()}})),
            ),
            tenant.subscription("app", grants),
            document(
                "ApiEndpoint",
                "shop",
                &format!("subscriptions: [{}], routes: {routes}", tenant.name("app")),
            ),
        ]))
        .await;
    (dev, serving)
}

fn keys(object: &Value) -> Vec<&str> {
    object.as_object().unwrap().keys().map(String::as_str).collect()
}

#[tokio::test]
async fn the_openapi_document_has_what_the_caller_may_use_and_schemathesis_finds_no_fault() {
    let (dev, _backend) = shop().await;
    let api = dev.api.get("/v1/openapi.json").await.expect(200);
    let paths = &api["paths"];
    let polling =
        |topic: &str| keys(&paths[format!("/v1/topics/{topic}/messages")]["get"]["responses"])[0];
    assert_eq!([polling("notes"), polling("carts")], ["200", "403"]);
    assert_eq!(paths["/inbox"]["get"]["summary"], "Read the notes");
    assert!(paths.get("/people/{id}").is_some() && !api.to_string().contains("payroll"));
    assert_eq!(api["components"]["schemas"]["topic.carts"]["$defs"]["count"]["maximum"], 9);

    dev.project
        .write_file("schemathesis.toml", include_str!("../../testbed/clients/schemathesis.toml"));
    let mut schemathesis = process::command(scratch::cache().join("clients/bin/schemathesis"));
    schemathesis.current_dir(dev.project.path("")).env("no_proxy", "*");
    schemathesis.args(["run", "--checks=all", &format!("{}/v1/openapi.json", dev.api.url())]);
    process::run_within(std::time::Duration::from_mins(8), schemathesis, "").await.ok();
}

#[tokio::test]
async fn the_asyncapi_document_passes_the_official_schema() {
    let (dev, _backend) = shop().await;
    let mut api = dev.api.get("/v1/asyncapi.json").await.expect(200);
    let operations = [
        "receive.Route1",
        "receive.notes",
        "send.Route0",
        "send.carts",
        "send.notes",
        "send.orders",
    ];
    assert_eq!(keys(&api["operations"]), operations);
    assert_eq!(
        api["components"]["schemas"]["orders"]["$defs"]["Order"]["required"],
        json!(["total"])
    );
    process::run(python("asyncapi.py"), api.to_string()).await.ok();

    api["operations"]["send.notes"]["action"] = json!("publish");
    process::run(python("asyncapi.py"), api.to_string()).await.exited(1).says("ValidationError");
}
