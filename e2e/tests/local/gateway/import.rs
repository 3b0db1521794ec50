//! `weir import krakend`, whose output `weir dev` must serve as it is.

use std::fs;

use reqwest::Method;
use serde_json::{Value, json};
use weir_e2e::{
    Project, Server, backend::Backend, eventually, process::Output, tokens::Issuer, weir,
};

use super::{assert_has, get, get_in_time, send, with};
use crate::repository::project_file;

pub(super) async fn import(config: &Value, flags: &[&str]) -> Output {
    let text = serde_json::to_string_pretty(config).unwrap();
    weir(&[&["import", "krakend", "-"], flags].concat(), text).await.exited(0)
}

/// An endpoint with one backend.
pub(super) fn endpoint(path: &str, backend: &Value, extra: &Value) -> Value {
    json!({"endpoint": path, "backend": [backend], "extra_config": extra})
}

#[tokio::test]
async fn the_least_configurations_work_with_krakends_defaults() {
    let backend = Backend::start().await;
    let summary = |method: &str| {
        let called = json!({"url_pattern": "/users/summary/{user}", "method": method, "host": [backend.url]});
        json!({"endpoint": "/v1/users/{user}", "method": method, "backend": [called]})
    };
    let called =
        json!({"url_pattern": "{iable}", "host": [backend.url.replace("http://", "") + "/"]});
    let endpoints = [summary("GET"), summary("POST"), endpoint("var{iable}", &called, &json!({}))];
    let imported = import(&json!({"disable_rest": true, "endpoints": endpoints}), &[]).await;
    assert_eq!(imported.stderr, "");
    let dev = Server::dev(&imported.stdout).await;
    for (path, url) in [("/v1/users/A-B-C", "/users/summary/A-B-C"), ("/varnish", "/nish")] {
        assert_eq!(get_in_time(&dev.exposed, path).await.expect(200)["url"], url);
    }
    eventually("the POST to be in time", async || {
        dev.exposed.post("/v1/users/7", &json!(1)).await.text.contains(r#""method":"POST""#)
    })
    .await;
    assert_eq!(dev.exposed.get("/v1/users/1/2").await.text, "404 page not found");
}

#[tokio::test]
async fn the_example_keeps_its_defaults_its_shaping_and_its_protection() {
    let backend = Backend::start().await;
    let text = fs::read_to_string(project_file("examples/krakend/krakend.json")).unwrap();
    let text =
        text.replace("http://crm:8080", &backend.url).replace("http://ledger:8080", &backend.url);
    let config = with(serde_json::from_str(&text).unwrap(), &json!({"timeout": "1m"}));
    let imported = import(&config, &[]).await;
    assert_eq!(imported.stderr, "");
    let api = &Server::dev(&imported.stdout).await;
    let api = &api.exposed;

    let headers = [("origin", "https://shop.example"), ("accept-language", "nl")];
    let customer = get(api, "/customers/7?fields=a&other=b", &headers).await;
    let merged = customer.expect(200);
    assert_eq!(
        (&merged["person"]["url"], &merged["url"]),
        (&json!("/people/7?fields=a"), &Value::Null)
    );
    assert_eq!(merged["person"]["headers"]["accept-language"], "nl");
    assert_eq!(customer.header("cache-control"), Some("public, max-age=60"));
    assert_eq!(customer.header("access-control-allow-origin"), Some("https://shop.example"));
    assert_eq!(api.post("/customers", &json!({"email": "no address"})).await.status, 400);
    api.post("/customers", &json!({"email": "ann@shop.example"})).await.expect(200);
    assert_eq!(get(api, "/files/a/b.txt", &[]).await.expect(200)["url"], "/static/a/b.txt");
}

#[tokio::test]
async fn every_namespace_takes_effect() {
    let (backend, issuer) = (Backend::start().await, Issuer::new("RS256").await);
    let at = |entry: Value, more: Value| with(json!({"url_pattern": entry["urlPattern"]}), &more);
    let set = json!({"keys": [issuer.key]}).to_string();
    let files = Project::new("");
    files.write_file("keys.json", &set);
    let remote = format!("{}{}", backend.url, backend.giving(&set)["urlPattern"].as_str().unwrap());
    let (echo, data) =
        (json!({"url_pattern": "/"}), backend.giving(r#"{"d":{"a":1,"b":[2],"c":3}}"#));
    let failing = |extra| at(backend.answering(418, &[], ""), json!({"extra_config": extra}));
    let limit = |path, limit| {
        endpoint(
            path,
            &echo,
            &json!({"qos/ratelimit/router": with(json!({"every": "1h"}), &limit)}),
        )
    };
    let steps = json!({"flatmap_filter": [{"type": "del", "args": ["a"]}, {"type": "move", "args": ["c", "e"]}]});
    let validator = json!({
        "alg": "RS256", "jwk_url": remote, "disable_jwk_security": true, "cache": true, "issuer": "us",
        "audience": ["api"], "roles_key": "r.s", "roles_key_is_nested": true, "roles": ["a"],
        "scopes_key": "scp", "scopes": ["x", "y"], "propagate_claims": [["sub", "X-User"]],
    });
    let endpoints = json!([
        with(endpoint("/jwt", &json!({"url_pattern": "/{JWT.sub}"}), &json!({"auth/validator": validator})), &json!({"input_headers": ["X-User"]})),
        endpoint("/local", &echo, &json!({"auth/validator": {"jwk_local_path": files.path("keys.json")}})),
        limit("/all", json!({"max_rate": 0.5})),
        limit("/each/{id}", json!({"client_max_rate": 9, "strategy": "param", "key": "Id"})),
        endpoint("/proxy", &with(echo.clone(), &json!({"extra_config": {"qos/ratelimit/proxy": {"max_rate": 1, "every": "1h"}}})), &json!({})),
        endpoint("/breaker", &failing(json!({"qos/circuit-breaker": {"max_errors": 0, "timeout": 3600}, "backend/http": {"return_error_code": true}})), &json!({})),
        endpoint("/details", &failing(json!({"backend/http": {"return_error_details": "x", "return_error_code": true}})), &json!({})),
        endpoint("/static", &failing(json!({})), &json!({"proxy": {"static": {"strategy": "errored", "data": {"s": 1}}}})),
        endpoint("/allow", &at(data.clone(), json!({"target": "d", "allow": ["a"], "deny": ["a"], "mapping": {"a": "x.y"}})), &json!({})),
        endpoint("/flat", &at(data.clone(), json!({"target": "d", "allow": ["a"], "extra_config": {"proxy": steps}})), &json!({})),
        {"endpoint": "/chain", "concurrent_calls": 2, "extra_config": {"proxy": with(steps, &json!({"sequential": true}))}, "backend": [
            at(data, json!({"target": "d"})), {"url_pattern": "/{resp0_c}", "allow": ["url"]},
        ]},
        {"endpoint": "/text", "output_encoding": "odd", "backend": [at(backend.giving("hi"), json!({"encoding": "string"}))]},
    ]);
    let router = json!({"error_body": {"404": {"e": 1}}, "disable_redirect_trailing_slash": true});
    let router = json!({"router": router, "security/cors": {"options_success_status": 200}});
    let config = json!({"version": 3, "host": [backend.url], "timeout": "1m", "extra_config": router, "endpoints": endpoints});
    let dev = Server::dev(&import(&config, &[]).await.stdout).await;
    let api = &dev.exposed;

    for (path, status) in [
        ("/jwt", 401),
        ("/local", 401),
        ("/all", 200),
        ("/all", 503),
        ("/each/a", 200),
        ("/each/a", 429),
        ("/each/b", 200),
        ("/proxy", 200),
        ("/proxy", 500),
        ("/breaker", 418),
        ("/breaker", 500),
    ] {
        assert_eq!(api.get(path).await.status, status, "{path}");
    }
    for (path, body) in [
        ("/details", r#"{"error_x":{"http_status_code":418}}"#),
        ("/static", r#"{"s":1}"#),
        ("/allow", r#"{"x":1}"#),
        ("/flat", r#"{"b":[2],"e":3}"#),
        ("/chain", r#"{"b":[2],"e":3,"url":"/3"}"#),
        ("/text", "hi"),
        ("/text/", r#"{"e":1}"#),
    ] {
        assert_eq!(
            get(api, path, &[("authorization", "Bearer for.somebody.else")]).await.text,
            body
        );
    }
    let asking = [("origin", "https://any.test"), ("access-control-request-method", "GET")];
    let preflight = send(api, Method::OPTIONS, "/jwt", &asking, "").await;
    assert_eq!(
        (preflight.status, preflight.header("access-control-allow-origin")),
        (200, Some("*"))
    );
    let claims = json!({"iss": "us", "aud": "api", "sub": "ann", "r": {"s": ["a"]}, "scp": "y"});
    let token = issuer.token(&claims);
    let sent = get(api, "/jwt", &[("authorization", &token)]).await.expect(200);
    assert_eq!((&sent["url"], &sent["headers"]["x-user"]), (&json!("/ann"), &json!("ann")));
    get(api, "/local", &[("cookie", &format!("access_token={token}"))]).await.expect(200);
    let refused =
        get(api, "/jwt", &[("authorization", &issuer.token(&with(claims, &json!({"r": {}}))))])
            .await;
    assert_eq!((refused.status, &*refused.text, refused.header("x-krakend")), (403, "", None));
}

#[tokio::test]
async fn what_does_not_carry_over_is_named_and_leaves_no_route_open() {
    let backend = Backend::start().await;
    let echo = json!({"url_pattern": "/", "host": [backend.url]});
    let lost = [
        json!({"auth/api-keys": {"roles": ["user"]}}),
        json!({"validation/cel": [{"check_expr": "false"}]}),
        json!({"github.com/devopsfaith/krakend-jose/validator": {}}),
        json!({"auth/validator": {"alg": "ES512", "jwk_url": "https://keys.test"}}),
        json!({"auth/validator": {"jwk_url": "https://keys.test", "jwk_fingerprints": ["a"]}}),
        json!({"auth/validator": {"jwk_local_path": "missing.json"}}),
        json!({"auth/validator": {}}),
        json!({"validation/json-schema": {"type": "text"}}),
    ];
    let mut endpoints: Vec<_> =
        (0..).zip(&lost).map(|(n, extra)| endpoint(&format!("/{n}"), &echo, extra)).collect();
    endpoints.push(with(
        endpoint("/open", &echo, &json!({"telemetry/logging": {}})),
        &json!({"@comment": "", "timout": "1s"}),
    ));
    endpoints.extend([
        endpoint("/open", &echo, &json!({})),
        json!({"endpoint": "/head", "method": "HEAD", "backend": [echo]}),
    ]);
    let config = json!({"timeout": "1m", "endpoints": endpoints});
    let imported = import(&config, &[]).await;
    let text = serde_json::to_string_pretty(&config).unwrap();
    let line = text.lines().position(|line| line.contains("auth/api-keys")).unwrap() + 1;
    assert_has(
        &imported.stderr,
        &[
            &format!("<stdin>:{line}: endpoints[0].extra_config.auth/api-keys: "),
            "endpoints[8].extra_config.telemetry/logging: this is not carried over",
            "endpoints[8].timout: this is not carried over",
            "endpoints[9]: an earlier endpoint has its method and path",
            "endpoints[10].method: HEAD is none of",
        ],
    );
    assert_eq!(imported.stderr.matches("THE ROUTE IS LEFT OUT").count(), lost.len() + 2);
    let mut dev = Server::dev(&imported.stdout).await;
    for n in 0..lost.len() {
        assert_eq!(dev.exposed.get(&format!("/{n}")).await.status, 404);
    }
    dev.exposed.get("/open").await.expect(200);

    for guard in [
        json!({"tls": {"enable_mtls": true}}),
        json!({"extra_config": {"auth/basic": {}}}),
        json!({"extra_config": {"security/http": {"allowed_hosts": ["a"]}}}),
    ] {
        let closed = import(&with(config.clone(), &guard), &[]).await;
        closed.says("NOBODY IS ADMITTED");
        dev.reload(&closed.stdout).await;
        assert_eq!(dev.exposed.get("/open").await.status, 401);
    }
    for (text, cause) in [
        ("{{ template }}", "render it first"),
        (r#"{"version": 2}"#, "version 3"),
        ("[]", "an object"),
        ("", "empty"),
    ] {
        weir(&["import", "krakend", "-"], text).await.exited(1).says(cause);
    }
}
