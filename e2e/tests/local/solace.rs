//! What is particular to Solace, on its stand-ins.

use std::time::Duration;

use futures::{StreamExt, stream::FuturesUnordered};
use nix::sys::signal::Signal;
use reqwest::Method;
use serde_json::{Value, json};
use weir_e2e::{
    Broker, Project, Server, Tenant,
    api::texts,
    queues::{QueueBroker, Solace},
    scratch,
};

use crate::{
    conformance::{
        assert_drained, publish,
        queues::{apply, holding_queue, login_of, own_name},
        settle,
    },
    problem::assert_problem,
};

async fn setup() -> (&'static Solace, Tenant, Project) {
    (Solace::shared().await, Broker::Solace.tenant().await, Project::new(""))
}

/// The values of `field` in the first page of a collection.
async fn listed(solace: &Solace, path: &str, field: &str) -> Vec<Value> {
    solace
        .get(path)
        .await
        .unwrap()
        .as_array()
        .unwrap()
        .iter()
        .map(|one| one[field].clone())
        .collect()
}

#[tokio::test]
async fn resources_are_created_changed_repaired_and_removed() {
    let (solace, t, project) = setup().await;
    let (topic, user) = (t.name("orders"), own_name(&t, "app", "1"));
    let (queue, username) =
        (format!("queues/{}", own_name(&t, "app", "orders")), format!("clientUsernames/{user}"));
    // More than a page of them, and with characters that a path must escape.
    let many: Vec<_> = (0..25).map(|n| format!("{topic}/{n}/*/>")).collect();
    let consume =
        format!("consume: [{{topic: orders, solace: {{topicSubscriptions: {}}}}}]", json!(many));
    apply(
        &project,
        &t.manifests(&[t.topic("orders", "retention: 90s"), t.subscription("app", &consume)]),
    )
    .await;
    let found = solace.get(&queue).await.unwrap();
    let fields =
        ["accessType", "owner", "permission", "egressEnabled", "maxTtl", "respectTtlEnabled"];
    assert_eq!(
        json!(fields.map(|name| &found[name])),
        json!(["non-exclusive", user, "no-access", true, 90, true])
    );

    let subscriptions = format!("{queue}/subscriptions");
    solace
        .semp(Method::POST, &subscriptions, json!({"subscriptionTopic": "foreign"}))
        .await
        .expect(200);
    apply(&project, &t.loopback("")).await;
    let left = listed(solace, &subscriptions, "subscriptionTopic").await;
    assert_eq!(left, ["foreign", &topic, &format!("weir/queue-of/{topic}")]);
    assert_eq!(solace.get(&queue).await.unwrap()["maxTtl"], 0);

    let profile = format!(
        "aclProfiles/{}",
        solace.get(&username).await.unwrap()["aclProfileName"].as_str().unwrap()
    );
    let exceptions = format!("{profile}/publishTopicExceptions");
    let wide = json!({"publishTopicExceptionSyntax": "smf", "publishTopicException": "a,b/>"});
    solace.semp(Method::POST, &exceptions, wide).await.expect(200);
    solace.semp(Method::PATCH, &username, json!({"enabled": false})).await.expect(200);
    solace.semp(Method::PATCH, &queue, json!({"ingressEnabled": false})).await.expect(200);
    let printed = apply(&project, &t.loopback("")).await;
    assert!(
        printed.contains(": enabled from false to true")
            && printed.contains(": ingressEnabled from"),
        "{printed}"
    );
    let allowed = listed(solace, &exceptions, "publishTopicException").await;
    assert_eq!(allowed, [json!(format!("#P2P/QUE/{}", holding_queue(&t))), json!(topic)]);
    assert_eq!(solace.get(&profile).await.unwrap()["publishTopicDefaultAction"], "disallow");

    apply(&project, &t.manifests(&[])).await;
    for path in [queue, username, profile] {
        assert_eq!(solace.get(&path).await, None, "{path}");
    }
}

#[tokio::test]
async fn the_holding_queue_is_created_repaired_and_kept_until_it_is_empty() {
    let (solace, t, project) = setup().await;
    let path = format!("queues/{}", holding_queue(&t).replace(':', "%3A"));
    let app = t.subscription("app", "produce: [{topic: orders}], consume: [{topic: orders}]");
    let manifests = t.manifests(&[t.topic("orders", "retention: 1h"), app]);
    apply(&project, &manifests).await;
    solace.semp(Method::PATCH, &path, json!({"maxRedeliveryCount": 1})).await.expect(200);
    apply(&project, &manifests).await;
    let found = solace.get(&path).await.unwrap();
    let fields =
        ["owner", "permission", "maxTtl", "maxRedeliveryCount", "maxDeliveredUnackedMsgsPerFlow"];
    assert_eq!(
        json!(fields.map(|name| &found[name])),
        json!([own_name(&t, "app", "1"), "no-access", 3600, 0, 1_000_000])
    );

    for delivery in 1..=2 {
        let mut sidecar = Server::sidecar(&project, &[]).await;
        if delivery == 1 {
            publish(&sidecar.api, ["retried"]).await;
        }
        let polled = sidecar.api.receive("orders", 1).await;
        assert_eq!(polled[0]["deliveryCount"], delivery);
        if delivery == 1 {
            settle(&sidecar.api, "nack", &polled, json!({"delay": "1s"})).await.expect(204);
        } else {
            sidecar.api.ack("orders", &polled).await.expect(204);
        }
        assert!(sidecar.process.terminate().await.success());
        apply(&project, &t.manifests(&[])).await;
        let owner = solace.get(&path).await.map(|queue| queue["owner"].clone());
        assert_eq!(owner, (delivery == 1).then(|| json!("")));
        apply(&project, &manifests).await;
    }
}

