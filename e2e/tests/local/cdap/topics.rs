//! Topics, their properties and their generations.

use reqwest::Method;
use serde_json::json;
use weir_e2e::{Api, Broker, Project, Response, Server, eventually};

use super::{assert_fails, manifests, page, path, publish, read, serve};

on_logs!(a_topic_is_created_changed_and_recreated, declared_topics_are_shown_and_never_changed);

const PROVISIONING: &str = "provisioning: {brokerRef: {name: main}, maxTopics: 2}";

async fn call(api: &Api, method: Method, path: &str, body: &'static str) -> Response {
    Response::of(api.request(method, path).body(body)).await
}

async fn a_topic_is_created_changed_and_recreated(broker: Broker) {
    let mut dev = serve(broker, PROVISIONING).await;
    let (api, topic) = (dev.api.clone(), "/v1/namespaces/default/topics/Audit_Log");
    let properties = path("v3", "Audit_Log", "properties");
    let put = async |path: &str, body| call(&api, Method::PUT, path, body).await;
    for bad in [r#"{"ttl": 0}"#, r#"{"ttl": "soon"}"#, r#"{"ttl": 2147483648}"#, r#"{"ttl": 1.5}"#]
    {
        assert_fails(&put(topic, bad).await, 400, "ttl");
        assert_fails(&put(&properties, bad).await, 400, "ttl");
    }
    assert_fails(&put(topic, r#"{"generation": 0}"#).await, 400, "generation");
    assert_fails(&put(topic, "[").await, 400, "JSON");
    assert_fails(&put("/v1/namespaces/default/topics/a.b", "").await, 400, "cannot be a topic");
    assert_fails(&put("/v1/namespaces/a%2Fb/topics/c", "").await, 400, "cannot be a namespace");
    assert_fails(&put(&properties, "{}").await, 404, "no topic");

    let created = put(topic, r#"{"ttl": 2147483647, "team": "shop", "generation": "9"}"#).await;
    assert!(created.expect(200).is_null());
    publish(&api, "Audit_Log", "first").await;
    assert_fails(&put(topic, "").await, 409, "exists");
    let shown = json!({"generation": "1", "ttl": "2147483647", "team": "shop"});
    assert_eq!(api.get(topic).await.expect(200), shown);
    put(&properties, r#"{"size": 3}"#).await.expect(200);
    assert_eq!(
        api.get(topic).await.expect(200),
        json!({"generation": "1", "ttl": "604800", "size": "3"})
    );
    assert_eq!(read(&api, "Audit_Log", 1).await, ["first"]);

    // Each of CDAP's namespaces has topics of its own.
    let system = "/v3/namespaces/system/topics";
    assert_eq!(api.get(system).await.expect(200), json!([]));
    put(&format!("{system}/Audit_Log"), "").await.expect(200);
    assert_eq!(api.get(system).await.expect(200), json!(["Audit_Log"]));
    assert_eq!(
        api.post(&format!("{system}/Audit_Log/poll"), &json!({})).await.expect(200),
        json!([])
    );
    assert_fails(&put(&format!("{system}/third"), "").await, 403, "maxTopics");

    assert!(call(&api, Method::DELETE, topic, "").await.expect(200).is_null());
    assert_fails(&call(&api, Method::DELETE, topic, "").await, 404, "no topic");
    assert_fails(&api.get(topic).await, 404, "no topic");
    dev.restart().await;
    put(topic, "").await.expect(200);
    assert_eq!(api.get(topic).await.expect(200)["generation"], "2");
    publish(&api, "Audit_Log", "second").await;
    assert_eq!(read(&api, "Audit_Log", 1).await, ["second"]);

    put(&properties, r#"{"ttl": "1"}"#).await.expect(200);
    let is_empty = async || page(&api, "v1", "Audit_Log", &json!({})).await.is_empty();
    eventually("the message to expire", is_empty).await;
}

async fn declared_topics_are_shown_and_never_changed(broker: Broker) {
    let tenant = broker.tenant().await;
    let endpoint = "basePath: /tms, cdap: {namespaces: {system: default}}";
    let mut dev = Server::dev(&manifests(&tenant, endpoint)).await;
    let api = dev.api.beneath("/tms/v3/namespaces");
    for namespace in ["default", "system"] {
        let listed = api.get(&format!("/{namespace}/topics")).await.expect(200);
        assert_eq!(listed, json!(["orders", "read", "wide", "written"]));
    }
    assert_fails(&api.get("/other/topics/orders").await, 404, "no topic");
    let shown = api.get("/system/topics/wide").await.expect(200);
    assert_eq!(shown, json!({"generation": "1", "ttl": "3600"}));
    assert_fails(
        &call(&api, Method::PUT, "/default/topics/new", "").await,
        403,
        "spec.provisioning",
    );

    dev.reload(&manifests(&tenant, &format!("{endpoint}, {PROVISIONING}"))).await;
    for (method, path, status, cause) in [
        (Method::PUT, "orders", 409, "exists"),
        (Method::PUT, "foreign", 403, "no grant"),
        (Method::PUT, "orders/properties", 403, "declared"),
        (Method::DELETE, "orders", 403, "declared"),
        (Method::POST, "orders", 405, "POST"),
    ] {
        assert_fails(
            &call(&api, method, &format!("/default/topics/{path}"), "").await,
            status,
            cause,
        );
    }
}

#[tokio::test]
async fn a_broker_with_no_log_is_refused() {
    let tenant = Broker::RabbitMq.tenant().await;
    let checked = Project::new(&manifests(&tenant, PROVISIONING)).run("check", &[]).await;
    let said = checked.stdout + &checked.stderr;
    assert!(said.contains("spec.provisioning.brokerRef") && said.contains("reads a log"), "{said}");
    let dev = Server::dev(&manifests(&tenant, "")).await;
    assert_fails(&dev.api.post(&path("v3", "orders", "poll"), &json!({})).await, 400, "no log");
}
