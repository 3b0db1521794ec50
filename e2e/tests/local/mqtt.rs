//! What is particular to MQTT, as Mosquitto's own clients see it.

mod holding;
mod other_brokers;

use std::time::Duration;

use serde_json::json;
use weir_e2e::{
    Broker, Project, Server, Tenant,
    api::texts,
    broker::{document, secret},
    eventually,
    queues::{ADMIN, Mosquitto, QueueBroker},
    scratch,
};

use crate::{
    conformance::{
        assert_drained, publish,
        queues::{apply, login_of, own_name},
    },
    problem::assert_problem,
};

async fn setup() -> (&'static Mosquitto, Tenant, Project) {
    (Mosquitto::shared().await, Broker::Mqtt.tenant().await, Project::new(""))
}

#[tokio::test]
async fn an_ordinary_client_reads_and_writes() {
    let (mosquitto, t, _) = setup().await;
    let (topic, name) = (t.name("orders"), t.name("outsider"));
    let outsider = (name.as_str(), "secret");
    mosquitto.add_user(outsider, &[&topic]).await;
    let consume = format!("consume: [{{topic: orders, mqtt: {{topicFilters: [{topic}/+/heat]}}}}]");
    let app = t.subscription("app", &format!("produce: [{{topic: orders}}], {consume}"));
    let dev = Server::dev(&t.manifests(&[t.topic("orders", "retention: 1h"), app])).await;
    assert_problem(&dev.api.produce("orders", "nowhere").await, 503, "no queue or subscriber");

    let session = format!("-V 5 -q 1 -c -i {name} -t {topic}");
    mosquitto.client("mosquitto_sub", outsider, &format!("{session} -E")).await.ok();
    let api = dev.api.with_header("weir-key", "k").with_header("weir-header-trace", "t");
    let sent =
        api.with_header("content-type", "text/csv").produce("orders", "a,b").await.expect(200);
    let read = mosquitto
        .client("mosquitto_sub", outsider, &format!("{session} -C 1 -F %q|%C|%P|%p|%E"))
        .await
        .ok();
    let (read, expiry) = read.trim().rsplit_once('|').unwrap();
    let id = sent["id"].as_str().unwrap();
    assert_eq!(read, format!("1|text/csv|trace:t weir-key:k weir-id:{id}|a,b"));
    assert!((3000..=3600).contains(&expiry.parse().unwrap()), "{expiry}");

    let properties =
        "-D publish content-type application/json -D publish user-property origin other";
    for args in [
        format!("-V 311 -q 1 -t {topic}/attic/damp -m unwanted"),
        format!("-V 311 -q 1 -t {topic}/attic/heat -m 21.5"),
        format!("-V 5 -q 1 -t {topic}/cellar/heat -m [9] {properties}"),
    ] {
        mosquitto.client("mosquitto_pub", outsider, &args).await.ok();
    }
    let polled = dev.api.receive("orders", 2).await;
    assert_eq!((&polled[0]["text"], &polled[0]["headers"]), (&json!("21.5"), &json!({})));
    assert_eq!(polled[0]["metadata"]["brokerTopic"], format!("{topic}/attic/heat"));
    assert_eq!(
        (&polled[1]["json"], &polled[1]["headers"]["origin"]),
        (&json!([9]), &json!("other"))
    );
    assert!(polled[0]["id"].is_string() && polled[0]["id"] != polled[1]["id"]);
}

#[tokio::test]
async fn a_retained_message_needs_no_subscriber() {
    let t = Broker::Mqtt.tenant().await;
    let resources = [t.topic("orders", ""), t.subscription("app", "produce: [{topic: orders}]")];
    let dev = Server::dev(&t.manifests(&resources)).await;
    dev.api.produce("orders", "dropped").await.expect(503);
    dev.api.with_header("weir-retain", "true").produce("orders", "kept").await.expect(200);
}

#[tokio::test]
async fn a_message_can_be_retained_and_has_mqtts_own_properties() {
    let (mosquitto, t, _) = setup().await;
    let app = t.subscription("app", "produce: [{topic: orders}]");
    let topic = t.topic("orders", "subtopics: [+/cmd], allowUnroutable: true");
    let (dev, to) = (Server::dev(&t.manifests(&[topic, app])).await, t.name("orders/42/cmd"));
    let properties = json!({"correlationId": "c-1", "replyTo": "replies/7", "expiration": "1h"});
    let message =
        json!({"text": "on", "brokerTopic": to, "retain": true, "properties": properties});
    dev.api.post("/v1/topics/orders/batch", &json!({"messages": [message]})).await.expect(200);
    let args = format!("-V 5 -C 1 -t {to} -F %r|%R|%p|%E");
    let read = mosquitto.client("mosquitto_sub", ADMIN, &args).await.ok();
    assert!(read.starts_with("1|replies/7|on|3"), "{read}");
}

