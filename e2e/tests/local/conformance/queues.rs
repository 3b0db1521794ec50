//! The guarantees that all queue-based brokers share. Logs behave differently, or have their own
//! tests.

use std::{cell::Cell, collections::BTreeSet, fs, time::Duration};

use serde_json::{Value, json};
use weir_e2e::{
    Api, Broker, Project, Server, Tenant,
    api::{route, texts},
    certificates::CertificateAuthority,
    eventually,
    queues::{ADMIN, Mosquitto, QueueBroker, RabbitMq},
    scratch,
};

use super::{assert_drained, loopback, publish, settle};
use crate::repository::project_file;

on_queues!(
    the_example_and_a_restart_under_traffic_lose_nothing,
    mutual_tls_works_and_its_faults_are_named,
    replacing_every_replica_strands_nothing,
    key_order_has_one_active_consumer,
    failures_stay_counted_from_one_session_to_the_next,
    a_backlog_of_large_messages_arrives_whole_and_in_order,
    a_message_over_the_limit_harms_no_other,
    no_header_takes_on_a_meaning,
    a_wrong_password_leaves_a_sidecar_on_its_login,
    retain_keeps_a_queue_with_messages_and_delete_does_not,
);

/// Applies `manifests`, asserts that nothing is left to do, and gives what `apply` printed.
pub(crate) async fn apply(project: &Project, manifests: &str) -> String {
    project.write(manifests);
    let printed = project.run("apply", &[]).await.ok();
    project.run("plan", &["--exit-code"]).await.exited(0).says("No changes");
    printed
}

/// The user and password that the sidecars of the service account `name` are given.
pub(crate) async fn login_of(project: &Project, name: &str) -> [String; 2] {
    let config = project.run("render", &["--service-account", name]).await.ok();
    let config: Value = serde_json::from_str(&config).unwrap();
    let connection = config["subscriptions"][0]["connections"]["default/main"].as_object().unwrap();
    let login = &connection.values().next().unwrap()["login"];
    ["username", "password"].map(|field| login[field].as_str().unwrap().to_owned())
}

/// The name on the broker of what belongs to the Subscription `name`: `1` for its user, or a Topic
/// for its queue.
pub(crate) fn own_name(tenant: &Tenant, name: &str, part: &str) -> String {
    format!("default_{}_{part}", tenant.name(name))
}

/// The holding queue of the Subscription `app` for the Topic `orders`.
pub(crate) fn holding_queue(tenant: &Tenant) -> String {
    format!("{}:waiting", own_name(tenant, "app", "orders"))
}

/// Polls once whether or not the broker is there, and acknowledges what comes.
async fn take(api: &Api) -> Vec<String> {
    let response = api.get("/v1/topics/orders/messages?max=500&wait=200ms").await;
    if response.status == 503 {
        return Vec::new();
    }
    let messages: Vec<Value> =
        serde_json::from_value(response.expect(200)["messages"].take()).unwrap();
    api.ack("orders", &messages).await;
    texts(&messages).into_iter().map(str::to_owned).collect()
}

/// Polls until every one of `missing` has come.
async fn take_all(api: &Api, mut missing: BTreeSet<String>) {
    eventually("every confirmed message", async || {
        for text in take(api).await {
            missing.remove(&text);
        }
        if missing.is_empty() { Ok(()) } else { Err(missing.clone()) }
    })
    .await;
}

/// The example needs a broker to itself, since its names have no prefix, and so does a restart.
async fn the_example_and_a_restart_under_traffic_lose_nothing(broker: Broker) {
    let mut server = QueueBroker::start(broker, scratch::host()).await;
    let file = format!("examples/{}/weir.yaml", broker.declared().name().to_lowercase());
    let example = fs::read_to_string(project_file(&file)).unwrap();
    Project::new(&example).run("check", &[]).await.ok();
    let resources: Vec<_> = example.split("---\n").skip(2).collect();
    let project = Project::new("");
    apply(&project, &format!("{}---\n{}", server.manifests(None), resources.join("---\n"))).await;
    // No operator is there to help.
    let sidecar = Server::sidecar(&project, &[]).await;

    let (api, count, is_over) = (&sidecar.api, Cell::new(0), Cell::new(false));
    let (mut confirmed, mut received) = (BTreeSet::new(), BTreeSet::new());
    let producing = eventually("the end", async || {
        for _ in 0..5 {
            let text = scratch::unique_name();
            match api.produce("orders", text.clone()).await.status {
                200 => count.set(count.get() + usize::from(confirmed.insert(text))),
                status => assert!(matches!(status, 503 | 504), "{status}"),
            }
        }
        is_over.get()
    });
    // It falls behind, so that the broker has messages to keep.
    let consuming = eventually("the end", async || {
        let response = api.get("/v1/topics/orders/messages?max=2&wait=200ms").await;
        if response.status == 200 {
            let polled = response.expect(200)["messages"].as_array().unwrap().clone();
            received.extend(texts(&polled).into_iter().map(str::to_owned));
            api.ack("orders", &polled).await;
        }
        is_over.get()
    });
    let restarting = async {
        eventually("traffic", async || count.get() >= 50).await;
        server.restart().await;
        let before = count.get();
        eventually("traffic again", async || count.get() >= before + 50).await;
        is_over.set(true);
    };
    tokio::join!(producing, consuming, restarting);
    take_all(api, &confirmed - &received).await;
}

