//! `weir plan` and `weir apply` on a real Kafka, checked with Kafka's own tools.

use serde_json::{Value, json};
use weir_e2e::{
    Broker, Kafka, Project, Tenant,
    kafka::{Security, Tool},
};

async fn setup() -> (&'static Kafka, Tenant, Project) {
    (Kafka::shared().await, Broker::Kafka.tenant().await, Project::new(""))
}

/// Applies `resources`, and asserts that nothing is left to do. It gives what `apply` printed.
async fn apply(project: &Project, tenant: &Tenant, resources: &[String]) -> String {
    project.write(&tenant.manifests(resources));
    let printed = project.run("apply", &[]).await.ok();
    project.run("plan", &["--exit-code"]).await.exited(0).says("No changes");
    printed
}

/// The partitions and the settings of a topic.
async fn describe(kafka: &Kafka, topic: &str) -> (usize, Vec<String>) {
    let text = kafka.tool(Tool::Topics, &format!("--describe --topic {topic}")).await;
    let field = |name| text.lines().next().unwrap().split('\t').find_map(|f| f.strip_prefix(name));
    let settings = field("Configs:").unwrap().trim().split(',').map(str::to_owned);
    // The tool also lists what every topic inherits from this broker.
    let inherited =
        |setting: &str| setting.starts_with("min.insync") || setting.contains(".index.");
    let mut settings: Vec<_> = settings.filter(|setting| !inherited(setting)).collect();
    settings.sort();
    (field("PartitionCount: ").unwrap().parse().unwrap(), settings)
}

/// The ACLs of `user`, each as `TOPIC name OPERATION`.
async fn acls(kafka: &Kafka, user: &str) -> Vec<String> {
    let text = kafka.tool(Tool::Acls, &format!("--list --principal User:{user}")).await;
    let value = |line: &str, key: &str| Some(line.split_once(key)?.1.split_once(',')?.0.to_owned());
    let (mut resource, mut found) = (String::new(), Vec::new());
    for line in text.lines() {
        if let (Some(kind), Some(name)) = (value(line, "resourceType="), value(line, "name=")) {
            resource = format!("{kind} {name}{}", if line.contains("LITERAL") { "" } else { "*" });
        }
        found.extend(value(line, "operation=").map(|operation| format!("{resource} {operation}")));
    }
    found.sort();
    found
}

async fn write(kafka: &Kafka, topic: &str, lines: &str) {
    kafka.tool_with(Tool::Producer, &["--topic", topic], lines).await.ok();
}

#[tokio::test]
async fn a_topic_is_created_grown_and_never_shrunk() {
    let (kafka, t, project) = setup().await;
    let name = t.name("orders");
    let spec = "retention: 2h, kafka: {partitions: 2, config: {min.cleanable.dirty.ratio: '0.50'}}";
    apply(&project, &t, &[t.topic("orders", spec)]).await;
    let settings = ["min.cleanable.dirty.ratio=0.5", "retention.ms=7200000"];
    assert_eq!(describe(kafka, &name).await, (2, settings.map(String::from).into()));

    let printed = apply(&project, &t, &[t.topic("orders", &spec.replace(": 2,", ": 5,"))]).await;
    assert!(printed.contains(&format!("~ grow topic {name} from 2 to 5 partitions")), "{printed}");

    // The impossible change leaves the whole topic as it was, and holds up no other.
    let shrunk = t.topic("orders", "retention: 1h, kafka: {partitions: 3}");
    project.write(&t.manifests(&[shrunk, t.topic("other", "")]));
    let refused = project.run("apply", &[]).await.exited(1);
    refused.says("weir.yaml:15: error: Topic default/orders: spec.kafka.partitions");
    refused.says("ask for 5 or more").says(&format!("+ create topic {}", t.name("other")));
    assert_eq!(describe(kafka, &name).await, (5, settings.map(String::from).into()));
}

