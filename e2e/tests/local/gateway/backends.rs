//! Calling backends with the dialect `Weir`.

use std::convert::Infallible;

use axum::body::Body;
use futures::{SinkExt, StreamExt, channel::mpsc};
use reqwest::Method;
use serde_json::{Value, json};
use weir_e2e::{backend::Backend, eventually, scratch, stand_in, wire::gzip};

use super::{get, get_in_time, plain, route, scripted_backend, send, serve, with};
use crate::problem::assert_problem;

fn names(object: &Value) -> String {
    object.as_object().unwrap().keys().cloned().collect::<Vec<_>>().join(" ")
}

#[tokio::test]
async fn only_what_is_listed_reaches_a_backend() {
    let backend = Backend::start().await;
    let lists =
        json!({"inputHeaders": ["X-A", "x-b", "User-Agent"], "inputQueryStrings": ["b", "a"]});
    let narrow =
        with(backend.at("/"), &json!({"inputHeaders": ["X-B"], "inputQueryStrings": ["b"]}));
    let dev = serve(
        "Weir",
        &[
            plain("/none", &[backend.at("/")]),
            route("/some", &[backend.at("/?z=0")], &lists),
            route("/narrow", &[narrow], &lists),
            route(
                "/all",
                &[backend.at("/")],
                &json!({"inputHeaders": ["*"], "inputQueryStrings": ["*"]}),
            ),
        ],
    )
    .await;
    let headers = [
        ("x-a", "1"),
        ("x-a", "2"),
        ("x-b", "3"),
        ("x-c", "4"),
        ("user-agent", "curl"),
        ("x-forwarded-for", "10.9.9.9"),
        ("connection", "x-hop"),
        ("x-hop", "5"),
        ("te", "trailers"),
        ("proxy-authorization", "p"),
        ("weir-api-key", "k"),
    ];
    let call = async |path| {
        get(&dev.api, &format!("{path}?b=2&A=0&a=x%20y&b=1"), &headers).await.expect(200)
    };

    let none = call("/none").await;
    assert_eq!(none["url"], "/");
    assert_eq!(
        names(&none["headers"]),
        "accept-encoding host user-agent x-forwarded-for x-forwarded-host"
    );
    assert!(none["headers"]["x-forwarded-for"].as_str().unwrap().starts_with("127."));
    assert_eq!(none["headers"]["x-forwarded-host"], dev.address.to_string());

    let some = call("/some").await;
    assert_eq!(some["url"], "/?z=0&a=x+y&b=2&b=1");
    assert_eq!((&some["headers"]["x-a"], &some["headers"]["x-c"]), (&json!("1|2"), &Value::Null));
    assert_eq!(some["headers"]["user-agent"], "curl");
    assert!(some["headers"]["x-forwarded-via"].as_str().unwrap().starts_with("Weir/"));

    let narrow = call("/narrow").await;
    assert_eq!(narrow["url"], "/?b=2&b=1");
    assert_eq!(names(&narrow["headers"]), "accept-encoding host user-agent x-b");

    let all = call("/all").await;
    assert_eq!(all["url"], "/?A=0&a=x+y&b=2&b=1");
    assert_eq!(
        names(&all["headers"]),
        "accept accept-encoding host user-agent x-a x-b x-c x-forwarded-for x-forwarded-host x-forwarded-via"
    );
    assert_eq!(all["headers"]["x-forwarded-for"], none["headers"]["x-forwarded-for"]);
}

#[tokio::test]
async fn hosts_take_turns_and_each_backend_has_its_method_and_a_copy_of_the_body() {
    let (one, two) = (Backend::start().await, Backend::start().await);
    let using = |method: &str| with(one.at("/"), &json!({"method": method, "group": method}));
    let dev = serve(
        "Weir",
        &[
            plain("/turns", &[json!({"hosts": [one.url, two.url]})]),
            route(
                "/copies",
                &[using("PUT"), using("PATCH"), using("GET")],
                &json!({"method": "POST"}),
            ),
        ],
    )
    .await;
    for expected in [&one, &two, &one] {
        let host = dev.api.get("/turns").await.expect(200)["headers"]["host"].take();
        assert_eq!(format!("http://{}", host.as_str().unwrap()), expected.url);
    }
    let all = dev.api.post("/copies", &json!([1])).await.expect(200);
    for (method, body) in [("PUT", "[1]"), ("PATCH", "[1]"), ("GET", "")] {
        assert_eq!((&all[method]["method"], &all[method]["body"]), (&json!(method), &json!(body)));
    }
    assert_eq!(all["PUT"]["headers"]["content-type"], "application/json");
}

