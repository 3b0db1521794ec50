//! API keys, logins, owners and ACLs, on an exposed endpoint.

use std::time::{Duration, SystemTime};

use base64::{Engine, engine::general_purpose::STANDARD};
use reqwest::Method;
use ring::hmac;
use serde_json::{Value, json};
use weir_e2e::{Api, Broker, Response, Server, Tenant, broker::secret};

use super::{assert_fails, call, manifests, poll, post, publish, read};

on_logs!(an_acl_says_who_uses_an_owned_topic, a_key_is_created_changed_and_revoked);

fn signature(key: &Value, text: &str) -> String {
    let [id, secret] = ["key", "secret"].map(|name| key[name].as_str().unwrap());
    let secret = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, secret.as_bytes());
    format!("{id}:{}", STANDARD.encode(hmac::sign(&secret, text.as_bytes())))
}

fn date(ago: Duration) -> String {
    humantime::format_rfc3339_seconds(SystemTime::now() - ago).to_string()
}

fn signed(api: &Api, key: &Value) -> Api {
    let date = date(Duration::ZERO);
    api.with_header("x-cambriaauth", &signature(key, &date)).with_header("x-cambriadate", &date)
}

fn logged_in(api: &Api, login: &str) -> Api {
    api.with_header("authorization", &format!("Basic {}", STANDARD.encode(login)))
}

/// `app` is anonymous, `user` has a login, and `legacy` has a key from before it moved.
fn exposed(tenant: &Tenant, callers: &[&str], more: &str) -> String {
    let endpoint = format!(
        "anonymous: {}, provisioning: {{brokerRef: {{name: main}}, maxKeys: 2}}, {more}",
        tenant.name("app")
    );
    [
        manifests(tenant, "", callers, &endpoint),
        tenant.subscription("user", "credentials: {basic: {secretName: user}}"),
        tenant.subscription("legacy", "credentials: {signature: {secretName: legacy}}"),
        secret("user", &[("username", "ann@shop.example"), ("password", "w0rd")]),
        secret("legacy", &[("keyId", "old"), ("secret", "weir-example-secret")]),
    ]
    .concat()
}

async fn an_acl_says_who_uses_an_owned_topic(broker: Broker) {
    let dev = Server::dev(&exposed(&broker.tenant().await, &["user", "legacy"], "")).await;
    let anybody = &dev.exposed;
    let key = anybody.post("/apiKeys/create", &json!({})).await.expect(200);
    let (owner, user) = (signed(anybody, &key), logged_in(anybody, "ann@shop.example:w0rd"));
    let legacy = signed(anybody, &json!({"key": "old", "secret": "weir-example-secret"}));
    let created = owner.post("/topics/create", &json!({"topicName": "own"})).await.expect(200);
    let acl = |users: &[&str]| json!({"enabled": true, "users": users});
    assert_eq!((&created["owner"], &created["writerAcl"]), (&key["key"], &acl(&[])));
    let may_not_write =
        async |api| assert_fails(&post(api, "/events/own", "text/plain", "x").await, 401, 5009);
    let may_not_read = async |api: &Api| assert_fails(&api.get("/events/own/g/1").await, 401, 5008);
    for stranger in [anybody, &user, &legacy] {
        may_not_write(stranger).await;
        may_not_read(stranger).await;
    }

    let (producer, consumer) =
        ("/topics/own/producers/old", "/topics/own/consumers/ann@shop.example");
    for (api, method, path, status, code) in [
        (&legacy, Method::PUT, producer, 401, 6003),
        (&legacy, Method::DELETE, producer, 401, 6003),
        (&user, Method::PUT, consumer, 403, 6009),
        (&user, Method::DELETE, consumer, 401, 6003),
        (anybody, Method::DELETE, "/topics/own", 401, 6003),
        (&owner, Method::GET, "/topics/absent/producers", 404, 6005),
        (&owner, Method::GET, "/topics/absent/consumers", 403, 6006),
        (&owner, Method::PUT, "/topics/absent/producers/old", 404, 6007),
        (&owner, Method::DELETE, "/topics/absent/producers/old", 403, 6008),
        (&owner, Method::PUT, "/topics/absent/consumers/old", 403, 6009),
        (&owner, Method::DELETE, "/topics/absent/consumers/old", 403, 6010),
        (&owner, Method::PUT, "/topics/own/producers/nobody", 404, 6007),
        (&owner, Method::POST, producer, 405, 3003),
    ] {
        assert_fails(&call(api, method, path).await, status, code);
    }
    for path in [producer, producer, consumer] {
        let granted = call(&owner, Method::PUT, path).await;
        assert!(granted.status == 200 && granted.text.contains("granted"), "{granted:?}");
        assert!(granted.header("content-type").unwrap().starts_with("text/html"));
    }
    assert_eq!(anybody.get("/topics/own/producers").await.expect(200), acl(&["old"]));
    assert_eq!(anybody.get("/topics/own/consumers").await.expect(200), acl(&["ann@shop.example"]));

    // One name for a group is two groups for two callers.
    for reader in [&user, &owner] {
        assert!(poll(reader, "own", "g", "timeout=0").await.is_empty());
    }
    publish(&legacy, "own", "one").await;
    for reader in [&user, &owner] {
        assert_eq!(read(reader, "own", "g", 1).await, ["one"]);
    }
    may_not_write(&user).await;
    may_not_read(&legacy).await;

    for path in [producer, consumer, "/topics/own/producers/%3Cb%3E"] {
        let revoked = call(&owner, Method::DELETE, path).await;
        assert!(revoked.status == 200 && !revoked.text.contains('<'), "{revoked:?}");
    }
    may_not_write(&legacy).await;
    may_not_read(&user).await;
    assert_eq!(call(&owner, Method::DELETE, "/topics/own").await.status, 200);

    let open = anybody.post("/topics/create", &json!({"topicName": "open"})).await.expect(200);
    assert_eq!(open["owner"], "");
    publish(&user, "open", "one").await;
    assert_fails(&call(&user, Method::PUT, "/topics/open/producers/old").await, 401, 6003);
}

