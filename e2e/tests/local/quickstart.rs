//! The README's quick start, run as it is printed.

use std::{fs, os::unix::fs::symlink, path::Path};

use weir_e2e::{
    Api, eventually,
    process::{self, Process},
    scratch,
};

/// The contents of the code blocks under a heading of a Markdown file of the project.
pub(crate) fn code_blocks(file: &str, heading: &str) -> Vec<String> {
    let text =
        fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(file)).unwrap();
    let section = text.split("\n## ").find(|section| section.starts_with(heading)).unwrap();
    let blocks = section.split("```").skip(1).step_by(2);
    blocks.map(|block| block.split_once('\n').unwrap().1.to_owned()).collect()
}

#[tokio::test]
async fn the_quick_start_works_as_printed() {
    let [start, calls] = code_blocks("README.md", "Quick start").try_into().unwrap();
    let (folder, listen, admin) = (scratch::folder(), scratch::address(), scratch::address());
    symlink(
        Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples"),
        folder.path().join("examples"),
    )
    .unwrap();
    // `cargo run` would build what is built already. The usual ports may be a developer's own.
    let weir = process::binary("weir");
    let cargo = format!(
        "#!/bin/sh\n[ \"$1 $2 $3\" = 'run --release --' ] || exit 1\nshift 3\n\
         exec '{}' \"$@\" --listen {listen} --admin {admin}\n",
        weir.display()
    );
    fs::write(folder.path().join("cargo.txt"), cargo).unwrap();
    let shell = |script: &str| {
        let mut command = process::command("bash");
        command.current_dir(&folder).env("no_proxy", "*").args(["-euo", "pipefail", "-c", script]);
        command
    };
    let mut dev =
        Process::spawn(shell(&format!("cargo() {{ exec sh cargo.txt \"$@\"; }}\n{start}")));
    eventually("weir dev to be ready", async || {
        dev.assert_running();
        Api::new(admin).status("/readyz").await == Some(200)
    })
    .await;

    let calls = calls.replace("localhost:7420", &listen.to_string());
    let printed = process::run(shell(&calls), "").await.ok();
    assert!(
        printed.contains(r#""json":{"item": "tea"}"#) && !printed.contains("urn:weir"),
        "{printed}"
    );
    assert!(dev.terminate().await.success());

    // The acknowledgement held: after a restart, the order does not come again.
    let _dev = Process::spawn(shell(&format!("cargo() {{ exec sh cargo.txt \"$@\"; }}\n{start}")));
    eventually("weir dev to be ready", async || {
        Api::new(admin).status("/readyz").await == Some(200)
    })
    .await;
    crate::conformance::assert_drained(&Api::new(listen)).await;
}
