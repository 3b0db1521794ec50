//! Exposed endpoints: their Services, their gateways, and callers that have no sidecar.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use ring::hmac;
use serde_json::json;
use weir_e2e::{
    api::texts,
    broker::{document, secret},
    certificates::CertificateAuthority,
    cluster::{App, Cluster, Namespace},
    eventually,
};

use crate::{assert_says, loopback};

const SIGNING_KEY: &[u8; 32] = b"a key that signs a test's tokens";

/// Starts the pod `caller`, which has curl, the Secret `caller` in `/caller`, and no sidecar.
async fn start_caller(shop: &Namespace) {
    let mut caller = App::running("caller", "trap exit TERM; sleep 3600 & wait");
    caller.template["metadata"]["labels"] = json!({});
    let spec = &mut caller.template["spec"];
    spec["volumes"] =
        json!([{"name": "caller", "secret": {"secretName": "caller", "optional": true}}]);
    spec["containers"][0]["image"] = json!(weir_e2e::cluster::curl_image().await);
    spec["containers"][0]["volumeMounts"] = json!([{"name": "caller", "mountPath": "/caller"}]);
    caller.create_pod(shop, "").await.unwrap();
    shop.kubectl("wait pod/caller --for=condition=Ready --timeout=100s").await.ok();
}

/// The status that the caller gets for a message with the body `text`, or `000` for none.
async fn post(shop: &Namespace, url: &str, text: &str, credentials: &str) -> String {
    let trust = if url.starts_with("https") { "--cacert /caller/ca.crt" } else { "" };
    let curl = format!("curl -s -m 20 -o /dev/null -w %{{http_code}} {trust}");
    shop.kubectl(&format!("exec caller -- {curl} -d {text} {credentials} {url}")).await.stdout
}

fn token(client: &str) -> String {
    let claims = json!({"azp": client, "iss": "shop", "exp": 4_000_000_000_u64});
    let signed = [json!({"alg": "HS256"}), claims]
        .map(|part| URL_SAFE_NO_PAD.encode(part.to_string()))
        .join(".");
    let signature = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, SIGNING_KEY), signed.as_bytes());
    format!("{signed}.{}", URL_SAFE_NO_PAD.encode(signature))
}

#[tokio::test]
async fn a_pod_with_no_sidecar_calls_a_gateway_with_each_kind_of_credential() {
    let cluster = Cluster::shared().await;
    let (shop, ca) = (loopback(&cluster, "").await, CertificateAuthority::generate());
    let host = format!("weir-shop.{}.svc", shop.name);
    let (server, client, ca) = (ca.issue(&host), ca.issue("partner"), ca.certificate());
    let keys =
        json!({"keys": [{"kty": "oct", "alg": "HS256", "k": URL_SAFE_NO_PAD.encode(SIGNING_KEY)}]});
    let partner = "produce: [{topic: orders}], credentials: {apiKey: {secretName: partner}, \
        basic: {secretName: partner}, jwt: {clientId: partner}, mtls: {subject: CN=partner}}";
    let endpoint = "replicas: 2, subscriptions: [partner], tls: {secretName: shop}, \
        jwt: {jwksSecretName: keys, issuer: shop}, routes: [{path: /orders, produce: {topic: orders}}]";
    shop.apply(
        &[
            secret(
                "shop",
                &[("tls.crt", &server.certificate), ("tls.key", &server.key), ("ca.crt", &ca)],
            ),
            secret(
                "caller",
                &[("tls.crt", &client.certificate), ("tls.key", &client.key), ("ca.crt", &ca)],
            ),
            secret("partner", &[("apiKey", "k3y"), ("username", "partner"), ("password", "w0rd")]),
            secret("keys", &[("jwks.json", &keys.to_string())]),
            document("Subscription", "partner", partner),
            document("ApiEndpoint", "shop", endpoint),
        ]
        .concat(),
    )
    .await;
    shop.ready("subscriptions/partner").await;
    assert_eq!(
        shop.ready("apiendpoints/shop").await["status"]["url"],
        format!("https://{host}:7421")
    );
    assert_eq!(shop.get("deployments/weir-shop").await["status"]["availableReplicas"], 2);

    start_caller(&shop).await;
    let url = format!("https://{host}:7421/orders");
    eventually("the Service to refuse a stranger", async || {
        post(&shop, &url, "none", "").await == "401"
    })
    .await;
    for (kind, credentials, status) in [
        ("key", "-H Weir-Api-Key:k3y".to_owned(), "200"),
        ("basic", "-u partner:w0rd".to_owned(), "200"),
        ("jwt", format!("--oauth2-bearer {}", token("partner")), "200"),
        ("mtls", "--cert /caller/tls.crt --key /caller/tls.key".to_owned(), "200"),
        ("wrong", "-H Weir-Api-Key:guess".to_owned(), "401"),
    ] {
        assert_eq!(post(&shop, &url, kind, &credentials).await, status, "{kind}");
    }
    let app = App::new("app").start(&shop).await;
    assert_eq!(texts(&app.api.receive("orders", 4).await), ["key", "basic", "jwt", "mtls"]);

    shop.delete("secrets/partner").await;
    let revoked = async || post(&shop, &url, "late", "-H Weir-Api-Key:k3y").await == "401";
    eventually("a deleted key to be refused", revoked).await;

    shop.delete("apiendpoints/shop").await;
    for object in ["deployments/weir-shop", "services/weir-shop", "serviceaccounts/weir-shop"] {
        shop.gone(object).await;
    }
}

#[tokio::test]
async fn a_service_in_front_of_sidecars_is_kept_and_anothers_is_left_alone() {
    let cluster = Cluster::shared().await;
    let shop = loopback(&cluster, "").await;
    let app = App::new("app").start(&shop).await;
    shop.kubectl("create service clusterip weir-shop --tcp 80").await.ok();
    let endpoint = |more| {
        let spec =
            format!("podSelector: {{matchLabels: {{app: app}}}}, subscriptions: [app], {more}");
        document("ApiEndpoint", "shop", &spec)
    };
    shop.apply(&endpoint("exposure: Cluster, anonymous: app")).await;
    assert_says(
        &shop.reports("apiendpoints/shop", "Reconciling", "NameTaken").await,
        &["Service", "weir-shop"],
    );
    assert_eq!(shop.get("services/weir-shop").await["spec"]["ports"][0]["port"], 80);

    shop.delete("services/weir-shop").await;
    let url = shop.ready("apiendpoints/shop").await["status"]["url"].take();
    let url = format!("{}/v1/topics/orders/messages", url.as_str().unwrap());
    start_caller(&shop).await;
    eventually("the Service to work", async || post(&shop, &url, "hello", "").await == "200").await;
    assert_eq!(texts(&app.api.receive("orders", 1).await), ["hello"]);

    shop.patch("services/weir-shop", json!({"spec": {"selector": {"app": "other"}}})).await;
    shop.until("services/weir-shop", "to be repaired", |service| {
        service["spec"]["selector"]["app"] == "app"
    })
    .await;
    shop.apply(&endpoint("")).await;
    shop.gone("services/weir-shop").await;
    shop.until("apiendpoints/shop", "to have no URL", |found| found["status"]["url"].is_null())
        .await;
}
