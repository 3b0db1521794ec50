//! The native API's behaviour that does not depend on the broker.

use reqwest::Method;
use serde_json::json;
use weir_e2e::{
    Broker, Response, Server,
    api::{receipts, texts},
    broker::document,
    eventually,
};

use crate::{
    conformance::{loopback, publish},
    problem::assert_problem,
};

#[tokio::test]
async fn a_bad_request_gets_a_problem_document_with_the_remedy() {
    let tenant = Broker::Embedded.tenant().await;
    let dev = Server::dev(&(tenant.loopback("") + &tenant.topic("payroll", ""))).await;
    let api = &dev.api;
    let (ack, nack) = ("/v1/topics/orders/ack", "/v1/topics/orders/nack");
    let many = json!({"messages": vec![json!({}); 10_001]});
    for (response, status, cause) in [
        (api.produce("payroll", "").await, 403, "add the topic to spec.produce"),
        (api.get("/v1/topics/payroll/messages").await, 403, "add the topic to spec.consume"),
        (api.produce("hr/anything", "").await, 403, "no grant"),
        (
            api.with_header("weir-subscription", "x").produce("orders", "").await,
            403,
            "does not act as",
        ),
        (api.produce("ordres", "").await, 404, "Did you mean \"orders\"?"),
        (api.get("/v2").await, 404, "GET /v1/openapi.json"),
        (api.get(ack).await, 405, "GET"),
        (api.get("/v1/topics/orders/messages?wait=soon").await, 400, "such as 500ms"),
        (api.get("/v1/topics/orders/messages?max=0").await, 400, "max"),
        (api.get("/v1/topics/%FF/messages").await, 400, "UTF-8"),
        (api.post(ack, &json!(["receipt"])).await, 400, "receipts"),
        (api.post(ack, &json!({"receipts": [], "delay": "1s"})).await, 400, "only with nack"),
        (api.post(nack, &json!({"receipts": [], "delay": "a while"})).await, 400, "not a duration"),
        (api.post("/v1/topics/orders/batch", &many).await, 413, "split it"),
    ] {
        assert_problem(&response, status, cause);
    }
}

#[tokio::test]
async fn the_list_shows_what_the_caller_may_use() {
    let tenant = Broker::Embedded.tenant().await;
    let dev = Server::dev(&(tenant.loopback("qos: Auto") + &tenant.topic("payroll", ""))).await;
    let response = dev.api.with_header("weir-transaction-id", "checkout-7").get("/v1/topics").await;
    let subscription = format!("default/{}", tenant.name("app"));
    let access = ["Produce", "Consume"];
    let orders =
        json!({"name": "orders", "subscription": subscription, "access": access, "qos": "Auto"});
    assert_eq!(response.expect(200), json!({"topics": [orders]}));
    assert_eq!(response.header("weir-transaction-id"), Some("checkout-7"));
}

#[tokio::test]
async fn several_subscriptions_each_get_every_message() {
    let tenant = Broker::Embedded.tenant().await;
    let audit = tenant.subscription("audit", "consume: [{topic: orders}]");
    let dev = Server::dev(&(tenant.loopback("") + &audit)).await;
    let request = dev.api.request(Method::POST, "/v1/topics/default/orders/messages");
    Response::of(request.body("both")).await.expect(200);
    assert_problem(&dev.api.get("/v1/topics/orders/messages").await, 400, "Weir-Subscription");
    for name in ["app", "audit"] {
        let api = dev.api.with_header("weir-subscription", &tenant.name(name));
        assert_eq!(texts(&api.receive("default/orders", 1).await), ["both"]);
    }
}

