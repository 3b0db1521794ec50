//! TLS on the exposed port and to backends, and client certificates.

use reqwest::{Certificate, Client};
use serde_json::{Value, json};
use weir_e2e::{
    Response, Server, api::client_trusting, backend::Backend, broker::secret,
    certificates::CertificateAuthority, eventually, scratch, tokens::Issuer,
};

use super::{client, get_in_time, manifests, plain, resource, route, serve, topics, with};
use crate::problem::assert_problem;

fn caller(
    trusted: &CertificateAuthority,
    identity: Option<(&CertificateAuthority, &str)>,
) -> Client {
    let builder =
        client_trusting(vec![Certificate::from_pem(trusted.certificate().as_bytes()).unwrap()]);
    let identity = identity.map(|(ca, name)| ca.issue(name));
    let identity =
        identity.map(|own| reqwest::Identity::from_pem((own.certificate + &own.key).as_bytes()));
    identity
        .into_iter()
        .fold(builder, |builder, own| builder.identity(own.unwrap()))
        .build()
        .unwrap()
}

/// An endpoint at `/NAME` for `host`, whose backend is told the caller's Subscription.
fn secured(
    name: &str,
    host: &str,
    [own, clients]: [&CertificateAuthority; 2],
    backend: &Backend,
) -> String {
    let identity = own.issue(host);
    let spec = json!({
        "subscriptions": ["billing", "guest"],
        "anonymous": "guest",
        "tls": {"secretName": name, "clientCaSecretName": format!("{name}-ca")},
        "routes": [plain(&format!("/{name}"), &[backend.at("/{#subscription.name}")])],
    });
    secret(
        name,
        &[
            ("tls.crt", &identity.certificate),
            ("tls.key", &identity.key),
            ("ca.crt", &own.certificate()),
        ],
    ) + &secret(&format!("{name}-ca"), &[("ca.crt", &clients.certificate())])
        + &resource("ApiEndpoint", name, &spec)
}

fn clients() -> String {
    topics()
        + &client("billing", &json!({"mtls": {"subject": "cn = billing"}}))
        + &client("guest", &json!({}))
}

#[tokio::test]
async fn a_certificate_counts_only_where_its_ca_does_and_both_reload() {
    let (backend, host) = (Backend::start().await, scratch::host().to_string());
    let [server, renewed, ours, theirs] = [(); 4].map(|()| CertificateAuthority::generate());
    let manifests = |server, ours| {
        clients()
            + &secured("a", &host, [server, ours], &backend)
            + &secured("b", "b.test", [server, &theirs], &backend)
    };
    let mut dev = Server::dev(&manifests(&server, &ours)).await;
    let base = dev.exposed.url().replace("http:", "https:");
    let call =
        async |client: &Client, path| Response::of(client.get(format!("{base}{path}"))).await;

    let billing = caller(&server, Some((&ours, "billing")));
    assert_eq!(call(&billing, "/a").await.expect(200)["url"], "/billing");
    assert_eq!(call(&caller(&server, None), "/a").await.expect(200)["url"], "/guest");
    assert_problem(&call(&billing, "/b").await, 401, "certificate");
    assert_problem(
        &call(&caller(&server, Some((&ours, "stranger"))), "/a").await,
        401,
        "certificate",
    );
    assert!(
        caller(&server, Some((&server, "billing"))).get(format!("{base}/a")).send().await.is_err()
    );
    assert_problem(&dev.exposed.get("/a").await, 403, "TLS only");

    let address: std::net::SocketAddr = base["https://".len()..].parse().unwrap();
    let trusted = vec![Certificate::from_pem(server.certificate().as_bytes()).unwrap()];
    let by_name = client_trusting(trusted).resolve("b.test", address).build().unwrap();
    Response::of(by_name.get(format!("https://b.test:{}/b", address.port()))).await.expect(200);

    dev.reload(&manifests(&renewed, &theirs)).await;
    // This connection is still open, and its certificate no longer counts.
    assert_problem(&call(&billing, "/a").await, 401, "certificate");
    let moved = caller(&renewed, Some((&theirs, "billing")));
    assert_eq!(call(&moved, "/a").await.expect(200)["url"], "/billing");
}

#[tokio::test]
async fn an_https_backend_is_checked_against_its_ca() {
    let (backend, host) = (Backend::start().await, scratch::host().to_string());
    let (ca, other) = (CertificateAuthority::generate(), CertificateAuthority::generate());
    let secure = Server::dev(&(clients() + &secured("a", &host, [&ca; 2], &backend))).await;
    let entry =
        json!({"hosts": [secure.exposed.url().replace("http:", "https:")], "urlPattern": "/a"});
    let trusting = |path, by: &CertificateAuthority| -> Value {
        plain(path, &[with(entry.clone(), &json!({"ca": by.certificate()}))])
    };
    let dev = serve("Weir", &[trusting("/right", &ca), trusting("/wrong", &other)]).await;
    assert_eq!(dev.api.get("/right").await.expect(200)["url"], "/guest");
    assert_problem(&dev.api.get("/wrong").await, 502, "certificate");
}

#[tokio::test]
async fn keys_come_from_a_checked_source_and_one_that_leaves_it_stops_counting() {
    let (backend, host) = (Backend::start().await, scratch::host().to_string());
    let (ca, issuer) = (CertificateAuthority::generate(), Issuer::new("EdDSA").await);
    let publishing = |keys: Value| {
        let entry = backend.giving(&json!({"keys": keys}).to_string());
        let endpoint = secured("a", &host, [&ca; 2], &backend);
        clients()
            + &endpoint.replace("/{#subscription.name}", entry["urlPattern"].as_str().unwrap())
    };
    let mut source = Server::dev(&publishing(json!([issuer.key]))).await;
    let url = source.exposed.url().replace("http:", "https:") + "/a";
    let trusting = |path, by: &CertificateAuthority| {
        let jwt = json!({"jwksUrl": url, "jwksCa": by.certificate(), "jwksRefresh": "1s"});
        route(path, &[backend.at("/")], &json!({"jwt": jwt}))
    };
    let routes = [trusting("/right", &ca), trusting("/wrong", &CertificateAuthority::generate())];
    let anybody = client("web", &json!({"jwt": {"clientId": "*"}}));
    let dev =
        Server::dev(&(manifests(&json!({"subscriptions": ["web"], "routes": routes})) + &anybody))
            .await;
    let api = dev.exposed.with_header("authorization", &issuer.token(&json!({})));
    get_in_time(&api, "/right").await;
    assert_problem(&api.get("/wrong").await, 503, "cannot be fetched");
    source.reload(&publishing(json!([]))).await;
    eventually("the key to stop counting", async || api.get("/right").await.status == 401).await;
}
