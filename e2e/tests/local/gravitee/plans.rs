//! Gravitee's plans for authentication, and its request, transaction and client identifiers.

use reqwest::Method;
use serde_json::json;
use weir_e2e::{
    Api, Broker, Response, Server, Tenant, broker::secret, certificates::CertificateAuthority,
    scratch, tokens::Issuer,
};

use super::{CLIENT, assert_failure, both_ways, endpoint, items, post, publish, read, take};
use crate::gateway::resource;

on_every_broker!(
    each_plan_admits_its_callers,
    one_identifier_shares_and_each_other_gets_everything
);

const KEY: &str = "x-gravitee-api-key";

/// A Subscription for each plan. Only `app` and `open` consume.
fn plans(t: &Tenant) -> (String, Vec<String>) {
    let orders = json!([{"topic": "orders", "qos": "Auto"}]);
    let plans = [
        ("app", json!({"credentials": {"apiKey": {"secretName": "key"}}, "consume": orders})),
        ("open", json!({"consume": orders})),
        ("token", json!({"credentials": {"jwt": {"clientId": "web"}}})),
        ("signed", json!({"credentials": {"mtls": {"subject": "CN=billing"}}})),
    ];
    let (names, all): (_, Vec<_>) = (plans.into_iter())
        .map(|(name, mut spec)| {
            spec["produce"] = json!([{"topic": "orders"}]);
            (t.name(name), resource("Subscription", &t.name(name), &spec))
        })
        .unzip();
    (t.manifests(&all) + &t.topic("orders", "") + &secret("key", &[("apiKey", "s3cret")]), names)
}

async fn each_plan_admits_its_callers(broker: Broker) {
    let (t, issuer, ca) =
        (broker.tenant().await, Issuer::new("EdDSA").await, CertificateAuthority::generate());
    let (manifests, subscriptions) = plans(&t);
    let mut routes = both_ways("/orders", "orders");
    routes[0]["produce"]["headers"] = json!({"params": "{#size(request.params)}"});
    let spec = json!({
        "subscriptions": subscriptions,
        "jwt": {"jwks": {"keys": [issuer.key]}},
        "tls": {"secretName": "tls"},
        "routes": routes,
    });
    let settings = json!({"httpPost": {"requestHeadersToMessage": true}, "httpGet": {"headersInPayload": true}});
    let tls = ca.secret("tls", &scratch::host().to_string());
    let dev = Server::dev(&(manifests + &tls + &endpoint(&t, "shop", &settings, &spec))).await;
    let api = dev.exposed.over_tls(&ca, None);
    let (keyed, token) =
        (api.with_header(KEY, "s3cret"), issuer.token(&json!({"aud": ["web", "x"], "sub": "ada"})));

    for (api, query, plan) in [
        (&keyed, String::new(), "app"),
        (&api, "?api-key=s3cret".to_owned(), "app"),
        (&api.with_header("authorization", &token), String::new(), "token"),
        (&api, format!("?access_token={}", token.trim_start_matches("Bearer ")), "token"),
        (&dev.exposed.over_tls(&ca, Some("billing")), String::new(), "signed"),
    ] {
        let posted = post(api, &format!("/orders{query}"), plan).await;
        assert_eq!((posted.status, posted.header(CLIENT)), (202, Some(&*t.name(plan))));
        let item = &take(&keyed, "/orders", 1).await[0];
        assert_eq!((&item["content"], &item["headers"]["params"][0]), (&json!(plan), &json!("0")));
        assert!(item["headers"][KEY].is_null() && item["headers"]["authorization"].is_null());
    }
    for stranger in [
        api.clone(),
        api.with_header(KEY, "wrong"),
        api.with_header("authorization", &issuer.token(&json!({"azp": "other", "aud": "web"}))),
        dev.exposed.over_tls(&ca, Some("stranger")),
    ] {
        let refused = stranger.get("/orders").await;
        assert_eq!(
            refused.expect(401),
            json!({"message": "Unauthorized", "http_status_code": 401})
        );
        assert!(refused.header("x-gravitee-request-id").is_some());
    }
    assert_eq!(api.with_header("accept", "text/html").get("/orders").await.text, "Unauthorized");
    assert_failure(&api.with_header("authorization", &token).get("/orders").await, 403, "no grant");
    assert_failure(&keyed.get("/nowhere").await, 404, "No context-path");
    assert_failure(
        &Response::of(keyed.request(Method::DELETE, "/orders")).await,
        404,
        "No entrypoint",
    );

    let ids = async |api: &Api, query: &str| {
        let answer = post(api, &format!("/orders{query}"), "").await;
        ["request", "transaction"]
            .map(|id| answer.header(&format!("x-gravitee-{id}-id")).unwrap().to_owned())
    };
    let [request, transaction] = ids(&keyed, "").await;
    assert!(request.len() == 36 && request == transaction && request != ids(&keyed, "").await[0]);
    let query = "?X-Gravitee-Request-Id=r1&X-Gravitee-Transaction-Id=t1";
    assert_eq!(ids(&keyed, query).await, ["r1", "t1"]);
    let named = keyed
        .with_header("x-gravitee-request-id", "r2")
        .with_header("x-gravitee-transaction-id", "t2");
    assert_eq!(ids(&named, query).await, ["r2", "t2"]);
}

