//! Paths, templates, and what no value can do to a backend's URL.

use reqwest::Method;
use serde_json::json;
use weir_e2e::{Project, Server, api::receipts, backend::Backend, process, streams::Events};

use super::{assert_has, get_in_time, manifests, plain, raw, resource, route, send, serve, with};
use crate::{
    manual::{code_blocks, shell},
    problem::assert_problem,
    repository::project_file,
};

#[tokio::test]
async fn the_most_exact_path_wins() {
    let backend = Backend::start().await;
    let routes = [
        ("/files/*", "/any/?v=1"),
        ("/files/{id}", "/one/{id}"),
        ("/files/new", "/literal"),
        ("/files/{id}/parts/{*rest}", "/parts/{rest}/of/{id}"),
        ("/report.{format}", "/report?as={format}"),
    ];
    let routes = routes.map(|(path, pattern)| plain(path, &[backend.at(pattern)]));
    let dev =
        Server::dev(&manifests(&json!({"midSegmentPlaceholders": true, "routes": routes}))).await;
    for (path, called) in [
        ("/files/new", "/literal"),
        ("/files/A-B-C", "/one/A-B-C"),
        ("/files/a/b%20c/", "/any/a/b%20c/?v=1"),
        ("/files/", "/any/?v=1"),
        ("/files/7/parts/x/y", "/parts/x/y/of/7"),
        ("/report.csv", "/report?as=csv"),
    ] {
        assert_eq!(dev.api.get(path).await.expect(200)["url"], called);
    }
    assert_problem(&dev.api.get("/report.csv/").await, 404, "no route");
    let wrong = send(&dev.api, Method::DELETE, "/files/new", &[], "").await;
    assert_problem(&wrong, 405, "DELETE");
    assert_eq!(wrong.header("allow"), Some("GET"));
}

#[tokio::test]
async fn no_wildcard_takes_the_native_api_away() {
    let backend = Backend::start().await;
    let dev = serve("Weir", &[route("/*", &[backend.at("/")], &json!({"method": "POST"}))]).await;
    assert_eq!(dev.api.post("/v1/other", &json!(1)).await.expect(200)["url"], "/v1/other");
    assert_eq!(dev.api.produce("orders", "hi").await.expect(200)["metadata"]["topic"], "orders");
}

#[tokio::test]
async fn no_value_changes_a_backends_host_path_or_query() {
    let backend = Backend::start().await;
    let earlier =
        |id: &str| [backend.giving(&json!({"id": id}).to_string()), backend.at("/u/{resp0_id}")];
    let sequential = json!({"sequential": true});
    let dev = serve(
        "Weir",
        &[
            plain("/u/{id}", &[backend.at("/{id}/x?id={id}&admin=no")]),
            plain("/w/*", &[backend.at("/public")]),
            route("/odd", &earlier("a/b?c#d"), &sequential),
            route("/up", &earlier(".."), &sequential),
        ],
    )
    .await;
    for (sent, escaped) in [
        ("a%2Fb", "a%2Fb"),
        ("a%3Fadmin=yes%23", "a%3Fadmin%3Dyes%23"),
        ("a&admin=yes", "a%26admin%3Dyes"),
        ("%2F@elsewhere:1", "%2F%40elsewhere%3A1"),
        ("%0D%0AX:%20y", "%0D%0AX%3A%20y"),
        ("%252e%252e", "%252e%252e"),
        ("%7B%231+1%7D", "%7B%231%2B1%7D"),
    ] {
        let called = dev.api.get(&format!("/u/{sent}")).await.expect(200);
        assert_eq!(called["url"], format!("/{escaped}/x?id={escaped}&admin=no"));
    }
    for path in ["/u/..", "/u/%2e", "/u/..%2Fadmin", "/u/..;", "/u/..%5Cadmin", "/w/a/../../admin"]
    {
        assert_has(&raw(dev.address, &format!("GET {path}")).await, &[" 400 ", "would change"]);
    }
    assert_eq!(dev.api.get("/odd").await.expect(200)["url"], "/u/a%2Fb%3Fc%23d");
    assert_eq!(dev.api.get("/up").await.expect(200), json!({"id": ".."}));
}

