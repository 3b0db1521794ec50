//! ONAP's own client, and the manual's example.

use serde_json::{Value, json};
use weir_e2e::{Broker, Server, process, scratch};

use super::manifests;
use crate::{manual::run_moving_page, repository::project_file};

#[tokio::test]
async fn onaps_sdk_publishes_consumes_and_lists_topics() {
    let tenant = Broker::Kafka.tenant().await;
    let anonymous = format!("anonymous: {}", tenant.name("app"));
    let dev = Server::dev(&manifests(&tenant, "", &[], &anonymous)).await;
    let mut sdk = process::command(scratch::cache().join("onap/bin/python"));
    sdk.current_dir(dev.project.path("")).env("no_proxy", "*");
    sdk.arg(project_file("e2e/testbed/onap/client.py"));
    sdk.args([dev.exposed.url(), "orders", r#"{"n": "\u00e9"}"#]);
    let printed: Value = serde_json::from_str(&process::run(sdk, "").await.ok()).unwrap();
    assert_eq!(printed["topics"], json!(["orders", "read", "written"]));
    let [consumed] = serde_json::from_value::<[String; 1]>(printed["events"].clone()).unwrap();
    assert_eq!(serde_json::from_str::<Value>(&consumed).unwrap(), json!({"n": "é"}));
}

#[tokio::test]
async fn the_manuals_example_works_as_printed() {
    let printed = run_moving_page("docs/moving/dmaap.md").await;
    for part in
        [r#"["{\"alarm\":\"fire\"}"]"#, r#"["org.shop.meters","unauthenticated.SEC_FAULT_OUTPUT"]"#]
    {
        assert!(printed.contains(part) && !printed.contains("mrstatus"), "{printed}");
    }
}
