//! The release archive, used without a checkout. It needs no cluster, only the test bed's Helm.

use weir_e2e::{
    Api,
    cluster::in_repository,
    eventually,
    process::{self, Process},
    scratch,
};

#[tokio::test]
async fn the_archive_carries_a_first_message_from_an_empty_folder() {
    let (folder, listen, admin) = (scratch::folder(), scratch::address(), scratch::address());
    let shell = |script: &str| {
        let mut command = process::command("bash");
        command.current_dir(&folder).args(["-euo", "pipefail", "-c", script]);
        command.env("WEIR_URL", format!("http://{listen}")).env("no_proxy", "*");
        command
    };
    let mut archive = process::command(in_repository("packaging/archive"));
    archive.arg(folder.path()).env("WEIR_BIN", process::binary("weir").parent().unwrap());
    // Debug builds are large.
    archive.env("GZIP", "--fast");
    process::run(archive, "").await.ok();

    let unpack = "sha256sum --check SHA256SUMS; tar -xzf weir-*.tar.gz --strip-components=1; \
                  grep -q librdkafka NOTICES; ./weir-sidecar --version; ./weir init";
    process::run(shell(unpack), "").await.exited(0).says("weir dev -f weir.yaml");
    let serve = format!("exec ./weir dev -f weir.yaml --listen {listen} --admin {admin}");
    let mut dev = Process::spawn(shell(&serve));
    eventually("weir dev to be ready", async || {
        dev.assert_running();
        Api::new(admin).status("/readyz").await == Some(200)
    })
    .await;
    let first = shell("./weir produce orders hello; ./weir consume orders --count 1");
    process::run(first, "").await.exited(0).says("hello");
}
