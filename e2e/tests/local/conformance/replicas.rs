//! Two sidecars of one Subscription share its messages, and either takes any acknowledgement.

use std::{collections::BTreeSet, time::Duration};

use serde_json::json;
use weir_e2e::{
    Api, Broker, Project, Server,
    api::{route, texts},
    eventually,
    proxy::round_robin,
};

on_servers!(
    behind_a_round_robin_proxy_nothing_is_lost_or_repeated,
    a_replica_that_nobody_polls_gives_its_share_back,
    the_messages_of_a_killed_replica_go_to_the_other,
);

pub(super) async fn two_replicas(broker: Broker) -> [Server; 2] {
    let tenant = broker.tenant().await;
    let app = "produce: [{topic: orders}], consume: [{topic: orders, ackTimeout: 1h}]";
    let resources =
        [tenant.topic("orders", "kafka: {partitions: 4}"), tenant.subscription("app", app)];
    let project = Project::new(&tenant.manifests(&resources));
    project.run("apply", &[]).await.ok();
    [Server::sidecar(&project, &[]).await, Server::sidecar(&project, &[]).await]
}

/// Publishes the numbers, each as its own key, so that they spread over the partitions.
pub(super) async fn spread(api: &Api, numbers: std::ops::Range<usize>) {
    let messages: Vec<_> =
        numbers.map(|n| json!({"key": n.to_string(), "text": n.to_string()})).collect();
    api.post(&route("orders", "batch"), &json!({"messages": messages})).await.expect(200);
}

/// Publishes to the topic until each replica has had a message, and acknowledges all of them.
async fn until_both_have_a_share(replicas: &[Server; 2]) {
    let (mut served, mut unread) = ([false; 2], 0);
    eventually("both replicas to get messages", async || {
        if unread == 0 {
            spread(&replicas[0].api, 0..20).await;
            unread = 20;
        }
        for (replica, served) in replicas.iter().zip(&mut served) {
            let polled = replica.api.poll("orders", 100, Duration::from_millis(200)).await;
            replica.api.ack("orders", &polled).await.expect(204);
            *served |= !polled.is_empty();
            unread -= polled.len();
        }
        served == [true; 2] && unread == 0
    })
    .await;
}

async fn behind_a_round_robin_proxy_nothing_is_lost_or_repeated(broker: Broker) {
    let replicas = two_replicas(broker).await;
    let proxy = round_robin(replicas.each_ref().map(|replica| replica.address).to_vec()).await;
    for thousand in 0..10 {
        spread(&proxy.api, thousand * 1000..(thousand + 1) * 1000).await;
    }
    // A round is three calls, so polls alternate, and each ack reaches the other replica.
    let mut seen = BTreeSet::new();
    eventually("10,000 messages", async || {
        for _ in 0..10 {
            let polled = proxy.api.poll("orders", 200, Duration::from_millis(50)).await;
            proxy.api.ack("orders", &polled).await.expect(204);
            proxy.api.get("/v1/topics").await.expect(200);
            for text in texts(&polled) {
                assert!(seen.insert(text.to_owned()), "{text} came twice");
            }
        }
        if seen.len() == 10_000 { Ok(()) } else { Err(seen.len()) }
    })
    .await;
    until_both_have_a_share(&replicas).await;
}

async fn a_replica_that_nobody_polls_gives_its_share_back(broker: Broker) {
    let replicas = two_replicas(broker).await;
    until_both_have_a_share(&replicas).await;
    spread(&replicas[0].api, 100..200).await;
    let polled = replicas[0].api.receive("orders", 100).await;
    assert_eq!(texts(&polled).into_iter().collect::<BTreeSet<_>>().len(), 100);
}

async fn the_messages_of_a_killed_replica_go_to_the_other(broker: Broker) {
    let mut replicas = two_replicas(broker).await;
    until_both_have_a_share(&replicas).await;
    spread(&replicas[0].api, 100..200).await;
    let stranded = replicas[1].api.receive("orders", 1).await;
    replicas[1].process.kill();

    replicas[0].api.ack("orders", &stranded).await.expect(409);
    let mut missing: BTreeSet<_> = (100..200).map(|n| n.to_string()).collect();
    eventually("every message", async || {
        let polled = replicas[0].api.poll("orders", 100, Duration::from_secs(1)).await;
        replicas[0].api.ack("orders", &polled).await.expect(204);
        missing.retain(|text| !texts(&polled).contains(&text.as_str()));
        if missing.is_empty() { Ok(()) } else { Err(missing.len()) }
    })
    .await;
}