#[tokio::test]
async fn without_a_holding_queue_nothing_is_lost_and_the_log_says_so() {
    let (solace, t, project) = setup().await;
    apply(&project, &t.loopback("")).await;
    let path = format!("queues/{}", holding_queue(&t).replace(':', "%3A"));
    solace.semp(Method::DELETE, &path, Value::Null).await.expect(200);
    let mut sidecar = Server::sidecar(&project, &[]).await;
    publish(&sidecar.api, ["retried", "healthy"]).await;
    let polled = sidecar.api.receive("orders", 1).await;
    settle(&sidecar.api, "nack", &polled, json!({"delay": "2s"})).await.expect(204);
    let polled = sidecar.api.receive("orders", 2).await;
    assert_eq!(
        (texts(&polled), &polled[1]["deliveryCount"]),
        (vec!["healthy", "retried"], &json!(2))
    );
    sidecar.process.logged("run weir apply", 1).await;
}

#[tokio::test]
async fn an_adopted_queue_gains_only_what_the_spec_asks_and_is_given_back() {
    let (solace, t, project) = setup().await;
    let (topic, name, path) =
        (t.name("orders"), t.name("legacy"), format!("queues/{}", t.name("legacy")));
    let (subscriptions, refunded) = (format!("{path}/subscriptions"), format!("{topic}/refunded"));
    let queue =
        json!({"queueName": name, "owner": "theirs", "maxMsgSpoolUsage": 7, "maxTtl": 9000});
    solace.semp(Method::POST, "queues", queue).await.expect(200);
    solace
        .semp(Method::POST, &subscriptions, json!({"subscriptionTopic": refunded}))
        .await
        .expect(200);
    let manifests = t.loopback(&format!("group: {name}"));
    project.write(&manifests);
    for (obstacle, remedy) in [
        ("lets only its owner consume", json!({"permission": "consume"})),
        ("is shut down", json!({"ingressEnabled": true, "egressEnabled": true})),
    ] {
        project.run("apply", &[]).await.exited(1).says(obstacle);
        solace.semp(Method::PATCH, &path, remedy).await.expect(200);
    }
    let state = async || {
        (
            solace.get(&path).await.unwrap(),
            listed(solace, &subscriptions, "subscriptionTopic").await,
        )
    };
    let before = state().await;
    apply(&project, &manifests).await;
    assert_eq!(state().await, before);

    let consume = format!(
        "consume: [{{topic: orders, group: {name}, solace: {{topicSubscriptions: [{refunded}, {topic}]}}}}]"
    );
    let asking =
        t.manifests(&[t.topic("orders", "retention: 1h"), t.subscription("app", &consume)]);
    project.write(&asking);
    project.run("plan", &[]).await.exited(0).says("from 9000 to 3600").says("its other consumers");
    apply(&project, &asking).await;
    let (settings, topics) = state().await;
    assert_eq!(
        (&settings["maxTtl"], &settings["owner"], topics.len()),
        (&json!(3600), &json!("theirs"), 2)
    );
    apply(&project, &t.manifests(&[])).await;
    assert_eq!(state().await, before);

    // A queue that nobody may read gets an owner, for as long as the entry lasts.
    solace
        .semp(Method::PATCH, &path, json!({"owner": "", "permission": "no-access"}))
        .await
        .expect(200);
    apply(&project, &manifests).await;
    assert_eq!(state().await.0["owner"], own_name(&t, "app", "1"));
    apply(&project, &t.manifests(&[])).await;
    assert_eq!(state().await.0["owner"], "");
}

#[tokio::test]
async fn an_impossible_change_leaves_consumers_as_they_were() {
    let (solace, t, _) = setup().await;
    let (mut dev, closed) = (Server::dev(&t.loopback("")).await, t.name("closed"));
    solace.semp(Method::POST, "queues", json!({"queueName": closed})).await.expect(200);
    dev.project.write(&t.loopback(&format!("group: {closed}")));
    dev.process.logged("is shut down", 1).await;
    dev.process.logged("is not yet provisioned", 1).await;
    assert_drained(&dev.api).await;
    let queue = solace.get(&format!("queues/{}", own_name(&t, "app", "orders"))).await.unwrap();
    assert_eq!(queue["owner"], own_name(&t, "app", "1"));
}

