//! The produce service, and who may call.

use futures::future::join_all;
use reqwest::Method;
use serde_json::json;
use weir_e2e::{
    Broker, Project, Response, Server, Tenant, api::texts, broker::document,
    certificates::CertificateAuthority, eventually, scratch,
};

use super::{
    ORDERS, assert_exception, consumer, endpoint, producer, publish, strings, take, values,
};
use crate::gateway::resource;

on_logs!(
    each_header_of_a_producer_counts,
    a_certificate_is_checked_against_the_grants_on_every_call
);

async fn each_header_of_a_producer_counts(broker: Broker) {
    let t = broker.tenant().await;
    let dev =
        Server::dev(&(t.loopback("") + &endpoint(&t, &json!({"axual": {"cluster": "north-1"}}))))
            .await;
    let api = producer(&dev.api, "p1");

    for (name, value) in [
        ("axual-producer-uuid", ""),
        ("axual-application-id", ""),
        ("axual-application-version", &"1".repeat(257)),
        ("axual-acknowledge-strategy", "SOME"),
        ("axual-order-strategy", "ANY"),
        ("axual-maximum-delivery-time", "49"),
        ("axual-maximum-delivery-time", "60001"),
        ("axual-linger-delivery-time", "-1"),
        ("axual-linger-delivery-time", "2001"),
    ] {
        let refused = api.with_header(name, value).post(ORDERS, &strings("k", "no")).await;
        assert_exception(&refused, 400, &name.to_uppercase());
    }
    let nothing = json!({"type": "NULL"});
    for (body, fault) in [
        (json!([]), "not a valid ProduceRequest"),
        (json!({"keyMessage": nothing}), "valueMessage"),
        (json!({"keyMessage": nothing, "valueMessage": {"type": "BYTES"}}), "BYTES"),
        (
            json!({"keyMessage": {"type": "STRING", "message": 1}, "valueMessage": nothing}),
            "keyMessage needs a string",
        ),
    ] {
        assert_exception(&api.post(ORDERS, &body).await, 400, fault);
    }
    assert_exception(
        &api.post("/stream/default/nothing", &strings("k", "no")).await,
        404,
        "no Topic",
    );
    assert_exception(
        &api.post("/stream/nowhere/orders", &strings("k", "no")).await,
        404,
        "no environment",
    );
    assert_exception(&Response::of(api.request(Method::PUT, ORDERS)).await, 405, "PUT");

    let first = (api.with_header("axual-application-version", "1.2"))
        .with_header("axual-acknowledge-strategy", "ALL")
        .with_header("axual-maximum-delivery-time", "60000");
    let answer = first.post(ORDERS, &strings("k", "first")).await.expect(200);
    assert_eq!(
        (&answer["cluster"], &answer["stream"], &answer["offset"]),
        (&json!("north-1"), &json!("orders"), &json!(0))
    );
    // The producer is set up already, so it goes on waiting for the broker.
    let later = api.with_header("axual-acknowledge-strategy", "NONE");
    let tombstone = json!({"keyMessage": strings("k", "")["keyMessage"], "valueMessage": nothing});
    assert_eq!(later.post("/topic/default/orders", &tombstone).await.expect(200)["offset"], 1);
    let polled = dev.api.receive("orders", 2).await;
    let lineage = json!({"Axual-Producer-Id": "org.shop", "Axual-Producer-Version": "1.2"});
    assert_eq!((&polled[0]["key"], &polled[0]["text"]), (&json!("k"), &json!("first")));
    assert_eq!((&polled[1]["headers"], polled[1].get("text")), (&lineage, None));

    let unacknowledged = |uuid, linger| {
        (producer(&dev.api, uuid).with_header("axual-acknowledge-strategy", "NONE"))
            .with_header("axual-order-strategy", "KEEPING")
            .with_header("axual-linger-delivery-time", linger)
    };
    let numbers: Vec<_> = (0..20).map(|number| number.to_string()).collect();
    for number in &numbers {
        assert!(
            unacknowledged("p2", "0").post(ORDERS, &strings("k", number)).await.expect(200)["offset"]
                .is_null()
        );
    }
    assert_eq!(texts(&dev.api.receive("orders", 20).await), numbers);

    // This one lingers, so it is a second younger than the last at least.
    unacknowledged("p3", "1000").post(ORDERS, &strings("k", "lingering")).await.expect(200);
    let all = take(&consumer(&dev.api, "audit", "c1"), ORDERS, 23).await;
    assert!(
        all[22]["produceTimestamp"].as_i64().unwrap()
            - all[21]["produceTimestamp"].as_i64().unwrap()
            >= 1000
    );
    assert_eq!(all[1]["valueMessage"], nothing);

    let losing = producer(&dev.api, "p4").with_header("axual-order-strategy", "LOSING");
    let body = strings("k", "together");
    for answer in join_all((0..5).map(|_| losing.post(ORDERS, &body))).await {
        assert!(answer.expect(200)["offset"].is_number());
    }
}