#[tokio::test]
async fn a_merge_follows_the_declared_order_and_tells_if_it_is_partial() {
    let (backend, (mut slow, slow_entry)) = (Backend::start().await, scripted_backend().await);
    let (good, bad) = (backend.answering(202, &[], r#"{"a":2}"#), backend.answering(500, &[], ""));
    let cached = json!({"cacheTtl": "90s"});
    let dev = serve(
        "Weir",
        &[
            plain("/order", &[slow_entry, good.clone()]),
            route("/whole", &[good.clone(), backend.answering(204, &[], "")], &cached),
            route("/partial", &[good.clone(), bad.clone()], &cached),
            route("/late", &[good, backend.at("/hang")], &json!({"timeout": "300ms"})),
            plain("/failed", &[bad, backend.answering(302, &[("location", "/")], "")]),
        ],
    )
    .await;
    let answering = async { slow.next().await.respond(r#"{"a":1,"b":1}"#) };
    let (merged, ()) = tokio::join!(dev.api.get("/order"), answering);
    assert_eq!(merged.expect(200), json!({"a": 2, "b": 1}));
    for (path, complete, cache) in [
        ("/whole", "true", Some("public, max-age=90")),
        ("/partial", "false", None),
        ("/late", "false", None),
    ] {
        let response = get_in_time(&dev.api, path).await;
        assert_eq!(response.expect(200), json!({"a": 2}));
        assert_eq!(
            (response.header("weir-complete"), response.header("cache-control")),
            (Some(complete), cache)
        );
    }
    assert_problem(&dev.api.get("/failed").await, 502, "answered 500");
}

#[tokio::test]
async fn a_sequence_uses_earlier_answers_and_stops_at_a_failure() {
    let backend = Backend::start().await;
    let first = backend.giving(r#"{"id":12345678901234567890,"tags":["a b",2]}"#);
    let (first, bad) = (with(first, &json!({"group": "owner"})), backend.answering(404, &[], ""));
    let next =
        with(backend.at("/u/{resp0_owner.id}?t={resp0_owner.tags}"), &json!({"allow": ["url"]}));
    let sequential = json!({"sequential": true});
    let dev = serve(
        "Weir",
        &[
            route("/both", &[first.clone(), next.clone()], &sequential),
            route("/stops", &[first.clone(), bad.clone(), next.clone()], &sequential),
            route("/lacks", &[first, backend.at("/{resp0_nothing}")], &sequential),
            route("/fails", &[bad, backend.at("/")], &sequential),
        ],
    )
    .await;
    assert_eq!(dev.api.get("/both").await.expect(200)["url"], "/u/12345678901234567890?t=a%20b,2");
    for path in ["/stops", "/lacks"] {
        let partial = dev.api.get(path).await;
        assert_eq!(
            (&*names(&partial.expect(200)), partial.header("weir-complete")),
            ("owner", Some("false"))
        );
    }
    assert_problem(&dev.api.get("/fails").await, 502, "404");
}

#[tokio::test]
async fn the_first_success_of_concurrent_calls_wins() {
    let (mut app, entry) = scripted_backend().await;
    let dev = serve("Weir", &[route("/", &[entry], &json!({"concurrentCalls": 3}))]).await;
    let answering = async {
        let (failing, winning, stuck) = (app.next().await, app.next().await, app.next().await);
        failing.answer(500, &[]);
        winning.respond(r#"{"won":true}"#);
        stuck
    };
    let (response, _stuck) = tokio::join!(dev.api.get("/"), answering);
    assert_eq!(response.expect(200), json!({"won": true}));
    assert!(app.is_quiet());
}

#[tokio::test]
async fn a_bad_backend_fails_only_its_own_request() {
    let backend = Backend::start().await;
    let zipped = |bytes: Vec<u8>| backend.answering(200, &[("content-encoding", "gzip")], bytes);
    let as_xml = |text: &str| with(backend.giving(text), &json!({"encoding": "xml"}));
    let cases = [
        (backend.at("/endless"), "over 8388608 bytes"),
        (zipped(gzip(vec![b' '; 9 << 20])), "over 8388608 bytes"),
        (zipped(b"plain".to_vec()), "not gzip"),
        (backend.giving(r#"{"a":"#), "not JSON"),
        (backend.giving("[]"), "not a JSON object"),
        (
            backend.giving(&format!("{}1{}", r#"{"a":"#.repeat(100_000), "}".repeat(100_000))),
            "levels deep",
        ),
        (as_xml(&"<a>".repeat(100_000)), "levels deep"),
        (as_xml(r#"<!DOCTYPE a [<!ENTITY e "x">]><a>&e;</a>"#), "not usable XML"),
        (json!({"hosts": [format!("http://{}", scratch::address())]}), "refused"),
    ];
    let routes = cases
        .iter()
        .enumerate()
        .map(|(n, (entry, _))| plain(&format!("/{n}"), std::slice::from_ref(entry)));
    let others = [
        json!({"path": "/hang", "backends": [backend.at("/hang")]}),
        plain("/good", &[zipped(gzip(br#"{"a":1}"#))]),
    ];
    let dev = serve("Weir", &routes.chain(others).collect::<Vec<_>>()).await;
    for (n, (_, cause)) in cases.iter().enumerate() {
        assert_problem(&dev.api.get(&format!("/{n}")).await, 502, cause);
    }
    assert_problem(&dev.api.get("/hang").await, 504, "timeout");
    assert_eq!(dev.api.get("/good").await.expect(200), json!({"a": 1}));
}

#[tokio::test]
async fn no_op_streams_both_ways_and_ends_with_its_timeout() {
    let (backend, address) = (Backend::start().await, scratch::address());
    let headers = [("x-own", "1"), ("keep-alive", "timeout=5")];
    let mirror = async move |body: Body| (axum::http::StatusCode::IM_A_TEAPOT, headers, body);
    let _mirror = stand_in::serve(address, axum::Router::new().fallback(mirror)).await;
    let mirrored = [json!({"hosts": [format!("http://{address}")], "encoding": "no-op"})];
    let dev = serve(
        "Weir",
        &[
            route("/", &mirrored, &json!({"method": "POST", "outputEncoding": "no-op"})),
            route(
                "/endless",
                &[backend.at("/endless")],
                &json!({"outputEncoding": "no-op", "timeout": "300ms"}),
            ),
        ],
    )
    .await;

    let (mut upload, pieces) = mpsc::channel::<&str>(1);
    let body = reqwest::Body::wrap_stream(pieces.map(Ok::<_, Infallible>));
    upload.send("first").await.unwrap();
    let mut response = dev.api.request(Method::POST, "/").body(body).send().await.unwrap();
    assert_eq!(
        (response.status().as_u16(), &response.headers()["x-own"]),
        (418, &"1".parse().unwrap())
    );
    assert!(!response.headers().contains_key("keep-alive"));
    // Each piece comes back before the next is sent, so nothing on the way waits for an end.
    assert_eq!(response.chunk().await.unwrap().unwrap(), "first");
    upload.send("second").await.unwrap();
    assert_eq!(response.chunk().await.unwrap().unwrap(), "second");
    drop(upload);
    assert_eq!(response.chunk().await.unwrap(), None);
    assert_eq!(
        send(&dev.api, Method::POST, "/", &[], &"x".repeat(9 << 20)).await.text.len(),
        9 << 20
    );

    let mut endless = eventually("the stream to start in time", async || {
        dev.api.request(Method::GET, "/endless").send().await?.error_for_status()
    })
    .await;
    let end = loop {
        if let Err(error) = endless.chunk().await.map(Option::unwrap) {
            break error;
        }
    };
    assert!(!end.is_timeout(), "{end}");
}