async fn mutual_tls_works_and_its_faults_are_named(broker: Broker) {
    let server = QueueBroker::shared(broker).await;
    let (ca, client) = (server.ca().certificate(), server.ca().issue("weir"));
    let identity = [("tls.crt", &*client.certificate), ("tls.key", &*client.key)];
    let trusting = |ca| server.manifests(Some(&[("ca.crt", ca), identity[0], identity[1]]));
    let dev = Server::dev(&Tenant::new(trusting(&ca)).loopback("")).await;
    assert_drained(&dev.api).await;

    let stranger = CertificateAuthority::generate().certificate();
    let refusal =
        async |manifests: String| Project::new(&manifests).run("plan", &[]).await.exited(1);
    refusal(trusting(&stranger)).await.says("TLS failed").says("spec.tls");
    // A broker may hang up on a client with no certificate before it has said why.
    refusal(server.manifests(Some(&[("ca.crt", &ca)]))).await.says("Broker default/main");
    refusal(trusting(&ca).replace(ADMIN.1, "wrong")).await.says("authentication failed");
}

async fn replacing_every_replica_strands_nothing(broker: Broker) {
    let project = Project::new("");
    apply(&project, &broker.tenant().await.loopback("ackTimeout: 1h")).await;
    let producer = Server::sidecar(&project, &[]).await;
    let mut replicas = Vec::new();
    for _ in 0..3 {
        let replica = replicas.push_mut(Server::sidecar(&project, &[]).await);
        replica.api.poll("orders", 1, Duration::ZERO).await;
    }
    publish(&producer.api, 0..60).await;
    for replica in &replicas {
        replica.api.receive("orders", 1).await;
    }

    for replica in &mut replicas {
        replica.process.kill();
    }
    publish(&producer.api, 60..120).await;

    let mut successor = Server::sidecar(&project, &[]).await;
    take_all(&successor.api, (0..120).map(|n| n.to_string()).collect()).await;
    assert!(successor.process.terminate().await.success());
    publish(&producer.api, 120..150).await;
    take_all(&producer.api, (120..150).map(|n| n.to_string()).collect()).await;
}

async fn key_order_has_one_active_consumer(broker: Broker) {
    let project = Project::new("");
    apply(&project, &broker.tenant().await.loopback("ordering: Key, ackTimeout: 1h")).await;
    let (mut active, standby) =
        (Server::sidecar(&project, &[]).await, Server::sidecar(&project, &[]).await);
    for replica in [&active, &standby] {
        replica.api.poll("orders", 1, Duration::ZERO).await;
    }
    let messages: Vec<_> = (0..6).map(|n| json!({"key": "k", "text": n.to_string()})).collect();
    active.api.post(&route("orders", "batch"), &json!({"messages": messages})).await.expect(200);
    let first = active.api.receive("orders", 1).await;
    active.api.ack("orders", &first).await.expect(204);
    assert_eq!(texts(&active.api.receive("orders", 1).await), ["1"]);
    assert_eq!(standby.api.poll("orders", 9, Duration::from_secs(1)).await, [] as [Value; 0]);

    active.process.kill();
    for next in 1..6 {
        let polled = standby.api.receive("orders", 1).await;
        assert_eq!(texts(&polled), [next.to_string()]);
        standby.api.ack("orders", &polled).await.expect(204);
    }
}

async fn failures_stay_counted_from_one_session_to_the_next(broker: Broker) {
    let tenant = broker.tenant().await;
    let mut dev = Server::dev(&tenant.loopback("ackTimeout: 1h")).await;
    publish(&dev.api, ["poison", "prefetched"]).await;
    let polled = dev.api.receive("orders", 1).await;
    settle(&dev.api, "nack", &polled, json!({})).await.expect(204);
    // Other settings end the session, as ten seconds without a poll would.
    dev.reload(&tenant.loopback("ackTimeout: 2h")).await;
    let again = dev.api.receive("orders", 2).await;
    assert_eq!(texts(&again), ["poison", "prefetched"]);
    assert_eq!((&again[0]["deliveryCount"], &again[1]["deliveryCount"]), (&json!(2), &json!(1)));
}