#[tokio::test]
async fn the_delivery_time_bounds_the_wait_for_a_broker_that_is_unreachable() {
    let unreachable = format!("kafka: {{bootstrapServers: ['{}']}}", scratch::address());
    let t = Tenant::new(document("Broker", "main", &unreachable));
    let sidecar =
        Server::sidecar(&Project::new(&(t.loopback("") + &endpoint(&t, &json!({})))), &[]).await;
    let api = producer(&sidecar.api, "p1").with_header("axual-maximum-delivery-time", "50");
    assert_exception(&api.post(ORDERS, &strings("k", "lost")).await, 500, "delivery time of 50ms");
    let unacknowledged =
        producer(&sidecar.api, "p2").with_header("axual-acknowledge-strategy", "NONE");
    unacknowledged.post(ORDERS, &strings("k", "lost")).await.expect(200);
}

async fn a_certificate_is_checked_against_the_grants_on_every_call(broker: Broker) {
    let (t, ca) = (broker.tenant().await, CertificateAuthority::generate());
    let tls = ca.secret("tls", &scratch::host().to_string());
    let manifests = |produce: serde_json::Value| {
        let client = |name: &str, produce: &serde_json::Value| {
            let credentials = json!({"mtls": {"subject": format!("CN={name}")}});
            let spec = json!({"credentials": credentials, "produce": produce, "consume": [{"topic": "orders"}]});
            resource("Subscription", &t.name(name), &spec)
        };
        let spec =
            json!({"subscriptions": [t.name("app"), t.name("spy")], "tls": {"secretName": "tls"}});
        t.manifests(&[
            t.topic("orders", ""),
            client("app", &produce),
            client("spy", &json!([])),
            endpoint(&t, &spec),
            tls.clone(),
        ])
    };
    let mut dev = Server::dev(&manifests(json!([{"topic": "orders"}]))).await;
    let [app, spy] = ["app", "spy"].map(|name| dev.exposed.over_tls(&ca, Some(name)));
    let try_to_publish = async |api| producer(api, "plain").post(ORDERS, &strings("k", "no")).await;

    publish(&app, ORDERS, "first").await;
    assert_exception(&try_to_publish(&spy).await, 403, "no grant");
    for name in [None, Some("stranger")] {
        let stranger = dev.exposed.over_tls(&ca, name);
        assert_exception(
            &consumer(&stranger, "billing", "c1").get(ORDERS).await,
            403,
            "certificate",
        );
    }
    // The same application and UUID reach neither the other's group nor its consumer.
    let own = consumer(&app, "billing", "c1").with_header("axual-value-type", "NULL");
    assert_eq!(take(&own, ORDERS, 1).await[0]["valueMessage"]["type"], "NULL");
    assert_eq!(values(&consumer(&spy, "billing", "c1"), ORDERS, 1).await, ["first"]);

    dev.reload(&manifests(json!([]))).await;
    eventually("the grant to end", async || try_to_publish(&app).await.status == 403).await;
}