#[tokio::test]
async fn an_adopted_topic_keeps_its_data_and_the_settings_of_others() {
    let (kafka, t, project) = setup().await;
    let name = t.name("orders");
    let create = format!("--create --topic {name} --config segment.ms=999999");
    kafka.tool(Tool::Topics, &create).await;
    write(kafka, &name, "old\n").await;

    let spec = "kafka: {config: {max.message.bytes: 5000, retention.bytes: 9000000000}}";
    apply(&project, &t, &[t.topic("orders", spec)]).await;
    apply(&project, &t, &[t.topic("orders", "kafka: {config: {retention.bytes: 9000000000}}")])
        .await;

    assert_eq!(describe(kafka, &name).await.1, ["retention.bytes=9000000000", "segment.ms=999999"]);
    let read = format!("--topic {name} --partition 0 --offset earliest --max-messages 1");
    assert_eq!(kafka.tool(Tool::Consumer, &read).await, "old\n");
}

#[tokio::test]
async fn what_kafka_refuses_names_the_field_and_does_not_affect_the_rest() {
    let (_, t, project) = setup().await;
    project.write(&t.manifests(&[
        t.topic("a", "kafka: {config: {cleanup.polcy: compact}}"),
        t.topic("b", "kafka: {replicas: 3}"),
        t.topic("c", ""),
    ]));
    let output = project.run("apply", &[]).await.exited(1);
    output.says("Topic default/a: spec.kafka.config: Kafka refuses it").says("cleanup.polcy");
    output.says("Topic default/b: spec.kafka.replicas").says("1 change made, 2 errors.");

    project.write(&t.manifests(&[t.topic("c", "kafka: {replicas: 2}")]));
    project.run("plan", &[]).await.exited(1).says("has a replication factor of 1, not 2");
}

#[tokio::test]
async fn a_subscription_gets_the_least_rights_and_loses_only_what_weir_gave() {
    let (kafka, t, project) = setup().await;
    let (input, output, app) = (t.name("in"), t.name("out"), t.name("app"));
    let (user, topics) = (format!("default_{app}_1"), t.topic("in", "") + &t.topic("out", ""));
    let both = t.subscription("app", "produce: [{topic: out}], consume: [{topic: in}]");
    apply(&project, &t, &[topics.clone(), both]).await;
    assert_eq!(
        acls(kafka, &user).await,
        [
            format!("GROUP default_{app}_in READ"),
            format!("GROUP default_{app}_in__* READ"),
            format!("TOPIC {input} DESCRIBE"),
            format!("TOPIC {input} READ"),
            format!("TOPIC {output} DESCRIBE"),
            format!("TOPIC {output} WRITE"),
        ]
    );
    let config: Value = serde_json::from_str(&project.run("render", &[]).await.ok()).unwrap();
    let login = &config["subscriptions"][0]["connections"]["default/main"]["kafka"]["login"];
    let login = (login["username"].as_str().unwrap(), login["password"].as_str().unwrap());
    let visible = kafka.tool_as(login, Tool::Topics, &["--list"], "").await.ok();
    assert_eq!(visible, format!("{input}\n{output}\n"));

    let grant = format!("--add --allow-principal User:{user} --operation Read --topic foreign");
    kafka.tool(Tool::Acls, &grant).await;
    let printed =
        apply(&project, &t, &[topics.clone(), t.subscription("app", "produce: [{topic: out}]")])
            .await;
    assert_eq!(printed.matches("- revoke").count(), 4, "{printed}");

    apply(&project, &t, &[topics]).await;
    assert_eq!(acls(kafka, &user).await, ["TOPIC foreign READ"]);
    let refused = kafka.tool_as(login, Tool::Topics, &["--list"], "").await.exited(1);
    refused.says("Authentication failed");
}

#[tokio::test]
async fn only_a_topic_that_asked_for_it_is_deleted_with_its_resource() {
    let (kafka, t, project) = setup().await;
    let delete = "deletionPolicy: Delete";
    let names = ["gone", "kept", "renamed", "spared"];
    let before = names.map(|name| t.topic(name, if name == "kept" { "" } else { delete }));
    apply(&project, &t, &before).await;
    let renamed = t.topic("renamed", delete).replace("{name: renamed}", "{name: new-name}");
    apply(&project, &t, &[before[0].clone(), renamed.clone(), t.topic("spared", "")]).await;

    project.write(&t.manifests(std::slice::from_ref(&renamed)));
    let plan = project.run("plan", &[]).await.exited(0);
    plan.says(&format!("- delete topic {} with all its messages  (DESTROYS DATA)", t.name("gone")));
    plan.says("1 change pending, 1 destroying data.");
    apply(&project, &t, &[renamed]).await;

    let list = kafka.tool(Tool::Topics, "--list").await;
    let left: Vec<_> = list.lines().filter_map(|topic| topic.strip_prefix(&t.prefix)).collect();
    assert_eq!(left, ["kept", "renamed", "spared"]);
}

