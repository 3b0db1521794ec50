//! `weir dev`, and the data folder that it shares with `apply`, `plan` and `render`.

use std::{fs, os::unix::fs::PermissionsExt};

use weir_e2e::{Broker, Project, Server, api::texts, process, scratch};

#[tokio::test]
async fn the_calls_that_it_prints_work() {
    let t = Broker::Embedded.tenant().await;
    let grants = "produce: [{topic: orders}], consume: [{topic: orders}]";
    for clients in [&["a"][..], &["a", "b"]] {
        let mut resources: Vec<_> =
            clients.iter().map(|name| t.subscription(name, grants)).collect();
        resources.push(t.topic("orders", ""));
        let dev = Server::dev(&t.manifests(&resources)).await;
        let log = dev.process.log();
        assert!(log.contains("  orders  produce, consume\n"), "{log}");

        let calls: Vec<_> = log.lines().filter(|line| line.starts_with("  curl ")).collect();
        let mut shell = process::command("sh");
        shell.env("no_proxy", "*");
        let answers = process::run(shell, calls.join("\n")).await.ok();
        assert!(answers.contains(r#"{"hello": "weir"}"#), "{calls:?} gave {answers}");
    }
}

#[tokio::test]
async fn a_reload_takes_effect_and_a_faulty_one_does_not() {
    let t = Broker::Embedded.tenant().await;
    let mut dev = Server::dev(&t.loopback("")).await;
    dev.api.produce("extra", "x").await.expect(404);

    let extra =
        [t.topic("extra", ""), t.subscription("more", "produce: [{topic: extra}]")].concat();
    dev.reload(&(t.loopback("") + &extra)).await;
    dev.api.produce("extra", "x").await.expect(200);

    dev.project.write(&t.loopback("qos: AtLeastOnes"));
    dev.process.logged("spec.consume[0].qos: \"AtLeastOnes\" is not one of", 1).await;
    dev.project.write("");
    dev.process.logged("declare none of Weir's resources", 1).await;
    dev.api.produce("extra", "x").await.expect(200);
    assert_eq!(dev.admin.status("/readyz").await, Some(200));

    dev.reload(&t.loopback("")).await;
    dev.api.produce("extra", "x").await.expect(404);
}

#[tokio::test]
async fn a_topic_that_is_taken_out_keeps_its_messages_unless_it_says_delete() {
    let t = Broker::Embedded.tenant().await;
    let manifests = t.manifests(&[
        t.topic("kept", ""),
        t.topic("gone", "deletionPolicy: Delete"),
        t.subscription("app", "produce: &all [{topic: kept}, {topic: gone}], consume: *all"),
    ]);
    let mut dev = Server::dev(&manifests).await;
    for topic in ["kept", "gone"] {
        dev.api.produce(topic, "old").await.expect(200);
    }
    dev.reload(&t.broker).await;
    dev.reload(&manifests).await;
    for (topic, first) in [("kept", "old"), ("gone", "new")] {
        dev.api.produce(topic, "new").await.expect(200);
        assert_eq!(texts(&dev.api.receive(topic, 1).await), [first]);
    }
}

#[tokio::test]
async fn it_acts_as_the_service_account_that_is_named() {
    let t = Broker::Embedded.tenant().await;
    let project = Project::new(&t.manifests(&[
        t.topic("orders", ""),
        t.topic("invoices", ""),
        t.subscription("shop", "produce: [{topic: orders}]"),
        t.subscription("billing", "produce: [{topic: invoices}]"),
    ]));
    let misspelt = project.run("dev", &["--service-account", "biling"]).await;
    misspelt.exited(1).says("Did you mean \"billing\"?");

    let mut dev = Server::spawn_dev(&project, &["--service-account", "billing"]);
    dev.ready().await;
    dev.api.produce("invoices", "x").await.expect(200);
    dev.api.produce("orders", "x").await.expect(403);
    assert!(dev.process.terminate().await.success());
}

#[tokio::test]
async fn it_does_not_start_on_a_fault_or_a_taken_port() {
    let t = Broker::Embedded.tenant().await;
    let faulty = Project::new(&t.loopback("").replace("{topic: orders}", "{topic: ordres}"));
    let output = faulty.run("dev", &[]).await.exited(1);
    output.says("weir.yaml:15: error: Subscription").says("Did you mean \"orders\"?");

    let taken = std::net::TcpListener::bind(scratch::address()).unwrap();
    let address = taken.local_addr().unwrap().to_string();
    let args = ["--listen", &address, "--admin", &scratch::address().to_string()];
    Project::new(&t.loopback("")).run("dev", &args).await.exited(1).says(&address);
}

#[tokio::test]
async fn the_data_folder_is_private_and_has_one_user() {
    let dev = Server::dev(&Broker::Embedded.tenant().await.loopback("")).await;
    for (name, mode) in [("data", 0o700), ("data/root.key", 0o600), ("data/ledger", 0o600)] {
        let permissions = dev.project.path(name).metadata().unwrap().permissions();
        assert_eq!(permissions.mode() & 0o777, mode, "{name}");
    }
    for command in ["dev", "apply"] {
        dev.project.run(command, &[]).await.exited(1).says("is in use by another");
    }
}

#[tokio::test]
async fn a_newer_data_folder_is_refused_untouched() {
    let project = Project::new(&Broker::Embedded.tenant().await.loopback(""));
    project.write_file("data/format", "2\n");
    for command in ["dev", "apply", "plan", "render"] {
        project.run(command, &[]).await.exited(1).says("has format 2").says("upgrade Weir");
    }
    assert_eq!(fs::read_dir(project.path("data")).unwrap().count(), 1);
}

#[tokio::test]
async fn the_embedded_log_is_planned_and_applied_but_not_rendered() {
    let t = Broker::Embedded.tenant().await;
    let project = Project::new(&t.loopback(""));
    project.run("plan", &["--exit-code"]).await.exited(3).says("keeping messages for ever");
    project.run("apply", &[]).await.exited(0).says("2 changes made.");
    project.run("plan", &["--exit-code"]).await.ok();
    project.run("render", &[]).await.exited(1).says("no separate sidecar can reach");

    project.write(&t.manifests(&[t.topic("orders", "retention: 1h")]));
    project
        .run("plan", &[])
        .await
        .exited(0)
        .says("keep messages for 1h, not for ever  (DESTROYS DATA)");
}

#[tokio::test]
async fn a_rendered_sidecar_has_its_own_login_and_not_the_admins() {
    let t = Broker::Kafka.tenant().await;
    let project =
        Project::new(&(t.loopback("") + &t.subscription("other", "produce: [{topic: orders}]")));
    // Rendering first shows that the two commands agree on the passwords in either order.
    let config = project.run("render", &["--service-account", "app"]).await.ok();
    assert!(!config.contains("admin") && !config.contains("other"), "{config}");
    project.run("apply", &[]).await.ok();
    assert_eq!(project.run("render", &["--service-account", "app"]).await.ok(), config);

    let sidecar = Server::sidecar(&project, &["--service-account", "app"]).await;
    sidecar.api.produce("orders", "hello").await.expect(200);
    assert_eq!(texts(&sidecar.api.receive("orders", 1).await), ["hello"]);
}
