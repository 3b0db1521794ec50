//! Schemas as registries hold them. `conformance/schemas.rs` has what is run on every broker.

mod avro;
mod changes;
mod confluent;
mod logins;
mod references;
mod subjects;

use serde_json::{Value, json};
use weir_e2e::{Api, Response, Server, Tenant, api::route};

/// The Topics `topics`, each with its `schema`, and a Subscription that produces and consumes all.
fn manifests(tenant: &Tenant, topics: &[(&str, Value)]) -> String {
    let entries: Vec<_> = topics.iter().map(|(name, _)| json!({"topic": name})).collect();
    let app = tenant.subscription("app", &format!("produce: {0}, consume: {0}", json!(entries)));
    let topics =
        topics.iter().map(|(name, schema)| tenant.topic(name, &format!("schema: {schema}")));
    tenant.manifests(&topics.chain([app]).collect::<Vec<_>>())
}

/// The Topic `orders`, whose bodies have the schema `source`.
fn orders(tenant: &Tenant, source: &Value) -> String {
    manifests(tenant, &[("orders", json!({"value": source}))])
}

/// An Avro record. `fields` has the type of each field by its name.
fn record(name: &str, fields: &Value) -> Value {
    let fields = fields.as_object().unwrap().iter();
    let fields: Vec<_> = fields.map(|(name, kind)| json!({"name": name, "type": kind})).collect();
    json!({"type": "record", "name": name, "fields": fields})
}

/// Starts `weir dev`, and waits until the registry has its schemas, however slow that is.
async fn provisioned(manifests: &str) -> Server {
    let mut dev = Server::dev(manifests).await;
    dev.process.logged("provisioned and served", 1).await;
    dev
}

async fn send(api: &Api, topic: &str, body: &Value) -> Response {
    api.post(&route(topic, "messages"), body).await
}

/// Takes and acknowledges the next message.
async fn take(api: &Api, topic: &str) -> Value {
    let mut polled = api.receive(topic, 1).await;
    api.ack(topic, &polled).await.expect(204);
    polled.remove(0)
}

/// Produces `body`, and returns it as it is consumed.
async fn round_trip(api: &Api, topic: &str, body: &Value) -> Value {
    send(api, topic, body).await.expect(200);
    take(api, topic).await["json"].take()
}

#[tokio::test]
async fn the_manuals_example_works_as_printed() {
    let example = crate::repository::project_file("examples/schemas/weir.yaml");
    let dev = Server::dev(&std::fs::read_to_string(example).unwrap()).await;
    let commands = crate::manual::code_blocks("docs/schemas.md", "Try it").concat();
    let shell = crate::manual::shell(&dev.project.path(""), &commands, dev.address);
    let printed = weir_e2e::process::run(shell, "").await.ok();
    for part in [r#""amount":"12.30""#, "2024-02-29T12:45:00.000Z", r#""weightGrams":0"#] {
        assert!(printed.contains(part), "no {part} in {printed}");
    }
}