#[tokio::test]
async fn a_broker_that_points_elsewhere_deletes_nothing_there() {
    let (kafka, t, project) = setup().await;
    let orders = [t.topic("orders", "deletionPolicy: Delete")];
    apply(&project, &t, &orders).await;

    let elsewhere = Tenant { broker: kafka.manifests(Security::Plaintext), ..t.clone() };
    assert!(apply(&project, &elsewhere, &[]).await.contains("No changes"));
    assert!(apply(&project, &t, &orders).await.contains("No changes"), "the topic is still there");
}

#[tokio::test]
async fn a_plan_changes_nothing_and_tells_a_pipeline_what_is_pending() {
    let (_, t, project) = setup().await;
    let name = t.name("orders");
    project.write(&t.manifests(&[t.topic("orders", "retention: 2h")]));
    for _ in 0..2 {
        let plan = project.run("plan", &["--exit-code"]).await.exited(3);
        let change = format!("+ create topic {name} with retention.ms=7200000");
        let expected = format!(
            "Broker default/main\n  Topic default/orders\n    {change}\n\n1 change pending.\n"
        );
        assert_eq!(plan.stdout, expected);
    }
    assert!(!project.path("data").exists());

    project.run("apply", &[]).await.exited(0).says("1 change made.");
    project.write(&t.manifests(&[t.topic("orders", "retention: 1h")]));
    let plan: Value =
        serde_json::from_str(&project.run("plan", &["-o", "json"]).await.ok()).unwrap();
    let change = json!({
        "resource": {"kind": "Topic", "namespace": "default", "name": "orders"},
        "verb": "Update",
        "summary": format!("change topic {name}: retention.ms from 7200000 to 3600000"),
        "destructive": true,
    });
    let broker = json!({"namespace": "default", "name": "main"});
    assert_eq!(plan, json!({"brokers": [{"broker": broker, "changes": [change], "errors": []}]}));
}

#[tokio::test]
async fn latest_is_the_moment_of_provisioning_and_moves_no_position() {
    let (kafka, t, project) = setup().await;
    let (name, group) = (t.name("orders"), t.name("group"));
    apply(&project, &t, &[t.topic("orders", "")]).await;
    write(kafka, &name, "one\ntwo\n").await;
    let entry = format!("consume: [{{topic: orders, startFrom: Latest, group: {group}}}]");
    apply(&project, &t, &[t.topic("orders", ""), t.subscription("app", &entry)]).await;
    write(kafka, &name, "three\n").await;

    // A data folder that knows nothing, and a partition more.
    let grown = t.topic("orders", "kafka: {partitions: 2}");
    apply(&Project::new(""), &t, &[grown, t.subscription("app", &entry)]).await;
    let table = kafka.tool(Tool::Groups, &format!("--describe --group {group}")).await;
    let rows = table.lines().filter(|line| line.starts_with(&group));
    let mut positions: Vec<Vec<_>> =
        rows.map(|row| row.split_whitespace().skip(2).take(3).collect()).collect();
    positions.sort();
    assert_eq!(positions, [["0", "2", "3"], ["1", "0", "0"]], "partition, position and end");
}

#[tokio::test]
async fn a_service_account_or_a_pause_leaves_the_others_alone() {
    let (_, t, project) = setup().await;
    let [a, b] = ["a", "b"].map(|name| t.subscription(name, "produce: [{topic: orders}]"));
    let paused = "{name: later, annotations: {weir.dev/paused: 'true'}}";
    let paused = t.topic("later", "").replace("{name: later}", paused);
    project.write(&t.manifests(&[t.topic("orders", ""), paused, a, b]));
    project.run("apply", &["--service-account", "a"]).await.ok();

    let plan = project.run("plan", &[]).await.ok();
    let owners: Vec<_> =
        plan.lines().filter(|line| line.starts_with("  ") && !line.starts_with("   ")).collect();
    assert_eq!(owners, [format!("  Subscription default/{}", t.name("b"))]);
}
