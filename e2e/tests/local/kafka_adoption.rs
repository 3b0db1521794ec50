//! Taking over topics and groups that other clients use.

use weir_e2e::{
    Broker, Kafka, Project, Tenant, eventually,
    kafka::{ADMIN, HostedKafka, Member, NOBODY, Security, Tool},
};

const SETTING: &str = "allow.everyone.if.no.acl.found";

/// A Kafka that is open to clients without ACLs.
async fn open_cluster() -> (&'static Kafka, Tenant, Project) {
    let kafka = &HostedKafka::shared().await.kafka;
    (kafka, kafka.tenant(Security::ScramSha512), Project::new(""))
}

#[tokio::test]
async fn the_first_acl_on_an_adopted_topic_waits_for_its_owners_consent() {
    let (kafka, t, project) = open_cluster().await;
    let name = t.name("orders");
    kafka.create(&name, 1, &[]).await;
    project.write(&t.loopback(""));
    for command in ["plan", "apply", "apply"] {
        let stalled = project.run(command, &[]).await.exited(1);
        stalled.says(SETTING).says(&format!("the adopted topic {name} has no ACL"));
        stalled.says("spec.kafka.restrictAccess: true on Topic default/orders");
    }
    assert!(kafka.is_open_to(NOBODY, &name));

    let stated = |value| {
        t.loopback("")
            .replace("kafka: {", &format!("kafka: {{allowEveryoneIfNoAclFound: {value}, "))
    };
    project.write(&stated(true));
    project.run("plan", &[]).await.exited(1).says(&format!("the cluster has {SETTING}=true"));
    project.write(&stated(false));
    project.run("plan", &[]).await.exited(0).says("grant Write");

    let consenting = t.topic("orders", "kafka: {restrictAccess: true}");
    project.write(&t.manifests(&[consenting, t.subscription("app", "produce: [{topic: orders}]")]));
    project.run("apply", &[]).await.ok();
    assert!(!kafka.is_open_to(NOBODY, &name));
    project.write(&t.broker);
    project.run("apply", &[]).await.ok();
    assert!(kafka.is_open_to(NOBODY, &name));
}

#[tokio::test]
async fn a_topic_that_weir_created_or_that_an_acl_covers_needs_no_consent() {
    let (kafka, t, project) = open_cluster().await;
    project.write(&t.manifests(&[t.topic("orders", "")]));
    project.run("apply", &[]).await.ok();
    project.write(&t.loopback(""));
    project.run("apply", &[]).await.exited(0).says("grant Write");

    let other = kafka.tenant(Security::ScramSha512);
    kafka.create(&other.name("orders"), 1, &[]).await;
    let acl = "--add --deny-principal User:intruder --deny-host 127.0.0.9 --operation Alter";
    kafka
        .tool(
            Tool::Acls,
            &format!("{acl} --resource-pattern-type prefixed --topic {}", other.prefix),
        )
        .await;
    Project::new(&other.loopback("")).run("apply", &[]).await.exited(0).says("grant Write");
}

#[tokio::test]
async fn the_first_acl_on_a_group_in_use_waits_for_consent_too() {
    let (kafka, t, project) = open_cluster().await;
    let topic = t.name("orders");
    project.write(&t.manifests(&[t.topic("orders", "")]));
    project.run("apply", &[]).await.ok();
    // The second is under the prefix that Weir grants for client ids.
    let (named, prefixed) = (t.name("group"), format!("default_{}_orders__theirs", t.name("app")));
    for (group, entry) in [(&named, format!("group: {named}, ")), (&prefixed, String::new())] {
        let member = Member::join(kafka, group, &topic, &[]);
        eventually("the member to join", async || !member.partitions().is_empty()).await;
        project.write(&t.loopback(&entry));
        let stalled = project.run("apply", &[]).await.exited(1);
        stalled.says(SETTING).says(&format!("the existing group {group} has no ACL"));
        project.write(&t.loopback(&format!("{entry}kafka: {{restrictAccess: true}}")));
        project.run("plan", &[]).await.exited(0).says("grant Read on group");
    }
}

#[tokio::test]
async fn an_admin_that_cannot_read_the_setting_asks_too_and_is_told_when_it_is_locked_out() {
    let (kafka, ..) = open_cluster().await;
    let rights = "--cluster --operation Describe --operation Alter --operation Create";
    kafka.tool(Tool::Acls, &format!("--add --allow-principal User:{} {rights}", NOBODY.0)).await;
    let mut t = kafka.tenant(Security::SaslPlain);
    t.broker = t.broker.replace(ADMIN.1, NOBODY.1).replace("\"admin\"", "\"nobody\"");
    kafka.create(&t.name("orders"), 1, &[]).await;
    let project = Project::new(&t.loopback(""));
    project.run("apply", &[]).await.exited(1).says(SETTING).says("the admin user cannot read");

    project
        .write(&t.loopback("").replace("topicName:", "kafka: {restrictAccess: true}, topicName:"));
    let locked_out = project.run("apply", &[]).await.exited(1);
    locked_out.says("its ACLs allow no Describe; give the Broker's admin user that right");
}

#[tokio::test]
async fn an_adopted_topic_gets_its_settings_back_unless_that_would_discard_messages() {
    let (kafka, t, project) =
        (Kafka::shared().await, Broker::Kafka.tenant().await, Project::new(""));
    let name = t.name("orders");
    let found =
        [("max.message.bytes", "7000"), ("retention.ms", "3600000"), ("segment.ms", "999999")];
    kafka.create(&name, 1, &found).await;
    let apply = async |topics: &[String]| {
        project.write(&t.manifests(topics));
        project.run("apply", &[]).await.ok();
        project.run("plan", &["--exit-code"]).await.ok();
        kafka.settings(&name).await.join(" ")
    };
    let topic = |config: &str| {
        t.topic("orders", &format!("retention: 2h, kafka: {{config: {{flush.ms: 5, {config}}}}}"))
    };
    apply(&[topic("max.message.bytes: 8000, segment.ms: 888888")]).await;
    assert_eq!(
        apply(&[topic("max.message.bytes: 9000")]).await,
        "flush.ms=5 max.message.bytes=9000 retention.ms=7200000 segment.ms=999999"
    );
    assert_eq!(apply(&[]).await, "max.message.bytes=7000 retention.ms=7200000 segment.ms=999999");
}

#[tokio::test]
async fn latest_is_provisioned_beside_a_member_that_has_committed_nothing() {
    let (kafka, t) = (Kafka::shared().await, Broker::Kafka.tenant().await);
    let (topic, group) = (t.name("orders"), t.name("group"));
    kafka.create(&topic, 1, &[]).await;
    let member = Member::join(kafka, &group, &topic, &[]);
    eventually("the member to join", async || !member.partitions().is_empty()).await;
    let project = Project::new(&t.loopback(&format!("group: {group}, startFrom: Latest")));
    project.run("apply", &[]).await.ok();
    assert_eq!(kafka.position(&group, (&topic, 0)), None);
}
