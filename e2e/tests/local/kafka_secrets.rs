//! The Secrets that Strimzi and cert-manager write, as they are.

use weir_e2e::{
    Kafka, Project, Server, Tenant,
    broker::{document, secret},
    certificates::CertificateAuthority,
    eventually,
    kafka::{ADMIN, Security, Tool},
};

use crate::{conformance::assert_drained, problem::assert_problem};

fn tenant(kafka: &Kafka, security: Security, spec: &str, secrets: &[String]) -> Tenant {
    let spec = format!("kafka: {{bootstrapServers: ['{}']}}, {spec}", kafka.address(security));
    let ca =
        secret("cluster-ca-cert", &[("ca.crt", &kafka.ca.certificate()), ("ca.password", "x")]);
    Tenant::new(ca + &secrets.concat() + &document("Broker", "main", &spec))
}

/// Its `ca.crt` is not the one that signed the cluster's certificates.
fn strimzi_tls_user(kafka: &Kafka, name: &str) -> String {
    let (user, other) = (kafka.ca.issue(name), CertificateAuthority::generate().certificate());
    secret(name, &[("ca.crt", &other), ("user.crt", &user.certificate), ("user.key", &user.key)])
}

const USER_KEYS: &str = "secretKeys: {certificate: user.crt, privateKey: user.key}";

#[tokio::test]
async fn a_scram_user_of_strimzi_has_its_name_only_in_its_settings_for_java() {
    let jaas = format!(
        "org.apache.kafka.common.security.scram.ScramLoginModule required username=\"{}\" password=\"{}\";",
        ADMIN.0, ADMIN.1
    );
    let user = secret("admin", &[("password", ADMIN.1), ("sasl.jaas.config", &jaas)]);
    let spec = "adminSecretName: admin, tls: {caSecretName: cluster-ca-cert}";
    let t = tenant(Kafka::shared().await, Security::ScramOverTls, spec, &[user]);
    assert_drained(&Server::dev(&t.loopback("")).await.api).await;
}

#[tokio::test]
async fn a_certificate_of_cert_manager_goes_with_a_bundle_of_cas() {
    let kafka = Kafka::shared().await;
    let own = kafka.ca.issue("admin");
    let secrets = [
        secret("issued", &[("ca.crt", ""), ("tls.crt", &own.certificate), ("tls.key", &own.key)]),
        secret("bundle", &[("trust.pem", &kafka.ca.certificate())]),
    ];
    let spec = "tls: {secretName: issued, caSecretName: bundle, secretKeys: {ca: trust.pem}}";
    let project = Project::new(&tenant(kafka, Security::MutualTls, spec, &secrets).loopback(""));
    project.run("apply", &[]).await.exited(0).says("create topic");

    // With no CA at all, the system's are trusted.
    project.write(
        &tenant(kafka, Security::MutualTls, "tls: {secretName: issued}", &secrets).loopback(""),
    );
    project.run("check", &["--strict"]).await.ok();
}

#[tokio::test]
async fn a_subscription_is_its_own_certificates_user_and_is_told_which_right_it_lacks() {
    let kafka = Kafka::shared().await;
    let spec = format!("tls: {{secretName: admin, caSecretName: cluster-ca-cert, {USER_KEYS}}}");
    let users = ["admin", "reader"].map(|name| strimzi_tls_user(kafka, name));
    let t = tenant(kafka, Security::MutualTls, &spec, &users);
    let (topic, group) = (t.name("orders"), t.name("group"));
    let grant = format!("--add --allow-principal User:CN=reader --operation Read --topic {topic}");
    kafka.tool(Tool::Acls, &grant).await;
    let app = format!(
        "consume: [{{topic: orders, group: {group}}}], \
         brokerLogins: [{{brokerRef: {{name: main}}, tls: {{secretName: reader, {USER_KEYS}}}}}]"
    );
    let dev =
        Server::dev(&t.manifests(&[t.topic("orders", ""), t.subscription("app", &app)])).await;
    let refused = eventually("the group to refuse it", async || {
        let response = dev.api.get("/v1/topics/orders/messages?wait=5s").await;
        if response.text.contains(&group) { Ok(response) } else { Err(response) }
    });
    assert_problem(&refused.await, 503, "give the user Read on the group");
}

#[tokio::test]
async fn a_sidecar_keeps_its_login_until_the_new_one_works() {
    let kafka = Kafka::shared().await;
    let login = secret("login", &[("username", ADMIN.0), ("password", ADMIN.1)]);
    let spec = "clientSecretName: login, tls: {secretName: cluster-ca-cert}";
    let t = tenant(kafka, Security::ScramOverTls, spec, &[login]);
    let project = Project::new(&t.loopback(""));
    project.run("apply", &[]).await.ok();
    let mut sidecar = Server::sidecar(&project, &[]).await;
    assert_drained(&sidecar.api).await;

    let (good, user) = (project.run("render", &[]).await.ok(), t.name("later"));
    let escaped = |ca: &CertificateAuthority| ca.certificate().replace('\n', "\\n");
    let changes = [
        good.replace(&escaped(&kafka.ca), &escaped(&CertificateAuthority::generate())),
        good.replace("\"admin\"", &format!("{user:?}")),
    ];
    for (index, bad) in changes.iter().enumerate() {
        sidecar.configure(bad);
        sidecar.process.logged("the previous login stays in use", index + 1).await;
        assert_drained(&sidecar.api).await;
    }

    // The user now exists, and has no rights.
    let create = format!("--alter --user {user} --add-config SCRAM-SHA-512=[password={}]", ADMIN.1);
    kafka.tool(Tool::Configs, &create).await;
    eventually("the new login to be used", async || {
        sidecar.api.produce("orders", "a").await.text.contains("TopicAuthorizationFailed")
    })
    .await;
}
