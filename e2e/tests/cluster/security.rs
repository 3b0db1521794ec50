//! What a pod can reach, and what it cannot.

use serde_json::json;
use weir_e2e::{
    cluster::{App, Cluster, Namespace, kubectl},
    eventually,
    kafka::{ADMIN, Tool},
    process,
};

use crate::{configuration_of, login_in, loopback};

#[tokio::test]
async fn a_topic_outside_the_subscription_is_refused_by_the_sidecar_and_by_kafka() {
    let cluster = Cluster::shared().await;
    let (kafka, shop) = (cluster.kafka().await, loopback(&cluster, "").await);
    shop.apply(&shop.topic("salaries", "")).await;
    shop.ready("topics/salaries").await;
    let pod = App::new("app").start(&shop).await;

    pod.api.produce("orders", "allowed").await.expect(200);
    pod.api.produce("salaries", "forbidden").await.expect(403);
    pod.api.get("/v1/topics/salaries/messages").await.expect(403);

    let configuration = configuration_of(&cluster, &pod).await;
    let produce = async |topic| {
        let args = ["--sync", "--topic", &shop.on_broker(topic)];
        kafka.tool_as(login_in(&configuration), Tool::Producer, &args, "direct\n").await
    };
    produce("orders").await.ok();
    produce("salaries").await.says("TopicAuthorizationException");
}

#[tokio::test]
async fn the_application_can_find_no_credential() {
    let cluster = Cluster::shared().await;
    let shop = loopback(&cluster, "").await;
    let pod = App::new("app").start(&shop).await;
    pod.api.produce("orders", "so that the sidecar has logged in").await.expect(200);
    let configuration = configuration_of(&cluster, &pod).await;
    let (_, password) = login_in(&configuration);

    let search = "cat /proc/[0-9]*/environ /proc/[0-9]*/cmdline /proc/mounts; \
        find / -type f ! -path '/proc/*' ! -path '/sys/*' ! -path '/bin/*' -exec cat {} +; true";
    let mut exec = process::command("kubectl");
    exec.args(["exec", "--namespace", &shop.name, &pod.name, "--", "sh", "-c", search]);
    let mut seen = process::run(exec, "").await.ok();
    assert!(seen.contains("WEIR_URL=") && seen.contains("BEGIN CERTIFICATE"), "{seen}");
    assert!(!seen.contains("/run/weir"), "{seen}");
    seen += &pod.api.get("/v1/topics").await.text;
    seen += &pod.log("weir-sidecar").await;
    seen += &shop.kubectl("get weir,pods,events --output json").await.ok();
    assert!(!seen.contains(password) && !seen.contains(ADMIN.1));
    assert!(!configuration.to_string().contains(ADMIN.1));

    let own_token = "cat /var/run/secrets/kubernetes.io/serviceaccount/token";
    let own_token = shop.kubectl(&format!("exec {} -- {own_token}", pod.name)).await.ok();
    assert_eq!(cluster.configuration(cluster.replicas().await[0], &own_token).await, Err(401));
}

#[tokio::test]
async fn a_token_gets_its_own_configuration_and_no_other() {
    let cluster = Cluster::shared().await;
    let (shop, elsewhere) = (loopback(&cluster, "").await, cluster.namespace().await);
    shop.apply(&Namespace::subscription("audit", "consume: [{topic: orders}]")).await;
    shop.ready("subscriptions/audit").await;
    let (audit, app) = (App::new("audit"), App::new("app"));
    let (audit, namesake) = tokio::join!(audit.start(&shop), app.start(&elsewhere));
    let token = audit.token("weir.dev").await;
    let unbound = shop.kubectl("create token audit --audience weir.dev").await.ok();

    let replicas = cluster.replicas().await;
    assert_eq!(replicas.len(), 2);
    for &replica in &replicas {
        let given = cluster.configuration(replica, &token).await.unwrap();
        let subscriptions = given["subscriptions"].as_array().unwrap();
        let ids: Vec<_> = subscriptions.iter().map(|subscription| &subscription["id"]).collect();
        assert_eq!(ids, [&json!({"namespace": shop.name, "name": "audit"})]);

        let given = cluster.configuration(replica, &namesake.token("weir.dev").await).await;
        assert_eq!(given.unwrap()["subscriptions"], json!([]));
        for refused in ["", "nonsense", unbound.trim(), &audit.token("another").await] {
            assert_eq!(cluster.configuration(replica, refused).await, Err(401));
        }
    }

    shop.delete(&format!("pods/{}", audit.name)).await;
    eventually("a deleted pod's token to be refused", async || {
        cluster.configuration(replicas[0], &token).await == Err(401)
    })
    .await;
}

#[tokio::test]
async fn the_operator_has_no_rights_that_it_does_not_use() {
    let _cluster = Cluster::shared().await;
    let can = async |action| {
        let operator = "system:serviceaccount:weir-system:weir-operator";
        kubectl(&format!("auth can-i --as {operator} {action}"), "").await.stdout.trim() == "yes"
    };
    assert!(can("patch topics.weir.dev").await);
    // It creates and deletes the Topics that callers ask for, one at a time, and no other kind.
    assert!(can("delete topics.weir.dev").await);
    for action in [
        "deletecollection topics.weir.dev",
        "delete brokers.weir.dev",
        "create apiendpoints.weir.dev",
        "create pods",
        "create secrets",
        "patch namespaces",
    ] {
        assert!(!can(action).await, "{action}");
    }
}
