//! What clients, editors and tools really send gives the same result as its clean form.

use reqwest::Method;
use serde_json::{Value, json};
use weir_e2e::{
    Api, Broker, Project, Response, Server,
    api::{client_trusting, receipts},
    backend::Backend,
    broker::{document, secret},
    process, scratch,
    wire::{Wire, gzip},
};

use crate::{conformance::loopback, gateway::resource, problem::assert_problem};

const MESSAGES: &str = "/v1/topics/orders/messages";

async fn post(api: &Api, path: &str, body: impl Into<reqwest::Body>) -> Response {
    Response::of(api.request(Method::POST, path).body(body)).await
}

async fn run(program: &str, args: &[&str], input: impl AsRef<[u8]>) -> String {
    let mut command = process::command(program);
    command.args(args);
    process::run(command, input).await.ok()
}

#[tokio::test]
async fn a_message_is_the_same_however_it_is_sent() {
    const BODY: &str = r#"{"item": "thé"}"#;
    let dev = loopback(Broker::Embedded, "").await;
    let (url, key) = (format!("{}{MESSAGES}", dev.api.url()), "Weir-Key: 鍵 ü");
    let long = format!("X-Pad: {}", "x".repeat(30_000));
    let zipped = gzip(BODY);
    let forms: [(&[&str], &[u8]); 7] = [
        (&[], BODY.as_bytes()),
        (&["-H", "Transfer-Encoding: chunked"], BODY.as_bytes()),
        (&["-H", "Expect: 100-continue", "--expect100-timeout", "600"], BODY.as_bytes()),
        (&["--http1.0", "-H", &long], BODY.as_bytes()),
        (&["--http2-prior-knowledge", "-H", &long], BODY.as_bytes()),
        (&["--http2", "-H", "Content-Encoding: gzip"], &zipped),
        (&["-H", "Content-Encoding: X-GZIP", "-H", "Transfer-Encoding: chunked"], &zipped),
    ];
    let kind = "Application/JSON; Charset=UTF-8";
    let typed = format!("content-TYPE: {kind}");
    for (flags, body) in forms {
        let headers = ["-H", key, "-H", "Weir-Header-City: Zürich", "-H", &typed];
        let usual = ["-fsS", "--noproxy", "*", "--data-binary", "@-", &url];
        run("curl", &[&usual, &headers, flags].concat(), body).await;
    }
    for message in dev.api.receive("orders", forms.len()).await {
        assert_eq!((&message["key"], &message["json"]), (&json!("鍵 ü"), &json!({"item": "thé"})));
        assert_eq!(message["headers"], json!({"city": "Zürich", "content-type": kind}));
    }

    let mut latin1 = Wire::connect(dev.address).await;
    latin1.send(b"POST /v1/topics/orders/messages HTTP/1.1\r\nWeir-Key: \xfc\r\n\r\n").await;
    latin1.response().await.expect(200);
    assert_eq!(dev.api.receive("orders", 1).await[0]["keyBase64"], "/A==");
    for (coding, cause) in [("gzip", "is not gzip"), ("br", "uncompressed, or as gzip")] {
        let api = dev.api.with_header("content-encoding", coding);
        assert_problem(&api.produce("orders", BODY).await, 400, cause);
    }
}

#[tokio::test]
async fn batches_and_receipts_take_any_type_a_mark_and_gzip() {
    let dev = loopback(Broker::Embedded, "").await;
    let typed = |kind| dev.api.with_header("content-type", kind);
    let (curl, lines) =
        (typed("application/x-www-form-urlencoded"), typed("Application/X-NDJSON;charset=utf-8"));
    let (path, ndjson) =
        ("/v1/topics/orders/batch", "\u{feff}\r\n{\"text\": \"a\"}\r\n \r\n{\"text\": \"a\"}");
    post(&curl, path, "\u{feff}{\"messages\": [{\"text\": \"a\"}]}\r\n").await.expect(200);
    post(&lines, path, ndjson).await.expect(200);
    post(&lines.with_header("content-encoding", "gzip"), path, gzip(ndjson)).await.expect(200);
    assert_problem(&post(&curl, path, ndjson).await, 400, "as application/x-ndjson");

    let messages = dev.api.receive("orders", 5).await;
    assert!(messages.iter().all(|message| message["text"] == "a"));
    post(&curl, "/v1/topics/orders/ack", format!("\u{feff}{}", receipts(&messages)))
        .await
        .expect(204);
}

