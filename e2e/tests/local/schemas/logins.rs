//! Logins to a registry, on the stand-in.

use serde_json::json;
use weir_e2e::{
    Broker, Project, Server, Tenant,
    broker::secret,
    certificates::CertificateAuthority,
    registry::behind_mutual_tls,
    scratch,
    stand_in::{REGISTRY_TOKEN, Registry},
};

use super::{orders, round_trip};

#[tokio::test]
async fn a_bearer_token_and_a_client_certificate_log_in() {
    let (ca, behind) = (CertificateAuthority::generate(), scratch::address());
    let _registry = Registry::default().listen(behind).await;
    let (address, _front) = behind_mutual_tls(&ca, behind).await;
    let tenant = Broker::Embedded.tenant().await;
    let project = |keys: &[(&str, &str)]| {
        let spec =
            format!("spec: {{schemaRegistry: {{url: 'https://{address}', secretName: login}}, ");
        let broker = tenant.broker.replace("spec: {", &spec) + &secret("login", keys);
        Project::new(&orders(&Tenant { broker, ..tenant.clone() }, &json!({"avro": "\"int\""})))
    };
    let (own, trusted) = (ca.issue("weir"), ca.certificate());
    let tls = [("ca.crt", &*trusted), ("tls.crt", &own.certificate), ("tls.key", &own.key)];
    let token = ("token", REGISTRY_TOKEN);

    project(&[tls[0], token]).run("apply", &[]).await.exited(1).says("registry cannot be used");
    project(&tls)
        .run("apply", &[])
        .await
        .exited(1)
        .says("401 Unauthorized")
        .says("check the Secrets");
    let dev = Server::dev_in(&project(&[&tls[..], &[token]].concat())).await;
    assert_eq!(round_trip(&dev.api, "orders", &json!(7)).await, 7);
    assert!(!dev.process.log().contains(REGISTRY_TOKEN));
}
