//! The README's and the manual's examples, run as they are printed.

use std::{fs, net::SocketAddr, os::unix::fs::symlink, path::Path, process::Command};

use weir_e2e::{
    Api, Server, eventually,
    process::{self, Process},
    scratch,
    stand_in::App,
};

use crate::repository::project_file;

/// The contents of the code blocks under a heading of a Markdown file.
pub(crate) fn code_blocks(file: &str, heading: &str) -> Vec<String> {
    let text = fs::read_to_string(project_file(file)).unwrap();
    let section = text.split("\n## ").find(|section| section.starts_with(heading)).unwrap();
    let blocks = section.split("```").skip(1).step_by(2);
    blocks.map(|block| block.split_once('\n').unwrap().1.to_owned()).collect()
}

/// Runs `script` with `weir` on its path. The usual port may be a developer's own, so `sidecar`
/// takes its place.
pub(crate) fn shell(folder: &Path, script: &str, sidecar: SocketAddr) -> Command {
    let path = format!("{}:{}", process::binary("weir").parent().unwrap().display(), env!("PATH"));
    let mut command = process::command("bash");
    command.current_dir(folder).env("no_proxy", "*").env("PATH", path);
    command.args([
        "-euo",
        "pipefail",
        "-c",
        &script.replace("localhost:7420", &sidecar.to_string()),
    ]);
    command
}

#[tokio::test]
async fn the_quick_start_works_as_printed() {
    let [start, calls] = code_blocks("README.md", "Quick start").try_into().unwrap();
    let (folder, listen, admin) = (scratch::folder(), scratch::address(), scratch::address());
    symlink(project_file("examples"), folder.path().join("examples")).unwrap();
    // `cargo run` would build what is built already.
    let cargo = format!(
        r#"cargo() {{ [ "$1 $2" = "run --" ]; exec weir "${{@:3}}" --listen {listen} --admin {admin}; }}"#
    );
    let start = async || {
        let mut dev = Process::spawn(shell(folder.path(), &format!("{cargo}\n{start}"), listen));
        eventually("weir dev to be ready", async || {
            dev.assert_running();
            Api::new(admin).status("/readyz").await == Some(200)
        })
        .await;
        dev
    };

    let mut dev = start().await;
    let printed = process::run(shell(folder.path(), &calls, listen), "").await.ok();
    assert!(
        printed.contains(r#""json":{"item": "tea"}"#) && !printed.contains("urn:weir"),
        "{printed}"
    );
    assert!(dev.terminate().await.success());

    // The acknowledgement held: after a restart, the order does not come again.
    let _dev = start().await;
    crate::conformance::assert_drained(&Api::new(listen)).await;
}

/// Serves the manifest under "Try it" in `page`, and gives what the commands there print.
pub(crate) async fn run_moving_page(page: &str) -> String {
    let [manifest, commands] = code_blocks(page, "Try it").try_into().unwrap();
    let dev = Server::dev(&manifest).await;
    let commands = commands.replace("http://localhost:7421", dev.exposed.url());
    process::run(shell(&dev.project.path(""), &commands, dev.address), "").await.ok()
}

/// `examples/delivery`, with its application at `app`.
pub(crate) async fn delivery_example(app: SocketAddr) -> Server {
    let manifests = fs::read_to_string(project_file("examples/delivery/weir.yaml")).unwrap();
    let [push] = code_blocks("docs/delivery.md", "Push").try_into().unwrap();
    assert!(manifests.contains(&push));
    Server::dev(&manifests.replace("localhost:8080", &app.to_string())).await
}

#[tokio::test]
async fn the_ways_to_consume_work_as_printed() {
    let address = scratch::address();
    let (mut dev, mut app) = (delivery_example(address).await, App::listen(address).await);
    let (folder, sidecar) = (dev.project.path(""), dev.address);
    let run = async |script: &str| process::run(shell(&folder, script, sidecar), "").await.ok();
    for (heading, total) in [("Polling", "40}"), ("Replay", "40}"), ("From a terminal", " 75}")] {
        let printed = run(&code_blocks("docs/delivery.md", heading).concat()).await;
        assert!(
            printed.contains(&format!("{{\"total\":{total}\n")) && !printed.contains("urn:weir"),
            "{printed}"
        );
    }

    dev.api.produce("orders", r#"{"total": 500}"#).await.expect(200);
    for _ in 0..3 {
        app.next().await.answer(500, &[]);
    }
    dev.process.logged("was dead-lettered", 1).await;
    run("weir redrive orders-dead --count 1 --url http://localhost:7420").await;
    let call = app.next().await;
    assert_eq!(
        (&call.body[..], call.header("weir-delivery-count")),
        (&br#"{"total": 500}"#[..], "1")
    );
    assert_eq!(call.header("weir-header-weir-dead-letter-topic"), "");
}

#[tokio::test]
async fn the_manifest_of_each_service_passes_the_checks() {
    const PAGE: &str = "docs/brokers/services.md";
    let text = fs::read_to_string(project_file(PAGE)).unwrap();
    for section in text.split("\n## ").skip(1) {
        let service = section.lines().next().unwrap();
        assert!(section.contains("**Run:**") && section.contains("**Read:**"), "{service}");
        let manifests = code_blocks(PAGE, service).join("---\n");
        let checked = weir_e2e::weir(&["check", "--strict", "-f", "-"], manifests).await;
        checked.exited(0).says("0 errors, 0 warnings");
    }
}
