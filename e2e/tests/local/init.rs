//! `weir init`, and its starter manifests.

use weir_e2e::{Project, weir};

#[tokio::test]
async fn every_starter_is_valid_and_none_replaces_a_file() {
    for broker in ["embedded", "kafka", "RabbitMQ", "mqtt", "solace"] {
        let manifests = weir(&["init", "-", "--broker", broker], "").await.ok();
        assert!(manifests.contains(&format!("\n  {}:", broker.to_lowercase())), "{manifests}");
        weir(&["check", "-f", "-"], manifests).await.exited(0).says("0 errors, 0 warnings");
    }
    let project = Project::new("mine");
    let folder = project.path("manifests");
    weir(&["init", folder.to_str().unwrap()], "").await.exited(1).says("already exists");
    assert_eq!(std::fs::read_to_string(folder.join("weir.yaml")).unwrap(), "mine");
}