#[tokio::test]
async fn an_endpoint_serves_produce_and_consume_routes() {
    let tenant = Broker::Embedded.tenant().await;
    let routes = r#"[
        {path: "/orders/{region}", method: PUT, produce: {topic: orders, key: "eu-{region}"}},
        {path: /inbox, consume: {topic: orders}}]"#;
    let spec = format!("subscriptions: [{}], routes: {routes}", tenant.name("app"));
    let dev = Server::dev(&(tenant.loopback("") + &document("ApiEndpoint", "shop", &spec))).await;

    Response::of(dev.api.request(Method::PUT, "/orders/n%C3%B6rd").body("hi")).await.expect(200);
    let wrong = dev.api.get("/orders/north").await;
    assert_problem(&wrong, 405, "GET");
    assert_eq!(wrong.header("allow"), Some("PUT"));
    let message = dev.api.get("/inbox?wait=1m").await.expect(200)["messages"][0].take();
    assert_eq!((&message["key"], &message["text"]), (&json!("eu-nörd"), &json!("hi")));
    dev.api.post("/inbox/ack", &receipts([&message])).await.expect(204);
}

#[tokio::test]
async fn a_key_is_computed_from_the_request_and_what_was_sent_is_not_evaluated() {
    let tenant = Broker::Embedded.tenant().await;
    let key = "{#request.headers['x-tenant']}/{#message.json.n + 1}/{id}/{#request.params.q}";
    let routes = json!([{"path": "/in/{id}", "produce": {"topic": "orders", "key": key}}]);
    let spec = format!("subscriptions: [{}], routes: {routes}", tenant.name("app"));
    let dev = Server::dev(&(tenant.loopback("") + &document("ApiEndpoint", "shop", &spec))).await;
    assert_problem(&dev.api.post("/in/a?q=b", &json!({"n": 1})).await, 400, "x-tenant");
    dev.api.with_header("x-tenant", "{#1+1}").post("/in/a?q=b", &json!({"n": 1})).await.expect(200);
    assert_eq!(dev.api.receive("orders", 1).await[0]["key"], "{#1+1}/2/a/b");
}

#[tokio::test]
async fn an_idle_stream_has_heartbeats_and_ends_with_the_sidecar() {
    let mut dev = loopback(Broker::Embedded, "").await;
    let mut events = weir_e2e::streams::Events::open(&dev.api, "/v1/topics/orders/messages").await;
    while events.next_block().await.unwrap() != ":\n\n" {}
    assert!(dev.process.terminate().await.success());
    while events.next_block().await.is_some() {}
}

#[tokio::test]
async fn check_refuses_expressions_and_schemas_that_cannot_work() {
    let tenant = Broker::Embedded.tenant().await;
    let remote = format!("http://{}/schema.json", weir_e2e::scratch::address());
    let schemas = json!({"key": {"avro": "\"strng\""}, "value": {"jsonSchema": {"$ref": remote}}});
    let manifests = tenant.loopback("filter: 'mesage.key == 1'")
        + &tenant.topic("typed", &format!("schema: {schemas}"));
    let output = weir_e2e::Project::new(&manifests).run("check", &[]).await.exited(1);
    output.says("spec.consume[0].filter").says("Did you mean \"message\"?");
    output.says("spec.schema.key.avro").says("A $ref must point within the schema");
}

#[tokio::test]
async fn the_embedded_log_drops_what_retention_has_passed_and_says_so() {
    let tenant = Broker::Embedded.tenant().await;
    let app = tenant.subscription("app", "produce: [{topic: orders}], consume: [{topic: orders}]");
    let keeping = |time| tenant.manifests(&[tenant.topic("orders", time), app.clone()]);
    let mut dev = Server::dev(&keeping("retention: 1ms")).await;
    publish(&dev.api, ["old"]).await;
    eventually("the message to expire", async || {
        dev.restart().await;
        dev.api.poll("orders", 1, std::time::Duration::ZERO).await.is_empty()
    })
    .await;
    dev.reload(&keeping("retention: 1h")).await;
    publish(&dev.api, ["new"]).await;
    assert_eq!(texts(&dev.api.receive("orders", 1).await), ["new"]);
    dev.process.logged("expired before they were consumed", 1).await;
    assert!(dev.process.log().contains("0..0"), "the log does not name the offsets");
}
