//! Rate limits, request schemas, circuit breakers, CORS, and the checks of the pod's own port.

use reqwest::Method;
use serde_json::{Value, json};
use weir_e2e::{Api, Project, Server, backend::Backend, broker::secret, eventually};

use super::{client, get, manifests, plain, raw, route, scripted_backend, send, serve, with};
use crate::problem::assert_problem;

const PAGE: (&str, &str) = ("origin", "https://app.shop.example");

fn hourly(rate: u32, more: &Value) -> Value {
    with(json!({"rate": rate, "every": "1h"}), more)
}

async fn statuses(api: &Api, path: &str, headers: &[(&str, &str)], times: usize) -> Vec<u16> {
    let mut statuses = Vec::new();
    for _ in 0..times {
        statuses.push(get(api, path, headers).await.status);
    }
    statuses
}

#[tokio::test]
async fn rate_limits_hold_for_a_route_and_for_each_caller_through_a_reload() {
    let backend = Backend::start().await;
    let limited =
        |path, field: &str, limit| route(path, &[backend.at("/")], &json!({field: limit}));
    let each = |path, by: Value| limited(path, "callerRateLimit", hourly(1, &by));
    let routes = [
        limited("/all", "rateLimit", hourly(1, &json!({"burst": 2}))),
        limited("/refills", "rateLimit", json!({"rate": 10, "burst": 1})),
        each("/client", json!({})),
        each("/address", json!({"by": "Address"})),
        each("/header", json!({"by": "Header", "name": "X-User"})),
        each("/user/{id}", json!({"by": "Placeholder", "name": "id"})),
        plain("/backend", &[with(backend.at("/"), &json!({"rateLimit": hourly(1, &json!({}))}))]),
    ];
    let all = |more: Value| {
        let spec = json!({"subscriptions": ["app", "keyed"], "anonymous": "app", "routes": routes});
        let keyed = client("keyed", &json!({"apiKey": {"secretName": "key"}}));
        manifests(&with(spec, &more)) + &keyed + &secret("key", &[("apiKey", "k")])
    };
    let mut dev = Server::dev(&all(json!({}))).await;
    let api = dev.exposed.clone();
    assert_eq!(statuses(&api, "/all", &[], 3).await, [200, 200, 429]);
    let wait: u32 = api.get("/all").await.header("retry-after").unwrap().parse().unwrap();
    assert!((3000..=3600).contains(&wait), "{wait}");
    for _ in 0..3 {
        eventually("the bucket to refill", async || api.get("/refills").await.status == 200).await;
    }
    for (path, headers, expected) in [
        ("/client", vec![], [200, 429]),
        ("/client", vec![("weir-api-key", "k")], [200, 429]),
        ("/address", vec![], [200, 429]),
        ("/address", vec![("x-forwarded-for", "10.0.0.1")], [429, 429]),
        ("/header", vec![("x-user", "a")], [200, 429]),
        ("/header", vec![("x-user", "b")], [200, 429]),
        ("/header", vec![], [429, 429]),
        ("/user/a", vec![], [200, 429]),
        ("/user/b", vec![], [200, 429]),
        ("/backend", vec![], [200, 502]),
    ] {
        assert_eq!(statuses(&api, path, &headers, 2).await, expected, "{path} {headers:?}");
    }

    dev.reload(&all(json!({"dialect": "KrakenD", "trustedProxies": ["127.0.0.0/8", "10.0.0.9"]})))
        .await;
    for (path, status) in [("/all", 503), ("/user/a", 429)] {
        let refusal = api.get(path).await;
        assert_eq!(
            (refusal.status, &*refusal.text, refusal.header("x-krakend")),
            (status, "", None)
        );
    }
    assert_eq!(api.get("/backend").await.status, 500);
    let through =
        get(&api, "/address", &[("x-forwarded-for", "1.1.1.1, 10.0.0.1, 10.0.0.9")]).await;
    assert_eq!(through.expect(200)["headers"]["x-forwarded-for"], "10.0.0.1");
    assert_eq!(get(&api, "/address", &[("x-real-ip", "10.0.0.1")]).await.status, 429);
}

#[tokio::test]
async fn an_endpoints_own_limit_covers_the_native_api() {
    let spec = json!({"anonymous": "app", "rateLimit": hourly(2, &json!({}))});
    let dev = Server::dev(&manifests(&spec)).await;
    dev.exposed.produce("orders", "hi").await.expect(200);
    assert_eq!(statuses(&dev.exposed, "/v1/topics", &[], 2).await, [200, 429]);
}

