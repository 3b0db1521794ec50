//! Provisioning a Kafka that is secured, misconfigured, unreachable or rebuilt.

use weir_e2e::{
    Kafka, Project, Server, Tenant,
    api::texts,
    broker::document,
    certificates::CertificateAuthority,
    eventually,
    kafka::{ADMIN, NOBODY, Options, Security, Tool},
    scratch,
};

#[tokio::test]
async fn every_way_to_connect_provisions() {
    let kafka = Kafka::shared().await;
    for (security, managed) in [
        (Security::Plaintext, false),
        (Security::Tls, false),
        (Security::MutualTls, false),
        (Security::SaslPlain, true),
        (Security::ScramSha256, true),
        (Security::ScramOverTls, true),
    ] {
        let project = Project::new(&kafka.tenant(security).loopback("startFrom: Latest"));
        let printed = project.run("apply", &[]).await.ok();
        assert!(printed.contains("create topic"), "{security:?}: {printed}");
        assert_eq!(printed.contains("create user"), managed, "{security:?}: {printed}");
        project.run("plan", &["--exit-code"]).await.ok();
    }
}

#[tokio::test]
async fn a_failed_connection_names_its_cause() {
    let kafka = Kafka::shared().await;
    let manifests = |security| kafka.tenant(security).loopback("");
    let redirect = |from, to: std::net::SocketAddr| {
        manifests(from).replace(&kafka.address(from).to_string(), &to.to_string())
    };
    let escaped = |ca: &CertificateAuthority| ca.certificate().replace('\n', "\\n");
    let (ours, foreign) = (escaped(&kafka.ca), escaped(&CertificateAuthority::generate()));
    let cases = [
        (
            manifests(Security::ScramSha512).replace(ADMIN.1, "wrong-secret"),
            "authentication failed",
        ),
        (
            redirect(Security::Plaintext, kafka.address(Security::ScramSha512)),
            "a Secret to log in with",
        ),
        (manifests(Security::Tls).replace(&ours, &foreign), "TLS failed"),
        (
            manifests(Security::Tls).replace(&ours, r"-----BEGIN CERTIFICATE-----\nnonsense"),
            "TLS failed",
        ),
        (redirect(Security::Tls, kafka.address(Security::MutualTls)), "TLS failed"),
        (redirect(Security::Tls, kafka.address(Security::Plaintext)), "TLS failed"),
        (redirect(Security::Plaintext, scratch::address()), "the broker is unreachable"),
    ];
    let checks = cases.iter().map(async |(manifests, cause)| {
        let output = Project::new(manifests).run("plan", &[]).await.exited(1);
        output.says("Broker default/main: ").says(cause).says("; check ");
        assert!(!output.stderr.contains("-secret"), "{}", output.stderr);
    });
    futures::future::join_all(checks).await;
}

#[tokio::test]
async fn an_admin_without_rights_is_told_so() {
    let manifests = Kafka::shared().await.tenant(Security::SaslPlain).loopback("");
    let manifests = manifests.replace(ADMIN.1, NOBODY.1).replace("\"admin\"", "\"nobody\"");
    let output = Project::new(&manifests).run("apply", &[]).await.exited(1);
    output.says("Topic default/orders: could not create the topic");
    output.says("could not read Kafka's users and ACLs");
    assert_eq!(output.stderr.matches("give the Broker's admin user that right").count(), 2);
}

/// The rights are those that `docs/brokers/kafka.md` lists.
#[tokio::test]
async fn the_documented_rights_are_enough_for_an_admin() {
    let kafka = Kafka::shared().await;
    let mut t = kafka.tenant(Security::ScramSha512);
    let (user, prefix) = (t.name("admin"), &t.prefix);
    let create = format!("--alter --user {user} --add-config SCRAM-SHA-512=[password={}]", ADMIN.1);
    kafka.tool(Tool::Configs, &create).await;
    let topics = format!("--resource-pattern-type prefixed --topic {prefix}");
    for (resource, operations) in [
        (topics.clone(), "Create Describe Alter DescribeConfigs AlterConfigs Delete"),
        ("--cluster".to_owned(), "Describe Alter"),
        (format!("{topics} --group default_{prefix}"), "Read"),
    ] {
        let operations = operations.replace(' ', " --operation ");
        let grant =
            format!("--add --allow-principal User:{user} {resource} --operation {operations}");
        kafka.tool(Tool::Acls, &grant).await;
    }
    t.broker = t.broker.replace("\"admin\"", &format!("{user:?}"));

    let project = Project::new(&t.loopback("startFrom: Latest"));
    project.run("apply", &[]).await.exited(0).says("starting position");
    let changed =
        t.topic("orders", "retention: 1h, deletionPolicy: Delete, kafka: {partitions: 2}");
    project.write(&t.manifests(&[changed]));
    project
        .run("apply", &[])
        .await
        .exited(0)
        .says("grow topic")
        .says("change topic")
        .says("delete user");
    project.write(&t.broker);
    project.run("apply", &[]).await.exited(0).says("delete topic");
}

