//! The webhook, which is `push` in this dialect.

use axum::Json;
use serde_json::json;
use weir_e2e::{Broker, Server, api::texts, broker::secret, scratch, stand_in::App};

use super::{both_ways, endpoint, publish, topics};

on_every_broker!(a_refusal_is_final_and_a_failure_is_retried);

async fn a_refusal_is_final_and_a_failure_is_retried(broker: Broker) {
    let (t, address) = (broker.tenant().await, scratch::address());
    let mut app = App::listen(address).await;
    let push = format!(
        "push: {{url: 'http://{address}', dialect: Gravitee, backoff: 10ms, concurrency: 1}}"
    );
    let retried = format!("qos: Auto, maxDeliveries: 2, deadLetterTopic: dead, {push}");
    let entries =
        [("orders", &*retried), ("once", &format!("qos: AtMostOnce, {push}")), ("dead", "")];
    let (settings, routes) =
        (json!({"httpPost": {"requestHeadersToMessage": true}}), both_ways("/{topic}", "{topic}"));
    let dev = Server::dev(
        &(topics(&t, "", &entries) + &endpoint(&t, "shop", &settings, &json!({"routes": routes}))),
    )
    .await;

    publish(&dev.api.with_header("x-shop", "north"), "/orders", "taken").await;
    app.next().await.answer(500, &[]);
    let call = app.next().await;
    assert_eq!((&call.body[..], call.header("x-shop")), (&b"taken"[..], "north"));
    assert_eq!(call.header("host"), address.to_string());
    call.answer(204, &[]);

    for (body, answers) in [("refused", &[422][..]), ("failing", &[503, 503])] {
        publish(&dev.api, "/orders", body).await;
        for status in answers {
            let call = app.next().await;
            assert_eq!(call.body, body);
            call.answer(*status, &[]);
        }
        assert_eq!(texts(&dev.api.receive("dead", 1).await), [body]);
    }
    for body in ["lost", "next"] {
        publish(&dev.api, "/once", body).await;
        assert_eq!(app.next().await.body, body);
    }
}

#[tokio::test]
async fn a_token_is_fetched_once_and_again_when_it_is_refused() {
    let (t, [address, issuing]) =
        (Broker::Embedded.tenant().await, [(); 2].map(|()| scratch::address()));
    let (mut app, mut issuer) = (App::listen(address).await, App::listen(issuing).await);
    let oauth2 = format!("{{tokenUrl: 'http://{issuing}', secretName: client, scopes: [a, b]}}");
    let push = format!(
        "push: {{url: 'http://{address}', dialect: Gravitee, backoff: 10ms, maxBackoff: 10ms, oauth2: {oauth2}}}"
    );
    let client = secret("client", &[("clientId", "shop"), ("clientSecret", "s3cret")]);
    let dev = Server::dev(&(t.loopback(&push) + &client)).await;
    dev.api.produce("orders", "kept").await.expect(200);

    // With no dead letters, even a refused message comes again.
    for (token, answers) in [("one", &[404, 401][..]), ("two", &[200])] {
        let asked = issuer.next().await;
        assert_eq!(asked.body, "grant_type=client_credentials&scope=a+b");
        assert_eq!(asked.header("authorization"), "Basic c2hvcDpzM2NyZXQ=");
        asked.respond(Json(json!({"access_token": token, "expires_in": 3600})));
        for status in answers {
            let call = app.next().await;
            assert_eq!(
                (&call.body[..], call.header("authorization")),
                (&b"kept"[..], &*format!("Bearer {token}"))
            );
            call.answer(*status, &[]);
        }
    }
}

#[tokio::test]
async fn a_callback_over_tls_is_checked_against_its_ca() {
    let (t, ca) =
        (Broker::Embedded.tenant().await, weir_e2e::certificates::CertificateAuthority::generate());
    let spec = json!({"tls": {"secretName": "tls"}, "anonymous": t.name("app"), "routes": both_ways("/", "orders")});
    let tls = ca.secret("tls", &scratch::host().to_string());
    let callback =
        Server::dev(&(t.loopback("") + &tls + &endpoint(&t, "shop", &json!({}), &spec))).await;
    let url = callback.exposed.over_tls(&ca, None).url().to_owned();
    let dev =
        Server::dev(&t.loopback(&format!("push: {}", json!({"url": url, "ca": ca.certificate()}))))
            .await;
    dev.api.produce("orders", "sealed").await.expect(200);
    assert_eq!(super::read(&callback.exposed.over_tls(&ca, None), "/", 1).await, ["sealed"]);
}
