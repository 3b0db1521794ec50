//! Weir's chart, operator and sidecars in a real cluster, with real Kafka: `e2e/run cluster`.
#![cfg(test)]

mod admission;
mod chart;
mod convergence;
mod deletion;
mod delivery;
mod disconnection;
mod example;
mod gateway;
mod injection;
mod limits;
mod pod_lifecycle;
mod provisioning;
mod queues;
mod secrets;
mod security;
mod shipping;
mod telemetry;
mod tenancy;
// These need the cluster to themselves. Their names put them last, and let `e2e/run` run them apart.
mod whole_durability;
mod whole_operator;

use serde_json::Value;
use weir_e2e::{
    Kafka,
    cluster::{Cluster, Namespace, Pod},
    kafka::{Security, Tool},
};

/// The Broker `main` with its admin Secret, on a listener where Weir manages access.
fn managed(kafka: &Kafka) -> String {
    kafka.manifests(Security::ScramSha512)
}

/// A namespace with [`Namespace::loopback`] on the shared Kafka.
async fn loopback(cluster: &Cluster, topic: &str) -> Namespace {
    let namespace = cluster.namespace().await;
    namespace.loopback(&managed(cluster.kafka().await), topic).await;
    namespace
}

/// The names of the topics that Kafka holds for `namespace`, less their prefix.
async fn topics_of(kafka: &Kafka, namespace: &Namespace) -> Vec<String> {
    let (listing, prefix) = (kafka.tool(Tool::Topics, "--list").await, namespace.on_broker(""));
    listing.lines().filter_map(|name| name.strip_prefix(&prefix)).map(str::to_owned).collect()
}

/// Kafka's own description of the Topic `name`.
async fn describe(kafka: &Kafka, namespace: &Namespace, name: &str) -> String {
    kafka.tool(Tool::Topics, &format!("--describe --topic {}", namespace.on_broker(name))).await
}

/// The lines of Kafka's lists of ACLs and users that name a user of `namespace`.
async fn access_of(kafka: &Kafka, namespace: &Namespace) -> String {
    let (acls, users) = tokio::join!(
        kafka.tool(Tool::Acls, "--list"),
        kafka.tool(Tool::Configs, "--describe --entity-type users")
    );
    let prefixes = ["User:", "'"].map(|start| format!("{start}{}_", namespace.name));
    let lines = acls.lines().chain(users.lines());
    lines.filter(|line| prefixes.iter().any(|prefix| line.contains(prefix))).collect()
}

/// The configuration that the operator gives to `pod`.
async fn configuration_of(cluster: &Cluster, pod: &Pod) -> Value {
    let replica = cluster.replicas().await[0];
    cluster.configuration(replica, &pod.token("weir.dev").await).await.unwrap()
}

/// The user name and password in a sidecar's configuration.
fn login_in(configuration: &Value) -> (&str, &str) {
    let connections = configuration["subscriptions"][0]["connections"].as_object().unwrap();
    let login = &connections.values().next().unwrap()["kafka"]["login"];
    (login["username"].as_str().unwrap(), login["password"].as_str().unwrap())
}

/// Whether a Subscription has its user of this `generation` on the broker.
fn has_user(subscription: &Value, generation: u32) -> bool {
    let [namespace, name] =
        ["namespace", "name"].map(|field| subscription["metadata"][field].as_str().unwrap());
    let mut inventory = subscription["status"]["inventory"].as_array().into_iter().flatten();
    inventory.any(|owned| owned["name"] == format!("{namespace}_{name}_{generation}"))
}

/// Whether the second user of a Subscription has wholly replaced its first.
fn is_rotated(subscription: &Value) -> bool {
    subscription["status"]["rotation"]["oldest"] == 2
        && has_user(subscription, 2)
        && !has_user(subscription, 1)
}

#[track_caller]
fn assert_says(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "expected {part:?} in:\n{text}");
    }
}