async fn one_identifier_shares_and_each_other_gets_everything(broker: Broker) {
    /// The SHA-256 of `192.0.2.1`.
    const HASH: &str = "37fcff24bf62035b2b08020afc08b4fecd4fcffce57ab23518e3561ff0fe76b9";
    let t = broker.tenant().await;
    let (manifests, subscriptions) = plans(&t);
    let spec = json!({
        "subscriptions": subscriptions[..2],
        "anonymous": t.name("open"),
        "trustedProxies": ["127.0.0.0/8"],
        "routes": both_ways("/orders", "orders"),
    });
    let dev = Server::dev(&(manifests + &endpoint(&t, "shop", &json!({}), &spec))).await;
    let keyed = dev.exposed.with_header(KEY, "s3cret");
    let keyless = |address| dev.exposed.with_header("x-forwarded-for", address);
    let blue = keyed.with_header(CLIENT, "blue");
    // The last tries to pass for the one before it.
    let others = [
        (keyed.with_header(CLIENT, " "), t.name("app")),
        (keyless("192.0.2.1").with_header(CLIENT, "blue"), "blue".to_owned()),
        (keyless("192.0.2.1"), HASH.to_owned()),
        (
            keyless("192.0.2.2")
                .with_header(CLIENT, HASH)
                .with_header("x-gravitee-transaction-id", HASH),
            HASH.to_owned(),
        ),
    ];
    for (api, shown) in others.iter().chain([&(blue.clone(), "blue".to_owned())]) {
        let page = api.get("/orders").await;
        assert_eq!((items(&page.expect(200)).len(), page.header(CLIENT)), (0, Some(&**shown)));
    }
    assert_failure(
        &dev.exposed.with_header(KEY, "wrong").get("/orders").await,
        401,
        "Unauthorized",
    );
    assert_failure(
        &keyed.with_header(CLIENT, &"x".repeat(201)).get("/orders").await,
        400,
        "client id",
    );

    for body in ["1", "2", "3"] {
        publish(&keyed, "/orders", body).await;
    }
    for (api, _) in &others {
        assert_eq!(read(api, "/orders", 3).await, ["1", "2", "3"]);
    }
    assert_eq!(read(&blue, "/orders", 1).await, ["1"]);
    assert_eq!(
        read(&keyed.with_header(CLIENT, &format!("blue-{}", t.name("app"))), "/orders", 1).await,
        ["2"]
    );
    assert_eq!(read(&keyed, "/orders?X-Gravitee-Client-Identifier=blue", 1).await, ["3"]);
}
