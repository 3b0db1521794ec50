//! Images made of programs of this machine, and the libraries that they need.

use std::{
    fs,
    path::{Path, PathBuf},
};

use super::in_repository;
use crate::{process, scratch};

pub(super) async fn load() {
    make("localhost/weir:test", ["weir", "weir-sidecar"].map(|name| (name, process::binary(name))))
        .await;
}

/// The name of an image with `curl`, `sh` and `sleep`.
pub async fn curl_image() -> &'static str {
    const NAME: &str = "localhost/curl:test";
    static LOADED: tokio::sync::OnceCell<()> = tokio::sync::OnceCell::const_new();
    let programs = ["curl", "sh", "sleep"].map(|name| (name, Path::new("/usr/bin").join(name)));
    LOADED.get_or_init(|| make(NAME, programs)).await;
    NAME
}

async fn make(image: &str, programs: impl IntoIterator<Item = (&str, PathBuf)>) {
    let root = scratch::folder();
    let add = |from: &Path, to: &str| {
        let to = root.path().join(to.trim_start_matches('/'));
        fs::create_dir_all(to.parent().unwrap()).unwrap();
        fs::copy(from, to).unwrap();
    };
    for (name, binary) in programs {
        add(&binary, &format!("bin/{name}"));
        let mut ldd = process::command("ldd");
        ldd.arg(binary);
        let listing = process::run(ldd, "").await.ok();
        for library in listing.split_whitespace().filter(|word| word.starts_with('/')) {
            add(Path::new(library), library);
        }
    }
    let mut load = process::command(in_repository("e2e/testbed/cluster/load-image"));
    load.arg(image).arg(root.path());
    process::run(load, "").await.ok();
}
