//! What each release stored, which every later one must read. A newer format is refused untouched.
//!
//! `e2e/fixtures` has a folder for each release. To add one, copy the two manifests of the last into
//! it and run these tests with `WEIR_REGENERATE=1`. The folders of earlier releases never change.

use std::{
    fs,
    path::{Path, PathBuf},
};

use reqwest::Method;
use serde_json::{Value, json};
use weir_e2e::{
    Api, Broker, Project, Response, Server,
    api::{route, texts},
    eventually, process,
    queues::{ADMIN, Mosquitto},
};

use crate::{
    cdap,
    conformance::{assert_drained, settle},
};

/// A topic that is created over REST.
const DYNAMIC_TOPIC: &str = "/v1/namespaces/default/topics/Audit_Log";

fn fixtures() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures")
}

fn orders() -> Value {
    json!([
        {"text": "acknowledged"},
        {"key": "k", "headers": {"trace": "t"}, "base64": "AP8="},
        {"text": "acknowledged out of order"},
        {"key": "a tombstone"},
    ])
}

fn read(file: &Path) -> String {
    fs::read_to_string(file).unwrap_or_else(|error| panic!("{}: {error}", file.display()))
}

async fn tar(mode: &str, release: &Path, project: &Project) {
    let mut tar = process::command("tar");
    tar.current_dir(project.path("")).args([mode, "--gzip", "--numeric-owner", "--file"]);
    tar.arg(release.join("data.tar.gz")).arg("data");
    process::run(tar, "").await.ok();
}

/// What CDAP's poll gives a reader of `Audit_Log` that sees every transaction.
async fn audit_log(api: &Api) -> Value {
    let query = json!({"transaction": cdap::Snapshot::after(i64::MAX / 2).encode()});
    api.post(&format!("{DYNAMIC_TOPIC}/poll"), &query).await.expect(200)
}

