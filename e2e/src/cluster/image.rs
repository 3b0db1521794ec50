//! The image `localhost/weir:test`: the built binaries, and the libraries that they need.

use std::{fs, path::Path};

use super::in_repository;
use crate::{process, scratch};

pub(super) async fn load() {
    let root = scratch::folder();
    let add = |from: &Path, to: &str| {
        let to = root.path().join(to.trim_start_matches('/'));
        fs::create_dir_all(to.parent().unwrap()).unwrap();
        fs::copy(from, to).unwrap();
    };
    for name in ["weir", "weir-sidecar"] {
        let binary = process::binary(name);
        add(&binary, &format!("bin/{name}"));
        let mut ldd = process::command("ldd");
        ldd.arg(binary);
        let listing = process::run(ldd, "").await.ok();
        for library in listing.split_whitespace().filter(|word| word.starts_with('/')) {
            add(Path::new(library), library);
        }
    }
    let mut load = process::command(in_repository("e2e/testbed/cluster/load-image"));
    load.arg("localhost/weir:test").arg(root.path());
    process::run(load, "").await.ok();
}