#[tokio::test]
async fn a_body_that_does_not_fit_the_schema_goes_nowhere() {
    let schema = json!({"type": "object", "required": ["n"], "properties": {"n": {"minimum": 1}}});
    let routes = [
        json!({"path": "/in", "timeout": "1m", "requestSchema": schema, "produce": {"topic": "orders"}}),
    ];
    for dialect in ["Weir", "KrakenD"] {
        let dev = serve(dialect, &routes).await;
        for (body, cause) in
            [("", "not JSON"), ("{", "not JSON"), ("{}", "required"), (r#"{"n":0}"#, "/n")]
        {
            let refusal = send(&dev.api, Method::POST, "/in", &[], body).await;
            match dialect {
                "Weir" => drop(assert_problem(&refusal, 400, cause)),
                _ => assert_eq!((refusal.status, &*refusal.text), (400, "")),
            }
        }
        send(&dev.api, Method::POST, "/in", &[], r#"{"n": 1.50}"#).await.expect(200);
        assert_eq!(dev.api.receive("orders", 1).await[0]["text"], r#"{"n": 1.50}"#);
    }
}

#[tokio::test]
async fn a_breaker_opens_on_failures_in_a_row_and_a_probe_closes_it() {
    let (mut app, entry) = scripted_backend().await;
    let breaking = |path, breaker| {
        plain(
            path,
            &[with(entry.clone(), &json!({"urlPattern": "/{id}", "circuitBreaker": breaker}))],
        )
    };
    let dev = serve(
        "Weir",
        &[
            breaking("/long/{id}", json!({"maxErrors": 1, "openFor": "1h"})),
            breaking("/short/{id}", json!({"maxErrors": 0, "openFor": "100ms"})),
        ],
    )
    .await;
    // Gives nothing if the call does not reach the backend.
    let mut answering = async |path: &str, status| {
        let mut call = Box::pin(dev.api.get(path));
        tokio::select! { _ = &mut call => return None, asked = app.next() => asked.answer(status, &[]) }
        Some(call.await.status)
    };
    for _ in 0..2 {
        assert!(raw(dev.address, "GET /long/..").await.contains(" 400 "));
    }
    for (status, expected) in
        [(500, Some(502)), (200, Some(200)), (500, Some(502)), (500, Some(502)), (200, None)]
    {
        assert_eq!(answering("/long/a", status).await, expected);
    }
    assert_problem(&dev.api.get("/long/a").await, 502, "circuit breaker is open");

    assert_eq!(answering("/short/a", 500).await, Some(502));
    assert_eq!(eventually("a probe", async || answering("/short/a", 200).await).await, 200);
    assert_eq!(answering("/short/a", 200).await, Some(200));
}

#[tokio::test]
async fn cors_tells_browsers_what_is_allowed() {
    let backend = Backend::start().await;
    let cors = json!({
        "allowOrigins": ["https://*.shop.example"], "allowMethods": ["GET"], "allowHeaders": ["X-A"],
        "exposeHeaders": ["X-B"], "allowCredentials": true, "allowPrivateNetwork": true, "maxAge": "10m",
    });
    let spec =
        json!({"exposure": "Cluster", "cors": cors, "routes": [plain("/a", &[backend.at("/")])]});
    let dev = Server::dev(&manifests(&spec)).await;
    let ask = async |origin, method, names| {
        let asked = [
            ("origin", origin),
            ("access-control-request-method", method),
            ("access-control-request-headers", names),
            ("access-control-request-private-network", "true"),
        ];
        send(&dev.exposed, Method::OPTIONS, "/a", &asked, "").await
    };
    let allowed = ask(PAGE.1, "GET", "x-a").await;
    assert_eq!(allowed.status, 204);
    for (name, value) in [
        ("allow-origin", PAGE.1),
        ("allow-methods", "GET"),
        ("allow-headers", "x-a"),
        ("allow-credentials", "true"),
        ("allow-private-network", "true"),
        ("max-age", "600"),
    ] {
        assert_eq!(allowed.header(&format!("access-control-{name}")), Some(value));
    }
    for (origin, method, names) in [
        ("https://shop.example.evil.test", "GET", ""),
        ("https://evilshop.example", "GET", ""),
        (PAGE.1, "PUT", ""),
        (PAGE.1, "GET", "x-a, x-c"),
    ] {
        let refused = ask(origin, method, names).await;
        assert_eq!((refused.status, refused.header("access-control-allow-origin")), (204, None));
        assert!(refused.header("vary").unwrap().contains("Origin"));
    }
    // A page must be able to read a refusal too.
    let unknown = get(&dev.exposed, "/a", &[PAGE]).await;
    assert_eq!(
        (unknown.status, unknown.header("access-control-allow-origin")),
        (401, Some(PAGE.1))
    );
    assert_eq!(unknown.header("access-control-expose-headers"), Some("X-B"));
}

#[tokio::test]
async fn no_web_page_reaches_the_pods_own_port_unless_cors_allows_it() {
    const PATH: &str = "/v1/topics/orders/messages";
    let own = client("own", &json!({}));
    let project = Project::new(&(manifests(&json!({})) + &own));
    let mut dev = Server::spawn_dev(&project, &["--allow-host", "weir.internal"]);
    dev.ready().await;
    let api = dev.api.clone();
    for host in ["localhost:7420", "app.localhost", "[::1]:7420", "weir.internal:1"] {
        get(&api, "/v1/topics", &[("host", host)]).await.expect(200);
    }
    for host in ["evil.test:7420", "localhost.evil.test", "127.0.0.1.evil.test", "evil"] {
        assert_problem(&get(&api, "/v1/topics", &[("host", host)]).await, 403, "Host");
    }
    for foreign in [PAGE, ("origin", "null"), ("sec-fetch-site", "cross-site")] {
        assert_problem(
            &send(&api, Method::POST, PATH, &[foreign], "foreign").await,
            403,
            "spec.cors",
        );
    }
    send(&api, Method::POST, PATH, &[("origin", api.url())], "same").await.expect(200);

    dev.reload(&(manifests(&json!({"cors": {"allowOrigins": [PAGE.1]}})) + &own)).await;
    let page = get(&api, &format!("{PATH}?wait=1m&max=1"), &[PAGE]).await;
    assert_eq!(page.expect(200)["messages"][0]["text"], "same");
    assert_eq!(page.header("access-control-allow-origin"), Some(PAGE.1));
    assert_problem(&get(&api, PATH, &[("origin", "https://evil.test")]).await, 403, "spec.cors");
    let sees_own =
        async |headers| get(&api, "/v1/topics", headers).await.text.contains("default/own");
    assert_eq!((sees_own(&[PAGE]).await, sees_own(&[]).await), (false, true));
}