/// Has this build write the fixtures of `release`.
async fn record(release: &Path) {
    let mut dev = Server::dev(&read(&release.join("embedded.yaml"))).await;
    let (api, board) = (&dev.api, dev.api.with_header("weir-client-id", "board"));
    api.post(&route("orders", "batch"), &json!({"messages": orders()})).await.expect(200);
    let polled = api.receive("orders", 4).await;
    api.ack("orders", [&polled[0], &polled[2]]).await.expect(204);
    settle(api, "nack", &polled[1..2], json!({})).await.expect(204);
    board.ack("orders", &board.receive("orders", 3).await).await.expect(204);
    api.produce("totals", r#"{"sum": 7}"#).await.expect(200);

    Response::of(api.request(Method::PUT, DYNAMIC_TOPIC).body(r#"{"ttl": 2147483647}"#))
        .await
        .expect(200);
    let pointer = json!({"long": cdap::now_millis() * 1_000_000});
    let write = async |action: &str, messages: &[&str]| {
        let body = json!({"transactionWritePointer": pointer, "messages": messages});
        api.post(&format!("{DYNAMIC_TOPIC}/{action}"), &body).await.expect(200)
    };
    let undone = write("publish", &["rolled back"]).await;
    api.post(&format!("{DYNAMIC_TOPIC}/rollback"), &undone).await.expect(200);
    write("store", &["stored"]).await;
    write("publish", &[]).await;
    let seen = audit_log(api).await;
    assert_eq!((&seen[0]["payload"], &seen[1]), (&json!("stored"), &Value::Null));
    fs::write(release.join("cdap.json"), format!("{seen}\n")).unwrap();

    assert!(dev.process.terminate().await.success());
    tar("--create", release, &dev.project).await;
    dev.project.write(&read(&release.join("servers.yaml")));
    fs::write(release.join("sidecar.json"), dev.project.run("render", &[]).await.ok()).unwrap();
}

#[tokio::test]
async fn what_any_release_stored_is_read() {
    let present = fixtures().join(env!("CARGO_PKG_VERSION"));
    if std::env::var_os("WEIR_REGENERATE").is_some() {
        record(&present).await;
    }
    assert!(present.join("data.tar.gz").is_file(), "this release has no fixtures yet");
    for release in fs::read_dir(fixtures()).unwrap().map(|entry| entry.unwrap().path()) {
        let project = Project::new(&read(&release.join("embedded.yaml")));
        tar("--extract", &release, &project).await;
        the_data_folder_is_read(&release, &project).await;
        the_configuration_is_served_and_its_logins_still_hold(&release, &project).await;
    }
}

async fn the_data_folder_is_read(release: &Path, project: &Project) {
    project.run("plan", &["--exit-code"]).await.ok();
    let dev = Server::dev_in(project).await;
    let board = dev.api.with_header("weir-client-id", "board");
    assert_eq!(board.receive("orders", 1).await[0]["key"], "a tombstone");

    let open = dev.api.receive("orders", 2).await;
    assert_holds(&open[0], &orders()[1]);
    assert_holds(&open[1], &orders()[3]);
    assert_eq!([&open[0]["deliveryCount"], &open[1]["deliveryCount"]], [2, 1]);
    dev.api.ack("orders", &open).await.expect(204);
    assert_drained(&dev.api).await;

    assert_eq!(dev.api.receive("totals", 1).await[0]["json"], json!({"sum": 7}));
    assert_eq!(audit_log(&dev.api).await.to_string(), read(&release.join("cdap.json")).trim());
}

async fn the_configuration_is_served_and_its_logins_still_hold(release: &Path, project: &Project) {
    let stored = read(&release.join("sidecar.json"));
    let sidecar = Server::sidecar_with(project, &stored).await;
    let topics = sidecar.api.get("/v1/topics").await.expect(200);
    assert_eq!(topics["topics"].as_array().unwrap().len(), 4, "{topics}");
    sidecar.api.get("/orders/north").await.expect(405);

    // Brokers hold these users, passwords and groups, so the same key must give the same ones.
    project.write(&read(&release.join("servers.yaml")));
    let rendered = project.run("render", &[]).await.ok();
    let [now, then] = [rendered, stored].map(|text| serde_json::from_str::<Value>(&text).unwrap());
    assert_holds(&now["subscriptions"], &then["subscriptions"]);
}

/// Asserts that `whole` has all that `part` has. Its objects may have further fields.
#[track_caller]
fn assert_holds(whole: &Value, part: &Value) {
    match part {
        Value::Object(fields) => {
            fields.iter().for_each(|(name, part)| assert_holds(&whole[name], part));
        }
        Value::Array(items) => {
            (0..).zip(items).for_each(|(at, part)| assert_holds(&whole[at], part));
        }
        _ => assert_eq!(whole, part),
    }
}

#[tokio::test]
async fn a_newer_log_is_refused_untouched() {
    let release = fixtures().join(env!("CARGO_PKG_VERSION"));
    let project = Project::new(&Broker::Embedded.tenant().await.loopback(""));
    tar("--extract", &release, &project).await;
    project.write_file("data/log/log.format", "2\n");
    let files = || {
        ["log.format", "log.redb"]
            .map(|name| fs::read(project.path("data/log").join(name)).unwrap())
    };
    let before = files();
    for command in ["apply", "plan", "dev"] {
        project
            .run(command, &[])
            .await
            .exited(1)
            .says(r#"has the format "2""#)
            .says("upgrade Weir");
    }
    assert!(files() == before);
}

#[tokio::test]
async fn a_newer_configuration_is_refused_and_the_last_one_serves_on() {
    let project = Project::new(&Broker::Kafka.tenant().await.loopback(""));
    project.run("apply", &[]).await.ok();
    let mut sidecar = Server::sidecar(&project, &[]).await;
    sidecar.configure(r#"{"version": 2, "subscriptions": "of another shape"}"#);
    sidecar.process.logged("has the format 2", 1).await;
    sidecar.api.produce("orders", "still served").await.expect(200);

    sidecar.start_again();
    sidecar.process.logged("has the format 2", 1).await;
    assert_ne!(sidecar.admin.status("/readyz").await, Some(200));
}

#[tokio::test]
async fn a_newer_group_state_on_mqtt_is_refused_untouched() {
    let (tenant, mosquitto) = (Broker::Mqtt.tenant().await, Mosquitto::shared().await);
    let project = Project::new(&tenant.loopback(""));
    project.run("apply", &[]).await.ok();
    let mark = format!("-q 1 -t __weir/default_{}_orders/sessions/0", tenant.name("app"));
    let stored =
        async || mosquitto.client("mosquitto_sub", ADMIN, &format!("{mark} -C 1 -N")).await.ok();
    let writer = (&*tenant.name("writer"), "secret");
    mosquitto.add_user(writer, &["__weir"]).await;
    let store = async |text: &str| {
        mosquitto.client("mosquitto_pub", writer, &format!("{mark} -r -m {text}")).await.ok();
    };
    let (ours, newer) = (stored().await, r#"{"version":2}"#);
    store(newer).await;

    let sidecar = Server::sidecar(&project, &[]).await;
    sidecar.api.produce("orders", "kept").await.expect(200);
    let refusal = sidecar.api.get(&route("orders", "messages")).await.expect(503);
    assert!(refusal["detail"].as_str().unwrap().contains("has the format 2"), "{refusal}");
    project.run("apply", &[]).await.exited(1).says("has the format 2");
    assert_eq!(stored().await, newer);

    store(&ours).await;
    let poll = route("orders", "messages?wait=0s&max=1");
    let polled = eventually("the message", async || {
        let page: Value = serde_json::from_str(&sidecar.api.get(&poll).await.text).unwrap();
        page["messages"].get(0).cloned()
    });
    assert_eq!(texts(&[polled.await]), ["kept"]);
}