#[tokio::test]
async fn a_retained_message_goes_over_mqtt() {
    let (solace, t, _) = setup().await;
    let dev = Server::dev(&t.loopback("")).await;
    dev.api.with_header("weir-retain", "true").produce("orders", "on").await.expect(200);
    let [user, password] = login_of(&dev.project, "app").await;
    let args = format!("-V 5 -C 1 -t {} -F %r|%p", t.name("orders"));
    assert_eq!(solace.subscribe_over_mqtt((&user, &password), &args).await.ok().trim(), "1|on");
}

#[tokio::test]
async fn the_longest_names_fit_and_errors_go_by_their_code() {
    let (solace, t, project) = setup().await;
    let (long, topic) = ("n".repeat(200), t.name("orders"));
    let app = t.subscription(&long, &format!("consume: [{{topic: {long}}}]"));
    apply(&project, &t.manifests(&[t.topic(&long, ""), app])).await;

    project.write(&t.loopback("").replace("messaging", "default"));
    project.run("plan", &[]).await.exited(1).says("lacks allowGuaranteedMsgSendEnabled");
    project.write(&t.loopback("").replace("clientProfile", "vpn: other, clientProfile"));
    project.run("plan", &[]).await.exited(1).says("spec.solace.vpn");

    project.write(&t.loopback(""));
    solace.fail_once(&topic, 135);
    project.run("apply", &[]).await.exited(1).says("(code 135); raise that limit");
    solace.fail_once(&topic, 229);
    apply(&project, &t.loopback("")).await;
}

#[tokio::test]
async fn an_ordinary_client_reads_and_writes() {
    let (solace, t, project) = setup().await;
    let topic = t.name("orders");
    apply(
        &project,
        &t.loopback(&format!("solace: {{topicSubscriptions: [{topic}, {topic}/eu*]}}")),
    )
    .await;
    let sidecar = Server::sidecar(&project, &[]).await;
    let [user, password] = login_of(&project, "app").await;

    let api = sidecar.api.with_header("weir-key", "k").with_header("weir-header-trace", "t");
    let sent =
        api.with_header("content-type", "text/csv").produce("orders", "a,b").await.expect(200);
    let read =
        solace.client((&user, &password), &["get", &own_name(&t, "app", "orders")]).await.ok();
    let expected = json!({
        "id": sent["id"], "contentType": "text/csv", "persistent": true,
        "headers": {"trace": "t", "weir-key": "k"}, "body": "a,b",
    });
    assert_eq!(serde_json::from_str::<Value>(&read).unwrap(), expected);

    let beneath = format!("{topic}/europe");
    solace.client((&user, &password), &["publish", &beneath, "hello"]).await.ok();
    let message = &sidecar.api.receive("orders", 1).await[0];
    assert_eq!(
        message["headers"],
        json!({"content-type": "text/plain", "origin": "other", "hops": "3"})
    );
    assert_eq!(
        (&message["text"], &message["metadata"]["brokerTopic"]),
        (&json!("hello"), &json!(beneath))
    );
}

#[tokio::test]
async fn a_malformed_message_holds_up_no_other_and_is_logged() {
    let (solace, t, project) = setup().await;
    apply(&project, &t.loopback("prefetch: 1")).await;
    let [user, password] = login_of(&project, "app").await;
    solace.client((&user, &password), &["malformed", &t.name("orders")]).await.ok();
    let mut sidecar = Server::sidecar(&project, &[]).await;
    assert_drained(&sidecar.api).await;
    sidecar.process.logged("is not valid AMQP", 1).await;
}

#[tokio::test]
async fn direct_publishing_refuses_beyond_ten_waiting_messages() {
    let mut server = QueueBroker::start(Broker::Solace, scratch::host()).await;
    let t = server.tenant();
    let app =
        t.subscription("app", "produce: [{topic: orders}], consume: [{topic: orders, qos: None}]");
    let dev =
        Server::dev(&t.manifests(&[t.topic("orders", "solace: {deliveryMode: Direct}"), app]))
            .await;
    dev.api.poll("orders", 1, Duration::ZERO).await;
    publish(&dev.api, 0..50).await;
    assert_eq!(texts(&dev.api.receive("orders", 50).await)[49], "49");

    // A broker that has stopped gives no more credit, and until that is spent nothing waits for it.
    let QueueBroker::Solace(solace) = &mut server else { unreachable!() };
    solace.process.signal(Signal::SIGSTOP);
    let mut waiting: FuturesUnordered<_> =
        (0..10).map(|_| dev.api.produce("orders", "x")).collect();
    let mut sent = 0;
    let refused = loop {
        // Ten callers are never refused. An eleventh joins them later.
        let response = waiting.next().await.unwrap();
        if response.status != 200 {
            break response;
        }
        sent += 1;
        waiting.push(dev.api.produce("orders", "x"));
        if sent == 100 {
            waiting.push(dev.api.produce("orders", "x"));
        }
    };
    assert!(sent >= 100);
    assert_problem(&refused, 429, "10 direct messages");
    solace.process.signal(Signal::SIGCONT);
    let rest: Vec<_> = waiting.map(|response| response.status).collect().await;
    assert_eq!(rest, [200; 10]);
}
