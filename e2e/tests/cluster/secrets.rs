//! Secrets and passwords change under running pods.

use serde_json::json;
use weir_e2e::{
    broker::{document, secret},
    certificates::CertificateAuthority,
    cluster::{App, Cluster, Traffic, audit},
    eventually,
    kafka::{ADMIN, NOBODY, Security},
};

use crate::{access_of, configuration_of, is_rotated, login_in, loopback, managed};

fn login(name: &str, (username, password): (&str, &str)) -> String {
    secret(name, &[("username", username), ("password", password)])
}

#[tokio::test]
async fn a_rotation_under_load_fails_no_request() {
    let cluster = Cluster::shared().await;
    let (kafka, shop) = (cluster.kafka().await, loopback(&cluster, "kafka: {partitions: 3}").await);
    let pod = App::new("app").start(&shop).await;
    let before = configuration_of(&cluster, &pod).await;
    let traffic = Traffic::start(&shop).await;

    shop.annotate("subscriptions/app", "weir.dev/rotate", Some("first")).await;
    let done = json!({"requested": "first", "oldest": 2, "active": 2, "newest": 2});
    let rotated = shop.until("subscriptions/app", "to be rotated", is_rotated).await;
    assert_eq!(rotated["status"]["rotation"], done);
    assert_eq!(traffic.finish().await, [""; 0]);

    let after = configuration_of(&cluster, &pod).await;
    assert_ne!(login_in(&before).1, login_in(&after).1);
    assert_eq!(rotated["status"]["user"], login_in(&after).0);
    let access = access_of(kafka, &shop).await;
    assert!(access.contains("_app_2") && !access.contains("_app_1"), "{access}");
    assert_eq!(pod.sidecar_status().await["restartCount"], 0);
}

#[tokio::test]
async fn a_changed_admin_secret_is_taken_up_and_no_other_secret_is_read() {
    let cluster = Cluster::shared().await;
    let shop = cluster.namespace().await;
    shop.apply(&managed(cluster.kafka().await).replace(ADMIN.1, "wrong")).await;
    shop.reports("brokers/main", "Reconciling", "AuthenticationFailed").await;
    shop.apply(&login("kafka-admin", ADMIN)).await;
    shop.ready("brokers/main").await;

    let reads = audit::requests("/secrets");
    assert!(reads.iter().any(|read| read.uri.contains(&shop.path("secrets"))));
    for read in reads.iter().filter(|read| read.verb != "create") {
        let by_name = read.uri.contains("metadata.name%3D") || read.uri.contains("/secrets/");
        assert!(by_name && read.uri.contains("/namespaces/"), "{read:?}");
    }
}

#[tokio::test]
async fn a_changed_client_secret_reaches_running_sidecars() {
    let cluster = Cluster::shared().await;
    let (kafka, shop) = (cluster.kafka().await, cluster.namespace().await);
    let spec = format!(
        "kafka: {{bootstrapServers: ['{}'], saslMechanism: PLAIN}}, accessControl: Unmanaged, \
         adminSecretName: admin, clientSecretName: client",
        kafka.address(Security::SaslPlain)
    );
    let broker =
        [login("admin", ADMIN), login("client", NOBODY), document("Broker", "main", &spec)];
    shop.loopback(&broker.concat(), "").await;
    assert!(shop.get("subscriptions/app").await["metadata"]["finalizers"].is_null());
    let pod = App::new("app").start(&shop).await;
    assert_ne!(pod.api.produce("orders", "as nobody").await.status, 200);

    shop.apply(&login("client", ADMIN)).await;
    pod.produce_gets("orders", 200).await;
    assert_eq!(pod.sidecar_status().await["restartCount"], 0);
}

#[tokio::test]
async fn a_changed_ca_is_taken_up_and_a_pruned_one_cuts_nobody_off() {
    let cluster = Cluster::shared().await;
    let (kafka, shop) = (cluster.kafka().await, cluster.namespace().await);
    let trusting =
        |ca: &CertificateAuthority| secret("kafka-tls", &[("ca.crt", &ca.certificate())]);
    shop.loopback(&kafka.manifests(Security::ScramOverTls), "").await;
    shop.apply(&trusting(&CertificateAuthority::generate())).await;
    shop.reports("brokers/main", "Reconciling", "TlsFailed").await;
    let pod = App::new("app").start(&shop).await;

    shop.apply(&trusting(&kafka.ca)).await;
    shop.ready("brokers/main").await;
    pod.produce_gets("orders", 200).await;

    shop.delete("secrets/kafka-tls").await;
    shop.reports("brokers/main", "Reconciling", "SecretNotFound").await;
    shop.apply(&shop.topic("later", "")).await;
    pod.produce_gets("later", 403).await;
    pod.api.produce("orders", "still served").await.expect(200);
}

#[tokio::test]
async fn a_secret_that_becomes_unusable_cuts_nobody_off() {
    let cluster = Cluster::shared().await;
    let (kafka, shop) = (cluster.kafka().await, cluster.namespace().await);
    shop.loopback(&kafka.manifests(Security::ScramOverTls), "").await;
    let pod = App::new("app").start(&shop).await;
    pod.produce_gets("orders", 200).await;

    shop.apply(&secret("kafka-tls", &[("ca.crt", "not a certificate")])).await;
    shop.reports("brokers/main", "Reconciling", "SecretNotFound").await;
    // The sidecar has a later configuration once it knows this Topic.
    shop.apply(&shop.topic("later", "")).await;
    pod.produce_gets("later", 403).await;
    pod.api.produce("orders", "still served").await.expect(200);
}

#[tokio::test]
async fn the_operators_own_identity_serves_no_broker_that_the_chart_does_not_list() {
    let cluster = Cluster::shared().await;
    let (kafka, shop) = (cluster.kafka().await, cluster.namespace().await);
    let spec = format!(
        "kafka: {{bootstrapServers: ['{}'], saslMechanism: OAUTHBEARER, oauth: {{projectedToken: true}}}}",
        kafka.address(Security::SaslPlain)
    );
    shop.apply(&document("Broker", "main", &spec)).await;
    shop.reports("brokers/main", "Reconciling", "AuthenticationFailed").await;
    let status = shop.get("brokers/main").await["status"].to_string();
    assert!(status.contains("operator.identity.brokers"), "{status}");
}

#[tokio::test]
async fn certificates_are_renewed_without_a_restart() {
    let cluster = Cluster::shared().await;
    let (before, replica) = (cluster.operators().await, cluster.replicas().await[0]);
    let certificate = async || {
        let response = cluster.open_stream(replica, "").await;
        let tls = response.extensions().get::<reqwest::tls::TlsInfo>().unwrap();
        tls.peer_certificate().unwrap().to_vec()
    };
    let first = certificate().await;
    eventually("a new certificate", async || certificate().await != first).await;
    let container = |pods: &[serde_json::Value]| {
        pods[0]["status"]["containerStatuses"][0]["containerID"].clone()
    };
    assert_eq!(container(&cluster.operators().await), container(&before));
}
