//! The admin port, which anybody who reaches the pod can call.

use std::net::{IpAddr, Ipv4Addr};

use nix::sys::signal::Signal;
use reqwest::Method;
use serde_json::{Value, json};
use weir_e2e::{
    Api, Broker, Project, Response, Server, Tenant, api::client_trusting, queues::QueueBroker,
    scratch, wire::Wire,
};

use crate::{conformance::publish, problem::assert_problem};

const SETTLE: &str = "/peer/v1/settle";

/// What a sidecar of release 0.1 sends to pass `verdict` on.
fn unsigned(tenant: &Tenant, message: &Value, verdict: &Value) -> Value {
    json!({
        "subscription": {"namespace": "default", "name": tenant.name("app")},
        "topic": {"namespace": "default", "name": "orders"},
        "verdict": verdict,
        "receipts": [message["receipt"]],
    })
}

#[tokio::test]
async fn a_replica_of_the_last_release_is_served_during_a_rollout() {
    let tenant = Broker::Embedded.tenant().await;
    let dev = Server::dev(&tenant.loopback("")).await;
    publish(&dev.api, ["one"]).await;
    let held = dev.api.receive("orders", 1).await;
    let forever = json!({"extend": {"secs": u64::MAX, "nanos": 0}});
    let nack = json!({"nack": {"delay": {"secs": 0, "nanos": 0}, "reason": null}});
    for (verdict, refused) in
        [(&forever, json!([])), (&nack, json!([])), (&json!("ack"), json!([0]))]
    {
        let request = unsigned(&tenant, &held[0], verdict);
        assert_eq!(dev.admin.post(SETTLE, &request).await.expect(200), refused);
    }
    assert_eq!(dev.api.receive("orders", 1).await[0]["deliveryCount"], 2);
}

#[tokio::test]
async fn after_a_rollout_a_receipt_alone_settles_nothing() {
    let tenant = Broker::Kafka.tenant().await;
    let project = Project::new(&tenant.loopback("ackTimeout: 1h"));
    project.run("apply", &[]).await.ok();
    let project = project.with_environment(&[("WEIR_UNSIGNED_PEER_WINDOW", "0s")]);
    let (mut holder, mut other) =
        (Server::sidecar(&project, &[]).await, Server::sidecar(&project, &[]).await);
    publish(&holder.api, ["one", "two"]).await;
    let held = holder.api.receive("orders", 2).await;
    let request = unsigned(&tenant, &held[0], &json!("ack"));
    for admin in [holder.admin.clone(), holder.admin.with_header("weir-signature", &"0".repeat(64))]
    {
        assert_eq!(admin.post(SETTLE, &request).await.status, 403);
    }

    // Replicas sign what they pass on, and pass the cause of a refusal back.
    crate::conformance::settle(&other.api, "nack", &held[..1], json!({})).await.expect(204);
    assert_problem(&other.api.ack("orders", &held[..1]).await, 409, "already nacked");
    holder.process.kill();
    assert_problem(&other.api.ack("orders", &held[1..]).await, 409, "cannot be reached");
    other.process.logged("the replica that holds a lease cannot be reached", 1).await;
}

#[tokio::test]
async fn a_replica_whose_broker_is_unreachable_is_not_logged_as_unreachable() {
    let mut broker = QueueBroker::start(Broker::Mqtt, scratch::host()).await;
    let project = Project::new(&broker.tenant().loopback("ackTimeout: 1h"));
    project.run("apply", &[]).await.ok();
    let (holder, other) =
        (Server::sidecar(&project, &[]).await, Server::sidecar(&project, &[]).await);
    publish(&holder.api, ["one"]).await;
    let held = holder.api.receive("orders", 1).await;
    let QueueBroker::Mqtt(mosquitto) = &mut broker else { unreachable!() };
    mosquitto.process.signal(Signal::SIGSTOP);
    assert_problem(&other.api.ack("orders", &held).await, 504, "the broker did not confirm");
    assert!(!other.process.log().contains("cannot be reached"));
}

#[tokio::test]
async fn a_declared_length_takes_nothing_from_other_replicas() {
    let tenant = Broker::Embedded.tenant().await;
    let dev = Server::dev(&tenant.loopback("")).await;
    publish(&dev.api, ["one"]).await;
    let held = dev.api.receive("orders", 1).await;
    let address = dev.admin.url().trim_start_matches("http://").parse().unwrap();
    let headers = ["Content-Length: 8388608", "Expect: 100-continue"];
    let mut silent = Wire::begin(address, &format!("POST {SETTLE}"), &headers).await;
    assert_eq!(silent.response().await.status, 100);
    let request = unsigned(&tenant, &held[0], &json!("ack"));
    assert_eq!(dev.admin.post(SETTLE, &request).await.expect(200), json!([]));
}

#[tokio::test]
async fn traffic_that_a_mesh_delivers_cannot_drain_the_sidecar() {
    let dev = Server::dev(&Broker::Embedded.tenant().await.loopback("")).await;
    let drain = async |api: &Api| Response::of(api.request(Method::POST, "/drain")).await.status;
    let istio =
        client_trusting(Vec::new()).local_address(IpAddr::from(Ipv4Addr::new(127, 0, 0, 6)));
    let delivered = istio.build().unwrap().post(format!("{}/drain", dev.admin.url()));
    assert_eq!(Response::of(delivered).await.status, 403);
    assert_eq!(drain(&dev.admin.with_header("x-forwarded-proto", "http")).await, 403);
    crate::conformance::assert_drained(&dev.api).await;
    assert_eq!(drain(&dev.admin).await, 200);
}