/// It is more than a sidecar holds at once.
async fn a_backlog_of_large_messages_arrives_whole_and_in_order(broker: Broker) {
    let dev = loopback(broker, "ackTimeout: 1h").await;
    for number in 0..45 {
        let api = dev.api.with_header("weir-key", &number.to_string());
        api.produce("orders", "x".repeat(1 << 20)).await.expect(200);
    }
    let mut failed = 0;
    for number in 1..45 {
        // The first keeps failing, which holds up no other.
        let polled = loop {
            let polled = dev.api.receive("orders", 1).await;
            if polled[0]["key"] != "0" {
                break polled;
            }
            failed += 1;
            assert_eq!(polled[0]["deliveryCount"], failed);
            settle(&dev.api, "nack", &polled, json!({"delay": "1h"})).await.expect(204);
        };
        assert_eq!(
            (&polled[0]["key"], &polled[0]["deliveryCount"]),
            (&json!(number.to_string()), &json!(1))
        );
        dev.api.ack("orders", &polled).await.expect(204);
    }
    assert_drained(&dev.api).await;
}

async fn a_message_over_the_limit_harms_no_other(broker: Broker) {
    let tenant = broker.tenant().await;
    let limit = RabbitMq::MAX_MESSAGE_SIZE.max(Mosquitto::MAX_MESSAGE_SIZE);
    let topic = tenant.topic("orders", &format!("solace: {{maxMessageSize: {limit}}}"));
    let app = tenant.subscription("app", "produce: [{topic: orders}], consume: [{topic: orders}]");
    let dev = Server::dev(&tenant.manifests(&[topic, app])).await;

    let is_over = Cell::new(false);
    let large = async {
        for size in [limit + 1, Mosquitto::MAX_PACKET_SIZE + 1, limit + 1] {
            dev.api.produce("orders", "x".repeat(size)).await.expect(413);
        }
        is_over.set(true);
    };
    let small = async || {
        while !is_over.get() {
            dev.api.produce("orders", "small").await.expect(200);
        }
    };
    tokio::join!(large, small(), small());
    dev.api.produce("orders", "x".repeat(limit / 2)).await.expect(200);
    let batch = [1, limit + 1, 2, Mosquitto::MAX_PACKET_SIZE + 1, 3]
        .map(|size| json!({"text": "x".repeat(size)}));
    let mixed =
        dev.api.post(&route("orders", "batch"), &json!({"messages": batch})).await.expect(413);
    let stored = mixed["results"].as_array().unwrap().iter().map(|result| result["id"].is_string());
    assert_eq!(stored.collect::<Vec<_>>(), [true, false, true, false, true]);
}

async fn a_wrong_password_leaves_a_sidecar_on_its_login(broker: Broker) {
    let project = Project::new("");
    apply(&project, &broker.tenant().await.loopback("")).await;
    let (mut sidecar, [_, password]) =
        (Server::sidecar(&project, &[]).await, login_of(&project, "app").await);
    sidecar.configure(&project.run("render", &[]).await.ok().replace(&password, "wrong"));
    sidecar.process.logged("the previous login stays in use", 1).await;
    assert_drained(&sidecar.api).await;
}

async fn no_header_takes_on_a_meaning(broker: Broker) {
    let dev = loopback(broker, "").await;
    let names =
        ["CC", "BCC", "weir-key", "weir-id", "weir-tombstone", "specversion", "weir-base64-a"];
    let mut headers: Value = names.into_iter().map(|name| (name, "#")).collect();
    headers["lines"] = json!("a\r\n\0b\u{ffff}");
    let sent = json!({"key": "+/#\0", "headers": headers, "text": ""});
    dev.api.post(&route("orders", "batch"), &json!({"messages": [sent]})).await.expect(200);
    let received = &dev.api.receive("orders", 1).await[0];
    for field in ["key", "headers", "text"] {
        assert_eq!(received[field], sent[field]);
    }
}

async fn retain_keeps_a_queue_with_messages_and_delete_does_not(broker: Broker) {
    let (tenant, project) = (broker.tenant().await, Project::new(""));
    let app = tenant.subscription("app", "produce: [{topic: orders}], consume: [{topic: orders}]");
    let with_policy = |policy: &str| {
        tenant
            .manifests(&[tenant.topic("orders", &format!("deletionPolicy: {policy}")), app.clone()])
    };
    let mut leftover = None;
    for policy in ["Retain", "Delete", "Retain"] {
        apply(&project, &with_policy(policy)).await;
        let mut sidecar = Server::sidecar(&project, &[]).await;
        if let Some(text) = leftover {
            let polled = sidecar.api.receive("orders", 1).await;
            assert_eq!(texts(&polled), [text]);
            sidecar.api.ack("orders", &polled).await.expect(204);
        }
        assert_drained(&sidecar.api).await;
        publish(&sidecar.api, [policy]).await;
        assert!(sidecar.process.terminate().await.success());

        project.write(&tenant.manifests(&[]));
        let plan = project.run("plan", &[]).await.ok();
        assert_eq!(plan.contains("with all"), policy == "Delete", "{plan}");
        let applied = apply(&project, &tenant.manifests(&[])).await;
        assert_eq!(applied.contains("delete user"), broker != Broker::Artemis);
        leftover = (policy == "Retain").then_some(policy);
    }
}
