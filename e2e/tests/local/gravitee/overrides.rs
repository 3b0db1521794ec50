//! Topics, keys and routing keys that requests and messages choose.

use serde_json::json;
use weir_e2e::{Broker, Project, Server, api::texts, backend::Backend};

use super::{assert_failure, endpoint, post, publish, read, take, topics};

on_every_broker!(a_request_or_a_message_picks_among_the_granted_topics);

async fn a_request_or_a_message_picks_among_the_granted_topics(broker: Broker) {
    let t = broker.tenant().await;
    let by_header = "{#request.headers['X-Topics'][0]}";
    let routes = json!({"routes": [
        {"path": "/any", "produce": {"topic": by_header, "key": "{#jsonPath(#message.content, '$.sku')}", "headers": {"tx": "{#request.transactionId}"}}},
        {"path": "/any", "consume": {"topic": by_header}},
        {"path": "/sorted", "produce": {"topic": "{#jsonPath(#message.content, '$.to')}", "key": "{#message.contentLength}"}},
    ]});
    let entries = [
        ("north", "qos: Auto"),
        ("south", r##"qos: Auto, filter: "#message.metadata.key != 'skip'""##),
    ];
    let settings = json!({"httpGet": {"metadataInPayload": true}});
    let dev = Server::dev(
        &(topics(&t, "", &entries)
            + &t.topic("secret", "")
            + &endpoint(&t, "shop", &settings, &routes)),
    )
    .await;
    let to = |topics| dev.api.with_header("x-topics", topics);

    assert_failure(&post(&to("north,secret"), "/any", r#"{"sku": "no"}"#).await, 403, "no grant");
    assert_failure(&to("secret").get("/any").await, 403, "no grant");
    assert_failure(&to("west").get("/any").await, 404, "no Topic");
    assert_failure(&post(&dev.api, "/any", "{}").await, 500, "Invalid configuration");
    assert_failure(&post(&to(" , "), "/any", "{}").await, 500, "Invalid configuration");
    assert_failure(&post(&to("north"), "/any", "{}").await, 500, "Invalid configuration");
    assert_failure(&post(&to("{#'north'}"), "/any", r#"{"sku": 1}"#).await, 404, "no Topic");

    publish(&to("south"), "/any", r#"{"sku": "skip"}"#).await;
    publish(&to("north, south"), "/any?X-Gravitee-Transaction-Id=t1", r#"{"sku": "tea"}"#).await;
    let native = dev.api.receive("north", 1).await;
    assert_eq!((&native[0]["key"], &native[0]["headers"]["tx"]), (&json!("tea"), &json!("t1")));
    assert_eq!(take(&to("south"), "/any", 1).await[0]["metadata"]["key"], "tea");

    for body in [r#"{"to": "north"}"#, r#"{"to": "south"}"#] {
        publish(&dev.api, "/sorted", body).await;
    }
    let mut both = take(&to("north,south"), "/any", 2).await;
    both.sort_by_key(|item| item["content"].to_string());
    for (item, topic) in both.iter().zip(["north", "south"]) {
        assert_eq!(
            (&item["metadata"]["topic"], &item["metadata"]["key"]),
            (&json!(t.name(topic)), &json!("15"))
        );
    }
}

#[tokio::test]
async fn a_request_picks_the_routing_key_within_the_entrys_bindings() {
    let t = Broker::RabbitMq.tenant().await;
    let keyed = json!({"topic": "orders", "routingKey": "{key}"});
    let routes = json!({"routes": [{"path": "/{key}", "produce": keyed}, {"path": "/{key}", "consume": keyed}]});
    let entries = [("orders", "qos: Auto, rabbitmq: {routingKeys: ['eu.*']}")];
    let manifests =
        topics(&t, "allowUnroutable: true", &entries) + &endpoint(&t, "shop", &json!({}), &routes);
    let dev = Server::dev(&manifests).await;
    for key in ["/*.paid", "/%23"] {
        dev.api.get(key).await.expect(200);
    }
    for key in ["/us.paid", "/eu.made", "/eu.paid"] {
        publish(&dev.api, key, key).await;
    }
    assert_eq!(read(&dev.api, "/*.paid", 1).await, ["/eu.paid"]);
    assert_eq!(read(&dev.api, "/%23", 2).await, ["/eu.made", "/eu.paid"]);
    let native = dev.api.receive("orders", 1).await;
    assert_eq!(
        (texts(&native), &native[0]["metadata"]["routingKey"]),
        (vec!["/eu.made"], &json!("eu.made"))
    );
    assert_failure(
        &post(&dev.api, &format!("/{}", "k".repeat(256)), "").await,
        500,
        "Invalid configuration",
    );
}

#[tokio::test]
async fn a_route_may_call_a_backend() {
    let (t, backend) = (Broker::Embedded.tenant().await, Backend::start().await);
    let route = |path, backend| json!({"path": path, "timeout": "1m", "backends": [backend]});
    let routes = [
        route("/up", backend.at("/{#request.id}")),
        route("/down", backend.answering(500, &[], "")),
    ];
    let dev = Server::dev(
        &(topics(&t, "", &[("orders", "")])
            + &endpoint(&t, "shop", &json!({}), &json!({"routes": routes}))),
    )
    .await;
    assert_eq!(dev.api.get("/up?X-Gravitee-Request-Id=r1").await.expect(200)["url"], "/r1");
    assert_failure(&dev.api.get("/down").await, 502, "answered 500");
}

#[tokio::test]
async fn settings_that_cannot_hold_are_refused() {
    let t = Broker::Embedded.tenant().await;
    let posting = |more| json!({"routes": [crate::gateway::with(json!({"path": "/", "produce": {"topic": "orders"}}), &more)]});
    let keyed = json!({"produce": {"topic": "orders", "routingKey": "{#message.key}"}});
    for (settings, more, fault) in [
        (json!({"sse": {"heartbeatInterval": "1s"}}), posting(json!({})), "heartbeatInterval"),
        (json!({}), posting(json!({"requestSchema": {"type": "object"}})), "websocket.publisher"),
        (json!({}), posting(keyed), "comes from the request"),
        (
            json!({}),
            posting(json!({"produce": {"topic": "orders, other"}})),
            "may produce \"other\"",
        ),
        (json!({}), json!({"dialect": "Weir"}), "need dialect: Gravitee"),
    ] {
        let project = Project::new(
            &(topics(&t, "", &[("orders", "")]) + &endpoint(&t, "shop", &settings, &more)),
        );
        project.run("check", &[]).await.exited(1).says(fault);
    }
}
