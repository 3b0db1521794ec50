//! API keys, Basic authentication and anonymous callers on the exposed port.

use serde_json::{Value, json};
use weir_e2e::{
    Project, Server,
    backend::Backend,
    broker::secret,
    eventually,
    streams::{Events, Socket},
};

use super::{client, get, plain, resource, route, topics, with};
use crate::problem::assert_problem;

/// `clerk:pa:ss`
const LOGIN: &str = "Basic Y2xlcms6cGE6c3M=";

fn exposed(key: &str, spec: &Value) -> String {
    let base = json!({"exposure": "Cluster", "subscriptions": ["keyed", "clerk", "guest"]});
    [
        topics(),
        secret("key", &[("apiKey", &format!("{key}\n"))]),
        secret("other-key", &[("apiKey", "other")]),
        secret("login", &[("username", "clerk"), ("password", "pa:ss")]),
        client("keyed", &json!({"apiKey": {"secretName": "key"}})),
        client("clerk", &json!({"basic": {"secretName": "login"}})),
        client("guest", &json!({})),
        client("unlisted", &json!({"apiKey": {"secretName": "other-key"}})),
        resource("ApiEndpoint", "shop", &with(base, spec)),
    ]
    .concat()
}

#[tokio::test]
async fn a_credential_makes_a_caller_one_subscription_and_a_wrong_one_nobody() {
    let mut dev = Server::dev(&exposed("k1", &json!({}))).await;
    let nobody = dev.exposed.get("/v1/topics").await;
    assert_problem(&nobody, 401, "credentials are missing");
    assert_eq!(nobody.headers.get_all("www-authenticate").iter().count(), 2);

    dev.reload(&exposed("k1", &json!({"anonymous": "guest"}))).await;
    for (headers, name) in [
        (vec![("weir-api-key", "k1")], "keyed"),
        (vec![("x-api-key", "k1")], "keyed"),
        (vec![("authorization", "bearer k1")], "keyed"),
        (vec![("authorization", LOGIN)], "clerk"),
        (vec![], "guest"),
    ] {
        let listed = get(&dev.exposed, "/v1/topics", &headers).await.expect(200)["topics"].take();
        assert_eq!(
            (&listed[0]["subscription"], &listed[1]),
            (&json!(format!("default/{name}")), &Value::Null)
        );
    }
    for wrong in [
        ("weir-api-key", "k"),
        ("weir-api-key", ""),
        ("weir-api-key", "other"),
        ("x-api-key", "k11"),
        ("authorization", "Basic Y2xlcms6cGE="),
        ("authorization", "Basic !"),
        ("authorization", "Digest a"),
        ("authorization", "Bearer e30.e30.e30"),
    ] {
        assert_problem(&get(&dev.exposed, "/v1/topics", &[wrong]).await, 401, "");
    }
    let keyed = dev.exposed.with_header("weir-api-key", "k1");
    keyed.produce("orders", "hi").await.expect(200);
    keyed.ack("orders", &keyed.receive("orders", 1).await).await.expect(204);
    assert_problem(&keyed.produce("other", "hi").await, 403, "no grant");
    let posing = keyed.with_header("weir-subscription", "clerk");
    assert_problem(&posing.produce("orders", "hi").await, 403, "does not act as");
}

#[tokio::test]
async fn each_port_serves_only_its_own_endpoints_and_callers() {
    let backend = Backend::start().await;
    let inner = json!({"subscriptions": ["app"], "routes": [plain("/inner", &[backend.at("/")])]});
    let manifests = exposed(
        "k1",
        &json!({"anonymous": "guest", "routes": [plain("/outer", &[backend.at("/")])]}),
    ) + &resource("Subscription", "app", &json!({"serviceAccountName": "app"}))
        + &resource("ApiEndpoint", "inner", &inner);
    let mut dev = Server::spawn_dev(&Project::new(&manifests), &["--service-account", "app"]);
    dev.ready().await;
    for (api, path, status) in [
        (&dev.api, "/inner", 200),
        (&dev.api, "/outer", 404),
        (&dev.exposed, "/outer", 200),
        (&dev.exposed, "/inner", 404),
        (&dev.exposed, "/v1/topics", 404),
    ] {
        assert_eq!(api.get(path).await.status, status, "{path}");
    }
    assert_problem(&dev.api.produce("orders", "hi").await, 403, "no grant");
}

#[tokio::test]
async fn credentials_are_not_passed_on_but_a_backends_own_are() {
    let backend = Backend::start().await;
    let routes = [route("/", &[backend.at("/")], &json!({"inputHeaders": ["*", "Authorization"]}))];
    let mut dev = Server::dev(&exposed("k1", &json!({"routes": routes}))).await;
    for credential in [("weir-api-key", "k1"), ("x-api-key", "k1"), ("authorization", LOGIN)] {
        let sent =
            get(&dev.exposed, "/", &[credential, ("x-a", "1")]).await.expect(200)["headers"].take();
        assert_eq!((&sent[credential.0], &sent["x-a"]), (&Value::Null, &json!("1")));
    }
    let open = json!({"subscriptions": ["guest"], "anonymous": "guest", "routes": routes});
    dev.reload(&exposed("k1", &open)).await;
    let sent = get(&dev.exposed, "/", &[("authorization", "Bearer theirs")]).await.expect(200);
    assert_eq!(sent["headers"]["authorization"], "Bearer theirs");
}

#[tokio::test]
async fn a_revoked_credential_ends_its_streams_and_polls_and_no_others() {
    const PATH: &str = "/v1/topics/orders/messages";
    let mut dev = Server::dev(&exposed("k1", &json!({"anonymous": "guest"}))).await;
    let (keyed, clerk) = (
        dev.exposed.with_header("weir-api-key", "k1"),
        dev.exposed.with_header("authorization", LOGIN),
    );
    let stream = keyed.request(reqwest::Method::GET, PATH).header("accept", "text/event-stream");
    let stream = stream.send().await.unwrap().error_for_status().unwrap();
    let poll = tokio::spawn(async move { keyed.get(&format!("{PATH}?wait=5m")).await });
    let (mut socket, mut lasting) =
        (Socket::open(&dev.exposed, PATH).await, Events::open(&clerk, PATH).await);

    dev.reload(&exposed("k2", &json!({}))).await;
    assert!(!stream.text().await.unwrap_err().is_timeout());
    assert_problem(&poll.await.unwrap(), 401, "API key");
    assert_eq!(socket.next("problem").await["problem"]["status"], 401);
    let renewed = dev.exposed.with_header("weir-api-key", "k2");
    eventually("the new key to work", async || renewed.produce("orders", "hi").await.status == 200)
        .await;
    assert_eq!(lasting.next().await.data["text"], "hi");
}

#[tokio::test]
async fn two_callers_cannot_share_a_key() {
    let twins = exposed("other", &json!({"subscriptions": ["keyed", "unlisted"]}));
    Project::new(&twins)
        .run("check", &[])
        .await
        .exited(1)
        .says("has the same API key as an older one");
}