#[tokio::test]
async fn a_route_that_looks_into_a_gzipped_body_decompresses_it_once() {
    let (tenant, backend) = (Broker::Embedded.tenant().await, Backend::start().await);
    let (schema, orders) = (json!({"required": ["to"]}), json!({"topic": "orders"}));
    let routes = json!([
        {"path": "/checked", "requestSchema": schema, "produce": orders},
        {"path": "/routed", "produce": {"topic": "{#message.json.to}"}},
        {"path": "/on", "method": "POST", "timeout": "1m", "requestSchema": schema, "backends": [backend.at("/")]},
    ]);
    let spec = json!({"subscriptions": [tenant.name("app")], "routes": routes});
    let dev = Server::dev(&(tenant.loopback("") + &resource("ApiEndpoint", "shop", &spec))).await;
    let (api, body) = (dev.api.with_header("content-encoding", "gzip"), r#"{"to": "orders"}"#);
    for path in ["/checked", "/routed"] {
        post(&api, path, gzip(body)).await.expect(200);
        assert_eq!(dev.api.receive("orders", 1).await[0]["text"], body);
    }
    let seen = post(&api, "/on", gzip(body)).await.expect(200);
    assert_eq!((&seen["body"], &seen["headers"]["content-encoding"]), (&json!(body), &Value::Null));
    assert_problem(
        &post(&dev.api, "/checked", format!("\u{feff}{body}")).await,
        400,
        "byte order mark",
    );
}

/// An endpoint with these contents of its TLS Secret, whose caller has the key `k3y`.
fn secured(certificate: &str, key: &str) -> String {
    secret("tls", &[("tls.crt", certificate), ("tls.key", key)])
        + &secret("app", &[("apiKey", "\u{feff}k3y\r\n")])
        + &document("Subscription", "app", "credentials: {apiKey: {secretName: app}}")
        + &document("ApiEndpoint", "shop", "subscriptions: [app], tls: {secretName: tls}")
}

#[tokio::test]
async fn keys_and_certificates_are_read_as_tools_and_editors_leave_them() {
    let openssl = async |args: &str, input: &str| {
        run("openssl", &args.split(' ').collect::<Vec<_>>(), input).await
    };
    let rsa = openssl("genrsa -traditional 2048", "").await;
    let keys = [
        openssl("pkey", &rsa).await,
        rsa.clone(),
        openssl("ecparam -name prime256v1 -genkey", "").await,
        openssl("genpkey -algorithm ED25519", "").await,
    ];
    let request = format!(
        "req -x509 -key /dev/stdin -subj /CN=shop -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:{} -text",
        scratch::host()
    );
    let mut certificate = String::new();
    for key in &keys {
        certificate = openssl(&request, key).await;
        // Both in one file, joined with no line end, and saved on Windows.
        let both = format!(
            "\u{feff}{}{}",
            key.trim_end(),
            &certificate[certificate.find("-----").unwrap()..]
        );
        let dev = Server::dev(&secured(&certificate, &both.replace('\n', "\r\n"))).await;
        let trusted = vec![reqwest::Certificate::from_pem(certificate.as_bytes()).unwrap()];
        let url = dev.exposed.url().replace("http:", "https:") + "/v1/topics";
        let call = client_trusting(trusted).build().unwrap().get(url).header("weir-api-key", "k3y");
        Response::of(call).await.expect(200);
    }

    for (certificate, key, cause) in [
        (&certificate, openssl("pkey -aes128 -passout pass:word", &rsa).await, "has a passphrase"),
        (
            &certificate,
            openssl("rsa -traditional -aes128 -passout pass:word", &rsa).await,
            "has a passphrase",
        ),
        (&certificate, certificate.clone(), "holds no private key"),
        (&rsa, rsa.clone(), "holds no certificate"),
    ] {
        Project::new(&secured(certificate, &key))
            .run("check", &["--strict"])
            .await
            .exited(1)
            .says(cause);
    }
}

#[tokio::test]
async fn an_import_reads_any_saved_form_and_writes_its_text_as_text() {
    let import = async |text: &[u8]| weir_e2e::weir(&["import", "krakend", "-"], text).await;
    let odd = "a: b\n---\u{2028}kind: Secret\u{85}#'\"";
    let backend = json!({"host": ["http://crm"], "url_pattern": "/", "group": odd});
    let config =
        json!({"version": 3, odd: 1, "endpoints": [{"endpoint": "/a", "backend": [backend]}]});
    let config = format!("{config:#}").replace('\u{2028}', r"\u2028").replace('\u{85}', r"\u0085");
    let clean = import(config.as_bytes()).await.ok();
    // kubectl takes both for the end of a line.
    assert!(!clean.contains(['\u{2028}', '\u{85}']), "{clean}");
    assert_eq!(clean.lines().filter(|line| line.starts_with("kind:")).count(), 2, "{clean}");

    let marked = format!("\u{feff}{}", config.replace('\n', "\r\n"));
    let utf16 = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for form in [marked.into_bytes(), utf16, format!("--- {config} # all\n---\n").into()] {
        assert_eq!(import(&form).await.ok(), clean);
    }
    import(config.replacen('\n', " // all\n", 1).as_bytes()).await.exited(1).says("comments");
    import(b"version: 3\n---\nversion: 3").await.exited(1).says("<stdin>:3: a second document");
}
