//! Logins that Weir did not create, in Secrets that have other keys than Weir's.

use reqwest::Method;
use serde_json::json;
use weir_e2e::{
    Broker, Project, Server,
    broker::secret,
    queues::{ADMIN, Mosquitto, Solace},
};

use super::assert_drained;

on_servers!(a_subscription_brings_its_own_login);

async fn a_subscription_brings_its_own_login(broker: Broker) {
    let mut t = broker.tenant().await;
    let name = t.name("own");
    let (user, password) = match broker {
        Broker::Mqtt => {
            let topics = [&t.name("orders"), "__weir", "$share"];
            Mosquitto::shared().await.add_user((&name, "secret"), &topics).await;
            (name.as_str(), "secret")
        }
        Broker::Solace => {
            let user = json!({"clientUsername": name, "password": "secret", "enabled": true});
            Solace::shared().await.semp(Method::POST, "clientUsernames", user).await.expect(200);
            (name.as_str(), "secret")
        }
        _ => ADMIN,
    };
    let unmanaged = "accessControl: Unmanaged, clientSecretName: shared, \
        clientSecretKeys: {password: word}, adminSecretKeys: {username: login}, adminSecretName:";
    let declared = t.broker.replace("clientSecretName:", "adminSecretName:");
    t.broker = declared.replace("\"username\"", "\"login\"").replace("adminSecretName:", unmanaged)
        + &secret("shared", &[("username", "stranger"), ("word", "wrong")])
        + &secret("own", &[("user", user), ("pass", password)]);
    let app = "produce: [{topic: orders}], consume: [{topic: orders}], brokerLogins: \
        [{brokerRef: {name: main}, secretName: own, secretKeys: {username: user, password: pass}}]";
    let project = Project::new(&t.manifests(&[
        t.topic("orders", ""),
        t.subscription("app", app),
        t.subscription("other", "produce: [{topic: orders}]"),
    ]));
    project.run("apply", &[]).await.ok();
    assert_drained(&Server::sidecar(&project, &["--service-account", "app"]).await.api).await;

    let theirs = project.run("render", &["--service-account", "other"]).await.ok();
    assert!(theirs.contains("stranger") && !theirs.contains(&format!("{password:?}")), "{theirs}");
    Server::sidecar_with(&project, &theirs).await.api.produce("orders", "a").await.expect(503);
}