#[tokio::test]
async fn a_bare_new_kafka_takes_positions_and_refuses_managed_access() {
    let properties = "authorizer.class.name=\noffsets.topic.num.partitions=50\n".to_owned();
    let kafka = Kafka::start_with(Options { properties, ..Options::default() }).await;
    // The first group sets up the coordinator, which rejects calls meanwhile.
    let latest = Project::new(&kafka.tenant(Security::Plaintext).loopback("startFrom: Latest"));
    latest.run("apply", &[]).await.exited(0).says("its starting position");

    let output =
        Project::new(&kafka.tenant(Security::ScramSha512).loopback("")).run("apply", &[]).await;
    output.exited(1).says("turn on Kafka's authorizer").says("+ create topic");
}

#[tokio::test]
async fn dev_serves_one_broker_while_it_waits_for_another_and_repairs_drift() {
    let mut kafka = Kafka::start().await;
    kafka.stop().await;
    let t: Tenant = kafka.tenant(Security::ScramSha512);
    let project = Project::new(&t.manifests(&[
        document("Broker", "local", "embedded: {}"),
        document("Topic", "notes", "brokerRef: {name: local}"),
        t.topic("orders", "retention: 1h"),
        t.subscription(
            "app",
            "produce: [{topic: notes}, {topic: orders}], consume: [{topic: orders}]",
        ),
    ]));
    let mut dev = Server::spawn_dev(&project, &["--drift-interval=1s"]);
    dev.process.logged("Broker default/main: the broker is unreachable", 1).await;
    eventually("the embedded topic", async || dev.api.produce("notes", "a").await.status == 200)
        .await;
    assert_eq!(dev.admin.status("/readyz").await, Some(503));

    kafka.restart().await;
    dev.ready().await;
    let alter = format!("--alter --topic {} --add-config retention.ms=5", t.name("orders"));
    kafka.tool(Tool::Configs, &alter).await;
    dev.process.logged("retention.ms from 5 to 3600000", 1).await;

    kafka.rebuild().await;
    dev.process.logged("create user", 2).await;
    eventually("Kafka to hold it all again", async || {
        let plan = Project::new(&t.manifests(&[t.topic("orders", "retention: 1h")]));
        plan.run("plan", &["--exit-code"]).await.code == Some(0)
    })
    .await;
    eventually("a write to succeed", async || {
        dev.api.produce("orders", "again").await.status == 200
    })
    .await;
    assert_eq!(texts(&dev.api.receive("orders", 1).await), ["again"]);
}

/// More ACLs than Kafka takes in one request. They would slow the tests that share a Kafka.
#[tokio::test]
async fn a_large_set_of_rights_converges_in_one_run() {
    let kafka = Kafka::start().await;
    let t = kafka.tenant(Security::ScramSha512);
    let names: Vec<_> = (0..10).map(|number| format!("t{number}")).collect();
    let entries: Vec<_> = names.iter().map(|name| format!("{{topic: {name}}}")).collect();
    let grants = format!("produce: &all [{}], consume: *all", entries.join(", "));
    let topics = names.iter().map(|name| t.topic(name, ""));
    let clients = (0..260).map(|number| t.subscription(&format!("s{number}"), &grants));
    let project = Project::new(&t.manifests(&topics.chain(clients).collect::<Vec<_>>()));

    // 10 topics, 260 users, and 50 ACLs for each.
    project.run("apply", &[]).await.exited(0).says("13270 changes made.");
    project.run("plan", &["--exit-code"]).await.ok();
}
