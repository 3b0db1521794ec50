//! KrakenD's statuses, headers, redirects and error bodies.

use reqwest::Method;
use serde_json::{Value, json};
use weir_e2e::{Response, Server, backend::Backend, eventually, scratch};

use super::{
    assert_has, get_in_time, manifests, plain, raw, route, scripted_backend, send, serve, with,
};

#[track_caller]
fn assert_answer(response: &Response, status: u16, is_complete: bool, body: &str) {
    assert_eq!((response.status, &*response.text), (status, body));
    assert_eq!(response.header("x-krakend-completed"), Some(&*is_complete.to_string()), "{body}");
    assert_eq!(response.header("x-krakend"), Some("Version 2.13"));
}

#[tokio::test]
async fn statuses_and_completeness_are_krakends() {
    let backend = Backend::start().await;
    let answering = |status| backend.answering(status, &[("x-own", "1")], r#"{"a":1}"#);
    let refusal = backend.answering(404, &[("content-type", "text/plain")], "gone");
    let moved = |status, to: &Value| {
        backend.answering(status, &[("location", to["urlPattern"].as_str().unwrap())], "")
    };
    let (no_op, unreachable) =
        (json!({"outputEncoding": "no-op"}), format!("http://{}", scratch::address()));
    let details = r#"{"error_stock":{"http_body":"gone","http_body_encoding":"text/plain","http_status_code":404}}"#;
    let passing = with(refusal.clone(), &json!({"passErrorStatus": true}));
    let cases = [
        (vec![answering(201)], json!({}), 200, true, r#"{"a":1}"#),
        (
            vec![backend.giving(r#"{ "b": {"z": "<&>", "y": 1.0} }"#)],
            json!({}),
            200,
            true,
            r#"{"b":{"y":1.0,"z":"\u003c\u0026\u003e"}}"#,
        ),
        (vec![backend.giving("{}")], json!({"cacheTtl": "1m"}), 200, false, "{}"),
        (vec![answering(200), refusal.clone()], json!({}), 200, false, r#"{"a":1}"#),
        (vec![answering(202)], json!({}), 500, false, ""),
        (vec![backend.giving("")], json!({}), 500, false, ""),
        (vec![backend.at("/hang")], json!({"timeout": "50ms"}), 500, false, ""),
        (vec![moved(302, &moved(307, &answering(200)))], json!({}), 200, true, r#"{"a":1}"#),
        (vec![(0..11).fold(answering(200), |to, _| moved(302, &to))], json!({}), 500, false, ""),
        (vec![moved(301, &refusal)], no_op.clone(), 404, false, "gone"),
        (vec![json!({"hosts": [unreachable]})], no_op, 500, false, ""),
        (
            vec![with(refusal.clone(), &json!({"errorDetails": "stock", "group": "g"}))],
            json!({}),
            200,
            false,
            details,
        ),
        (vec![passing.clone()], json!({}), 404, false, ""),
        (vec![passing.clone(), answering(200)], json!({"sequential": true}), 404, false, ""),
        (vec![passing, refusal], json!({}), 500, false, ""),
    ];
    let routes =
        (0..).zip(&cases).map(|(n, (backends, more, ..))| route(&format!("/{n}"), backends, more));
    let dev = serve("KrakenD", &routes.collect::<Vec<_>>()).await;
    for (n, (_, _, status, is_complete, body)) in cases.iter().enumerate() {
        let response = dev.api.get(&format!("/{n}")).await;
        assert_answer(&response, *status, *is_complete, body);
        assert_eq!((response.header("x-own"), response.header("cache-control")), (None, None));
    }
}

#[tokio::test]
async fn the_slower_backend_wins_a_clash() {
    let (backend, (mut slow, slow_entry)) = (Backend::start().await, scripted_backend().await);
    let fast = backend.giving(r#"{"a":"fast"}"#);
    let dev = serve(
        "KrakenD",
        &[
            plain("/", &[slow_entry, fast.clone()]),
            route("/late", &[backend.at("/hang"), fast], &json!({"timeout": "300ms"})),
        ],
    )
    .await;
    // Nothing outside shows when the fast answer is in, so the slow one waits out another call.
    eventually("the first backend to win by being slower", async || {
        let answering = async {
            let call = slow.next().await;
            assert_answer(&get_in_time(&dev.api, "/late").await, 200, false, r#"{"a":"fast"}"#);
            call.respond(r#"{"a":"slow"}"#);
        };
        tokio::join!(dev.api.get("/"), answering).0.expect(200)["a"] == "slow"
    })
    .await;
}

#[tokio::test]
async fn content_type_passes_until_a_list_replaces_it() {
    let backend = Backend::start().await;
    let dev = serve(
        "KrakenD",
        &[
            route("/default", &[backend.at("/")], &json!({"method": "PUT"})),
            route(
                "/listed",
                &[backend.at("/")],
                &json!({"method": "PUT", "inputHeaders": ["X-A"]}),
            ),
        ],
    )
    .await;
    for (path, content_type) in [("/default", json!("text/csv")), ("/listed", Value::Null)] {
        let sent = send(&dev.api, Method::PUT, path, &[("content-type", "text/csv")], "a,b")
            .await
            .expect(200);
        assert_eq!(
            (&sent["headers"]["content-type"], &sent["body"]),
            (&content_type, &json!("a,b"))
        );
        assert_eq!(sent["headers"]["user-agent"], "KrakenD Version 2.13");
    }
}

#[tokio::test]
async fn near_misses_are_redirected_unless_that_is_switched_off() {
    let backend = Backend::start().await;
    let routes = [
        plain("/users/{id}", &[backend.at("/{id}")]),
        route("/users/{id}", &[backend.at("/")], &json!({"method": "PUT"})),
        plain("/dir/", &[backend.at("/")]),
        plain("/{any}/x", &[backend.at("/")]),
        plain(
            "/bad",
            &[
                backend.answering(418, &[], ""),
                backend.at("/{#1/0}"),
                backend.answering(404, &[], ""),
            ],
        ),
        plain(
            "/passed",
            &[with(
                backend.answering(409, &[("content-type", "a/b")], "clash"),
                &json!({"passErrorStatus": true}),
            )],
        ),
    ];
    let mut dev = serve("KrakenD", &routes).await;
    for (line, parts) in [
        ("GET /users/7/?a=1", [" 301 ", "location: /users/7?a=1\r"]),
        ("PUT /users/7/", [" 307 ", "location: /users/7\r"]),
        ("GET /dir", [" 301 ", "location: /dir/\r"]),
        ("GET /a/..//USERS/Ab", [" 301 ", "location: /users/Ab\r"]),
        ("GET /\\elsewhere/x/", [" 404 ", "404 page not found"]),
        ("GET /users%2F7", [" 200 ", r#""url":"/7""#]),
        ("GET /users/a%2Fb", [" 404 ", "x-krakend-completed: false"]),
        ("GET /users/a%3Fb", [" 400 ", "content-length: 0"]),
        ("POST /users/7", ["allow: GET, PUT\r", "\r\n\r\n405 method not allowed"]),
        ("HEAD /users/7", [" 405 ", "content-type: text/plain\r"]),
        ("GET /__health", [r#"{"agents":{},"now":"2"#, r#""status":"ok"}"#]),
        ("GET /__debug/a", [" 404 ", "x-krakend: Version"]),
    ] {
        assert_has(&raw(dev.address, line).await, &parts);
    }

    let mut switches = json!({
        "redirectTrailingSlash": false, "redirectFixedPath": false, "returnErrorMessage": true,
        "debugEndpoint": true, "notFoundBody": {"e": 404}, "methodNotAllowedBody": {"e": 405},
    });
    let with_switches = |switches: &Value| {
        manifests(&json!({"dialect": "KrakenD", "krakend": switches, "routes": routes}))
    };
    dev.reload(&with_switches(&switches)).await;
    for path in ["/users/7/", "/USERS/7"] {
        assert_answer(&dev.api.get(path).await, 404, false, r#"{"e":404}"#);
    }
    assert_answer(&dev.api.post("/users/7", &json!(1)).await, 405, false, r#"{"e":405}"#);
    assert_eq!(dev.api.post("/__debug/a/b", &json!(1)).await.text, r#"{"message":"pong"}"#);
    let first = format!("invalid status code 418 [GET /set/0]: {}/set/0\n", backend.url);
    assert_has(&dev.api.get("/bad").await.text, &[&first, "\ninvalid status code 404 "]);
    let passed = dev.api.get("/passed").await;
    assert_answer(&passed, 409, false, "clash");
    assert_eq!(passed.header("content-type"), Some("a/b"));

    switches["methodNotAllowed"] = json!(false);
    dev.reload(&with_switches(&switches)).await;
    assert_eq!(dev.api.post("/users/7", &json!(1)).await.status, 404);
}

#[tokio::test]
async fn one_request_moves_one_message() {
    let taking = [json!({"consume": {"topic": "orders"}, "allow": ["n"]})];
    let routes = [
        json!({"path": "/in", "produce": {"topic": "orders"}, "timeout": "1m", "inputHeaders": ["X-A"]}),
        plain("/out", &taking),
        route("/soon", &taking, &json!({"timeout": "200ms"})),
    ];
    let mut dev = Server::dev(&manifests(&json!({"dialect": "KrakenD", "routes": routes}))).await;
    for body in [r#"{"n":1,"m":0}"#, "no JSON", r#"{"n":2}"#] {
        let headers = [("x-a", "first"), ("x-a", "second"), ("x-b", "unlisted")];
        assert_answer(
            &send(&dev.api, Method::POST, "/in", &headers, body).await,
            200,
            false,
            "null",
        );
    }
    assert_answer(&dev.api.get("/out").await, 200, true, r#"{"n":1}"#);
    assert_answer(&dev.api.get("/out").await, 500, false, "");
    assert_answer(&dev.api.get("/out").await, 200, true, r#"{"n":2}"#);
    assert_answer(&dev.api.get("/soon").await, 500, false, "");

    // Only the message that could not be decoded is still there.
    dev.restart().await;
    dev.api.produce("orders", "last").await.expect(200);
    let mut left = dev.api.receive("orders", 2).await;
    // Its delay outlasts the restart, so it may come second.
    left.sort_by_key(|message| message["metadata"]["offset"].as_u64());
    assert_eq!(weir_e2e::api::texts(&left), ["no JSON", "last"]);
    assert_eq!(left[0]["headers"], json!({"x-a": "first"}));
}

#[tokio::test]
async fn a_redirect_takes_no_credentials_to_another_origin() {
    let (own, other) = (Backend::start().await, Backend::start().await);
    let more = json!({"method": "PUT", "inputHeaders": ["Authorization", "X-A"]});
    let moved = |path, status, to: &str| {
        route(path, &[own.answering(status, &[("location", to)], "")], &more)
    };
    let dev =
        serve("KrakenD", &[moved("/near", 307, "../here"), moved("/far", 303, &other.url)]).await;
    let headers = [("authorization", "Theirs 1"), ("x-a", "2")];
    for (path, expected) in
        [("/near", json!(["PUT", "hi", "Theirs 1", "2"])), ("/far", json!(["GET", "", null, "2"]))]
    {
        let sent = send(&dev.api, Method::PUT, path, &headers, "hi").await.expect(200);
        let seen = [
            &sent["method"],
            &sent["body"],
            &sent["headers"]["authorization"],
            &sent["headers"]["x-a"],
        ];
        assert_eq!(json!(seen), expected);
    }
}