async fn a_key_is_created_changed_and_revoked(broker: Broker) {
    let tenant = broker.tenant().await;
    let mut dev = Server::dev(&exposed(&tenant, &["user"], "")).await;
    let (anybody, aux) =
        (dev.exposed.clone(), json!({"email": "a@shop.example", "description": "one"}));
    let key = anybody.post("/apiKeys/create", &aux).await.expect(200);
    let [id, secret] = ["key", "secret"].map(|name| key[name].as_str().unwrap());
    assert_eq!((id.len(), secret.len(), &key["aux"]), (16, 24, &aux));
    let (own, path) = (signed(&anybody, &key), format!("/apiKeys/{id}"));
    assert_eq!(anybody.get("/apiKeys").await.expect(200), json!({"apiKeys": [id]}));
    assert_eq!(anybody.get(&path).await.expect(200), json!({"key": id, "aux": aux}));
    // A key has what it would have unsigned.
    publish(&own, "orders", "one").await;
    assert_eq!(read(&own, "orders", "g", 1).await, ["one"]);

    let now = date(Duration::ZERO);
    let as_key = |names: [&'static str; 2], date: &str, text: &str| {
        anybody.with_header(names[0], &signature(&key, text)).with_header(names[1], date)
    };
    let (usual, old) = (["x-cambriaauth", "x-cambriadate"], date(Duration::from_mins(11)));
    for (method, api) in [
        (Method::PUT, as_key(["x-auth", "x-date"], &now, &now)),
        (Method::PUT, as_key(["x-auth", "date"], &now, &now)),
        (Method::PATCH, as_key(usual, &now, &format!("{now}:n")).with_header("x-nonce", "n")),
    ] {
        let changed = Response::of(api.request(method, &path).json(&json!({"description": "two"})));
        assert_eq!(
            changed.await.expect(200)["aux"],
            json!({"email": aux["email"], "description": "two"})
        );
    }
    for api in [
        as_key(usual, &now, "another text"),
        as_key(usual, &old, &old),
        as_key(usual, "today", "today"),
        anybody.with_header("x-cambriaauth", id),
        logged_in(&anybody, "ann@shop.example:guess"),
    ] {
        assert_fails(&api.get("/topics").await, 401, 4001);
    }

    let second = logged_in(&anybody, "ann@shop.example:w0rd").post("/apiKeys/create", &aux).await;
    let second = signed(&anybody, &second.expect(200));
    assert!(
        assert_fails(&anybody.post("/apiKeys/create", &aux).await, 404, 1004).contains("maxKeys")
    );
    assert_fails(&anybody.post("/apiKeys/create", &json!(1)).await, 400, 5005);
    for api in [&anybody, &second] {
        assert_fails(&call(api, Method::PUT, &path).await, 404, 1004);
        assert_fails(&call(api, Method::DELETE, &path).await, 404, 1004);
    }

    // A key is revoked with the caller that created it.
    dev.reload(&exposed(&tenant, &["legacy"], "dmaap: {signatureLeeway: 9999d}")).await;
    dev.restart().await;
    assert_fails(&second.get("/topics").await, 401, 4001);
    let fixed = anybody.with_header("x-cambriaauth", "old:jcW63v9VU08warR8Uz6ldRClJZg=");
    fixed
        .with_header("x-cambriadate", "2031-03-09T08:15:00+00:00")
        .get("/topics")
        .await
        .expect(200);

    assert_eq!(call(&own, Method::DELETE, &path).await.status, 200);
    assert_fails(&own.get("/topics").await, 401, 4001);
    assert_fails(&anybody.get(&path).await, 404, 1004);
}
