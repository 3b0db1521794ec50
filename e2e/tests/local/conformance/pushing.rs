//! Push delivery: each message is sent to the application by `POST`.

use std::{
    collections::BTreeSet,
    future::ready,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use axum::{Router, http::StatusCode};
use serde_json::json;
use tokio_util::sync::DropGuard;
use weir_e2e::{
    Broker, Server, Stopwatch,
    api::route,
    broker::secret,
    eventually, scratch,
    stand_in::{App, serve},
};

use super::{dead_letters::with_dead_letters, loopback, publish};

on_every_broker!(
    a_message_is_posted_once_the_application_listens,
    a_failed_push_backs_off_and_ends_as_a_dead_letter,
    no_more_requests_are_open_than_the_concurrency_allows,
    a_failing_application_dead_letters_nothing,
    one_failing_push_holds_up_no_other,
);

async fn a_message_is_posted_once_the_application_listens(broker: Broker) {
    let (tenant, address) = (broker.tenant().await, scratch::address());
    let push = format!(
        "maxDeliveries: 1, push: {{url: 'http://{address}/in?a=1', headersSecretName: hook}}"
    );
    let hook = secret("hook", &[("Authorization", "Bearer t0ken\n")]);
    let mut dev = Server::dev(&(with_dead_letters(&tenant, &push) + &hook)).await;
    let headers = json!({"trace": "t", "two words": "x", "lines": "a\r\nInjected: 1"});
    let messages = json!([{"key": "Zoë", "headers": headers, "json": {"n": 1}}]);
    let sent =
        dev.api.post(&route("orders", "batch"), &json!({"messages": messages})).await.expect(200);
    dev.process.logged("to listen", 1).await;
    dev.api.get(&route("orders", "messages")).await.expect(400);

    let mut app = App::listen(address).await;
    let call = app.next().await;
    assert_eq!((call.uri.to_string().as_str(), &call.body[..]), ("/in?a=1", &br#"{"n":1}"#[..]));
    for (name, value) in [
        ("authorization", "Bearer t0ken"),
        ("content-type", "application/json"),
        ("weir-key", "Zoë"),
        ("weir-header-trace", "t"),
        ("weir-id", sent["results"][0]["id"].as_str().unwrap()),
        ("weir-topic", "orders"),
        ("weir-delivery-count", "1"),
        ("injected", ""),
    ] {
        assert_eq!(call.header(name), value, "{name}");
    }
    let mut encoded: Vec<_> = call.headers.get_all("weir-encoded-header").iter().collect();
    encoded.sort();
    assert_eq!(encoded, ["bGluZXM=:YQ0KSW5qZWN0ZWQ6IDE=", "dHdvIHdvcmRz:eA=="]);
    call.answer(202, &[]);

    // The acknowledgement holds, and an application that has stopped costs no attempt.
    drop(app);
    assert!(dev.process.terminate().await.success());
    dev.restart().await;
    publish(&dev.api, ["later"]).await;
    let call = App::listen(address).await.next().await;
    assert_eq!((&call.body[..], call.header("weir-delivery-count")), (&b"later"[..], "1"));
}

async fn a_failed_push_backs_off_and_ends_as_a_dead_letter(broker: Broker) {
    let address = scratch::address();
    let mut app = App::listen(address).await;
    let push =
        format!("maxDeliveries: 4, push: {{url: 'http://{address}/', backoff: 1ms, timeout: 3s}}");
    let dev = Server::dev(&with_dead_letters(&broker.tenant().await, &push)).await;
    publish(&dev.api, ["poison"]).await;

    let busy = app.next().await;
    let refused = Stopwatch::start();
    busy.answer(503, &[("Retry-After", "2")]);
    let redirected = app.next().await;
    assert!(refused.elapsed() >= Duration::from_secs(2), "Retry-After was not honoured");
    redirected.answer(307, &[("Location", "/elsewhere")]);
    let unanswered = app.next().await;
    assert_eq!((unanswered.uri.path(), unanswered.header("weir-delivery-count")), ("/", "3"));
    app.next().await.answer(422, &[]);

    let dead = &dev.api.receive("dead", 1).await[0]["headers"];
    assert_eq!(dead["weir-dead-letter-deliveries"], "4");
    assert!(app.is_quiet() && dead["weir-dead-letter-reason"].is_string(), "{dead}");
}

async fn no_more_requests_are_open_than_the_concurrency_allows(broker: Broker) {
    let address = scratch::address();
    let mut app = App::listen(address).await;
    let dev = loopback(
        broker,
        &format!("ackTimeout: 1h, push: {{url: 'http://{address}/', concurrency: 3}}"),
    )
    .await;
    publish(&dev.api, 0..10).await;
    let mut open = vec![app.next().await, app.next().await, app.next().await];
    for next in 3..10 {
        dev.api.get("/v1/topics").await.expect(200);
        assert!(app.is_quiet());
        open.remove(0).answer(204, &[]);
        assert_eq!(open.push_mut(app.next().await).body, next.to_string());
    }
}

/// An application that answers each push as `status` says, given its body.
async fn application(
    status: impl Fn(&str) -> u16 + Clone + Send + Sync + 'static,
) -> (std::net::SocketAddr, DropGuard) {
    let answer = move |body: String| ready(StatusCode::from_u16(status(&body)).unwrap());
    let address = scratch::address();
    (address, serve(address, Router::new().fallback(answer)).await)
}

async fn a_failing_application_dead_letters_nothing(broker: Broker) {
    let (refused, taken) = (Arc::new(AtomicUsize::new(0)), Arc::new(Mutex::new(BTreeSet::new())));
    let (count, bodies) = (Arc::clone(&refused), Arc::clone(&taken));
    // That is more refusals than all the messages may have together.
    let (address, _app) = application(move |body| {
        if count.fetch_add(1, Ordering::Relaxed) < 60 {
            return 503;
        }
        bodies.lock().unwrap().insert(body.to_owned());
        204
    })
    .await;
    let push = format!("maxDeliveries: 2, push: {{url: 'http://{address}/', backoff: 1ms}}");
    let mut dev = Server::dev(&with_dead_letters(&broker.tenant().await, &push)).await;
    publish(&dev.api, 0..20).await;
    dev.process.logged("every push is failing", 1).await;
    eventually("every message", async || taken.lock().unwrap().len() == 20).await;
    assert!(dev.api.poll("dead", 1, Duration::ZERO).await.is_empty());
}

#[tokio::test]
async fn an_application_that_refuses_every_second_push_as_busy_gets_every_message() {
    for status in [429, 503] {
        let (calls, taken) = (Arc::new(AtomicUsize::new(0)), Arc::new(Mutex::new(BTreeSet::new())));
        let bodies = Arc::clone(&taken);
        let (address, _app) = application(move |body| {
            if calls.fetch_add(1, Ordering::Relaxed).is_multiple_of(2) {
                return status;
            }
            bodies.lock().unwrap().insert(body.to_owned());
            204
        })
        .await;
        let push = format!("maxDeliveries: 3, push: {{url: 'http://{address}/'}}");
        let mut dev =
            Server::dev(&with_dead_letters(&Broker::Embedded.tenant().await, &push)).await;
        publish(&dev.api, 0..100).await;
        eventually("every message", async || taken.lock().unwrap().len() == 100).await;
        dev.process.logged("the application is overloaded", 1).await;
    }
}

async fn one_failing_push_holds_up_no_other(broker: Broker) {
    let taken = Arc::new(Mutex::new(BTreeSet::new()));
    let bodies = Arc::clone(&taken);
    let (address, _app) = application(move |body| {
        if body == "0" {
            return 500;
        }
        bodies.lock().unwrap().insert(body.to_owned());
        204
    })
    .await;
    let mut dev =
        loopback(broker, &format!("push: {{url: 'http://{address}/', concurrency: 32}}")).await;
    publish(&dev.api, 0..700).await;
    eventually("all the others", async || taken.lock().unwrap().len() == 699).await;
    dev.process.logged("a push failed", 1).await;
}