#[tokio::test]
async fn a_sidecars_user_reaches_only_its_own() {
    let (mosquitto, t, project) = setup().await;
    let other = t.subscription("other", "produce: [{topic: secret}], consume: [{topic: secret}]");
    apply(&project, &(t.loopback("") + &t.topic("secret", "") + &other)).await;
    let [user, password] = login_of(&project, "app").await;
    let login = (user.as_str(), password.as_str());
    let (own, secret, group) =
        (t.name("orders"), t.name("secret"), own_name(&t, "other", "secret"));

    for topic in [secret.clone(), format!("{own}/beneath"), format!("__weir/{group}/members/x")] {
        let args = format!("-V 5 -q 1 -t {topic} -m x");
        mosquitto.client("mosquitto_pub", login, &args).await.says("Not authorized");
    }
    for filter in
        ["#", &secret, &format!("$share/{group}/{secret}"), &format!("$share/{group}/{own}")]
    {
        let args = format!("-V 5 -E -t {filter}");
        mosquitto.client("mosquitto_sub", login, &args).await.says("denied");
    }

    // Under the other's client id, the first message to come is its own and not the one that waits.
    let sidecar = Server::sidecar(&project, &[]).await;
    sidecar.api.produce("secret", "hidden").await.expect(200);
    let membership = format!("__weir/{}/#", own_name(&t, "app", "orders"));
    let args = format!("-V 5 -c -i weir:{group}:0 -C 1 -v -t {membership}");
    assert!(mosquitto.client("mosquitto_sub", login, &args).await.ok().starts_with("__weir/"));
}

#[tokio::test]
async fn users_roles_and_filters_are_repaired_changed_and_removed() {
    let (mosquitto, t, project) = setup().await;
    let (user, topic) = (own_name(&t, "app", "1"), t.name("orders"));
    apply(&project, &t.loopback("")).await;
    mosquitto.security(&format!("addRoleACL {user} subscribePattern $SYS/# allow")).await;
    mosquitto.security(&format!("deleteClient {user}")).await;
    assert!(apply(&project, &t.loopback("")).await.contains(&format!("create user {user}")));
    assert!(!mosquitto.secured("roles", &user).unwrap().contains("$SYS"));

    let sidecar = Server::sidecar(&project, &[]).await;
    publish(&sidecar.api, ["under the old filter"]).await;
    apply(&project, &t.loopback(&format!("mqtt: {{topicFilters: [{topic}/eu]}}"))).await;
    let sidecar = Server::sidecar(&project, &[]).await;
    sidecar.api.produce("orders", "no filter matches").await.expect(503);
    assert_eq!(texts(&sidecar.api.receive("orders", 1).await), ["under the old filter"]);

    apply(&project, &t.manifests(&[])).await;
    for list in ["clients", "roles"] {
        assert!(mosquitto.secured(list, "admin").is_some());
        assert_eq!(mosquitto.secured(list, &user), None);
    }
}

#[tokio::test]
async fn provisioners_at_once_do_not_take_each_others_answers() {
    let provision = |_| async move {
        let (_, t, project) = setup().await;
        apply(&project, &t.loopback("")).await;
        apply(&project, &t.manifests(&[])).await;
    };
    futures::future::join_all((0..8).map(provision)).await;
}

#[tokio::test]
async fn unmanaged_access_works_over_tls_with_a_user_of_somebody_elses() {
    let (mosquitto, mut t, _) = setup().await;
    let user = t.name("shared");
    mosquitto.add_user((&user, "secret"), &[&t.name("orders"), "__weir", "$share"]).await;
    let ca = QueueBroker::shared(Broker::Mqtt).await.ca().certificate();
    let mqtt = format!("mqtt: {{url: 'mqtts://{}', sessionExpiry: Never}}", mosquitto.listeners[2]);
    t.broker = secret("login", &[("username", &user), ("password", "secret")])
        + &secret("ca", &[("ca.crt", &ca)])
        + &document(
            "Broker",
            "main",
            &format!("{mqtt}, clientSecretName: login, tls: {{secretName: ca}}"),
        );
    assert_drained(&Server::dev(&t.loopback("")).await.api).await;
    let publisher = format!(" as weir_default_{}", t.name("app"));
    assert!(mosquitto.process.log().contains(&publisher), "no client id names the Subscription");
}

#[tokio::test]
async fn a_session_expires_when_the_broker_says_so() {
    let (_, mut t, project) = setup().await;
    t.broker = t.broker.replace("mqtt: {", "mqtt: {sessionExpiry: 5s, ");
    project.write(&t.loopback(""));
    project.run("apply", &[]).await.ok();
    let sidecar = Server::sidecar(&project, &[]).await;
    eventually("the session to expire", async || {
        sidecar.api.produce("orders", "x").await.status == 503
    })
    .await;
    assert!(sidecar.api.poll("orders", 1, Duration::ZERO).await.is_empty());
    assert_drained(&sidecar.api).await;
}

/// Mosquitto 2.0 saves sessions and their messages, but not their shared subscriptions.
#[tokio::test]
async fn subscriptions_that_a_restart_has_lost_are_restored() {
    let mut server = QueueBroker::start(Broker::Mqtt, scratch::host()).await;
    let (manifests, project) = (server.tenant().loopback(""), Project::new(""));
    apply(&project, &manifests).await;
    let sidecar = Server::sidecar(&project, &[]).await;
    publish(&sidecar.api, ["before"]).await;
    let QueueBroker::Mqtt(mosquitto) = &server else { unreachable!() };
    // Two starts are told apart only if they are more than 15 s apart.
    mosquitto.client("mosquitto_sub", ADMIN, "-t $SYS/broker/uptime -C 20").await.ok();
    server.restart().await;

    let refused = eventually("a new connection", async || {
        Some(sidecar.api.produce("orders", "refused").await)
            .filter(|response| response.status != 504)
    })
    .await;
    refused.expect(503);
    eventually("the restart to show", async || {
        project.run("plan", &[]).await.ok().contains("subscribe session")
    })
    .await;
    apply(&project, &manifests).await;
    sidecar.api.produce("orders", "after").await.expect(200);
    assert_eq!(texts(&sidecar.api.receive("orders", 2).await), ["before", "after"]);
}
