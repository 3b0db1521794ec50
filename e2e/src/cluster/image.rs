//! Builds container images from local programs and the libraries that they need.

use std::path::{Path, PathBuf};

use super::in_repository;
use crate::{process, scratch};

pub(super) async fn load() {
    make("localhost/weir:test", &["weir", "weir-sidecar"].map(process::binary)).await;
}

/// The name of an image with `curl`, `sh` and `sleep`.
pub async fn curl_image() -> &'static str {
    const NAME: &str = "localhost/curl:test";
    static LOADED: tokio::sync::OnceCell<()> = tokio::sync::OnceCell::const_new();
    let programs = ["curl", "sh", "sleep"].map(|name| Path::new("/usr/bin").join(name));
    LOADED.get_or_init(|| make(NAME, &programs)).await;
    NAME
}

/// Its files are put together as the Containerfile does it.
async fn make(image: &str, programs: &[PathBuf]) {
    let root = scratch::folder();
    let mut fill = process::command(in_repository("packaging/rootfs"));
    fill.arg(root.path()).args(programs);
    process::run(fill, "").await.ok();
    let mut load = process::command(in_repository("e2e/testbed/cluster/load-image"));
    load.arg(image).arg(root.path());
    process::run(load, "").await.ok();
}