#[tokio::test]
async fn the_topic_the_key_and_the_headers_are_templates() {
    let produce =
        json!({"topic": "{topic}", "key": "{#message.json.n}", "headers": {"via": "{topic}!"}});
    let dev = serve(
        "Weir",
        &[
            json!({"path": "/to/{topic}", "produce": produce, "timeout": "1m"}),
            json!({"path": "/sorted", "produce": {"topic": "{#message.json.to}"}}),
            json!({"path": "/from/{topic}", "consume": {"topic": "{topic}"}}),
        ],
    )
    .await;
    let forged = dev.api.with_header("weir-header-via", "forged");
    forged.post("/to/orders", &json!({"n": 7})).await.expect(200);
    dev.api.post("/sorted", &json!({"to": "orders"})).await.expect(200);
    assert_problem(&dev.api.post("/to/other", &json!({"n": 7})).await, 403, "no grant");
    assert_problem(
        &dev.api.post("/sorted", &json!({"to": "finance/orders"})).await,
        403,
        "no grant",
    );

    let mut events = Events::open(&dev.api, "/from/orders").await;
    let messages = events.take(2).await;
    assert_eq!(
        (&messages[0]["key"], &messages[0]["headers"]["via"]),
        (&json!("7"), &json!("orders!"))
    );
    assert_eq!(messages[1]["json"], json!({"to": "orders"}));
    dev.api.post("/from/orders/ack", &receipts(&messages)).await.expect(204);
}

#[tokio::test]
async fn a_route_that_publishes_succeeds_only_if_its_message_is_confirmed() {
    let backend = Backend::start().await;
    let backends = [backend.giving(r#"{"a":1}"#), json!({"produce": {"topic": "{topic}"}})];
    let more = json!({"method": "POST", "staticData": {"data": {"b": 2}}});
    for dialect in ["Weir", "KrakenD"] {
        let dev = serve(dialect, &[route("/{topic}", &backends, &more)]).await;
        assert_eq!(dev.api.post("/other", &json!(1)).await.status, 403);
        assert_eq!(dev.api.post("/orders", &json!(2)).await.expect(200), json!({"a": 1, "b": 2}));
        assert_eq!(dev.api.receive("orders", 1).await[0]["json"], 2);
    }
}

#[tokio::test]
async fn check_names_what_cannot_be_served() {
    let host = json!({"hosts": ["http://crm"]});
    let calling = |pattern: &str| [with(host.clone(), &json!({"urlPattern": pattern}))];
    let routes = [
        plain("/a{id}", &calling("/")),
        plain("/b/*/c", &calling("/")),
        plain("/c/{id}", &calling("/{di}")),
        plain("/d", &calling("/{resp0_id}")),
        route("/e", &[host.clone(), host.clone()], &json!({"outputEncoding": "no-op"})),
        route("/f", &calling("/"), &json!({"requestSchema": {"type": "text"}})),
        route("/g", &calling("/"), &json!({"jwt": {"roles": ["admin"]}})),
    ];
    let twin = |name, path| {
        resource(
            "ApiEndpoint",
            name,
            &json!({"subscriptions": ["app"], "routes": [plain(path, &calling("/"))]}),
        )
    };
    let all =
        manifests(&json!({"routes": routes})) + &twin("one", "/x/{a}") + &twin("two", "/x/{b}");
    let checked = Project::new(&all).run("check", &[]).await.exited(1);
    assert_has(
        &checked.stderr,
        &[
            "routes[0].path: a placeholder must be a whole segment",
            "routes[1].path: a wildcard",
            "routes[2].backends[0].urlPattern: the path has no placeholder {di}",
            "routes[3].backends[0].urlPattern: {resp0_id} needs sequential",
            "routes[4].backends: no-op takes exactly one",
            "routes[5].requestSchema",
            "routes[6].jwt.jwksUrl: set exactly one",
            "default/two: spec.routes[0].path: GET /x/{} is already served by ApiEndpoint default/one",
        ],
    );
}

#[tokio::test]
async fn the_manuals_example_works_as_printed() {
    let backend = Backend::start().await;
    let example = std::fs::read_to_string(project_file("examples/gateway/weir.yaml")).unwrap();
    let hosts = ["http://crm:8080", "http://ledger:8080"];
    let dev =
        Server::dev(&hosts.iter().fold(example, |text, host| text.replace(host, &backend.url)))
            .await;
    let [calls] = code_blocks("docs/endpoints.md", "Try it").try_into().unwrap();
    let calls = calls.replace("localhost:7421", dev.exposed.url());
    let printed = process::run(shell(&dev.project.path(""), &calls, dev.address), "").await.ok();
    assert_has(
        &printed,
        &[r#""json":{"item": "tea"}"#, r#""sent-by":"partner""#, r#""status":401"#],
    );
    let partner = dev.exposed.with_header("weir-api-key", "change-me");
    assert_eq!(
        get_in_time(&partner, "/customers/7").await.expect(200)["person"]["url"],
        "/people/7"
    );
}
