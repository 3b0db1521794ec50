//! Checks that dependencies between the top-level modules of each crate run one way.
//!
//! The compiler allows cycles within a crate, so these tests read the source for `crate::` paths.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
};

use regex::Regex;

/// Each module of `weir-crds` may use only those before it. The same holds for the other lists.
const CRDS: &[&str] = &["expr", "resources", "config", "resolve"];
const DATAPLANE: &[&str] =
    &["runtime", "broker", "delivery", "http", "gateway", "dialects", "server"];
const OPERATOR: &[&str] = &["provision", "manifest", "import", "local", "cluster", "cli"];

fn source_files(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { source_files(&path) } else { vec![path] }).collect()
}

/// The first segment of every path in `source` that starts with `root::`.
fn used_from(root: &str, source: &str) -> BTreeSet<String> {
    let token = Regex::new(r"\w+|[{},]").unwrap();
    let mut used = BTreeSet::new();
    for rest in source.split(&format!("{root}::")).skip(1) {
        let (mut depth, mut is_first_segment) = (0, true);
        for token in token.find_iter(rest).map(|found| found.as_str()) {
            match token {
                "{" => depth += 1,
                "}" => depth -= 1,
                "," => is_first_segment = depth == 1,
                name if std::mem::take(&mut is_first_segment) => drop(used.insert(name.to_owned())),
                _ => {}
            }
            if depth == 0 {
                break;
            }
        }
    }
    used
}

/// Every file in `folder`, with what it uses from `root`. Comments are ignored.
fn uses(folder: &str, root: &str) -> impl Iterator<Item = (PathBuf, BTreeSet<String>)> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(folder);
    source_files(&folder).into_iter().map(move |file| {
        let source = fs::read_to_string(&file).unwrap();
        let code = source.lines().filter(|line| !line.trim_start().starts_with("//"));
        (file, used_from(root, &code.collect::<Vec<_>>().join("\n")))
    })
}

#[test]
fn nested_and_inline_paths_are_found() {
    let used = used_from("crate", "use crate::{a::{b, c}, d}; fn f() { crate::e::g(h, i) }");
    assert_eq!(Vec::from_iter(used), ["a", "d", "e"]);
}

#[test]
fn no_layer_uses_a_later_one() {
    for (folder, layers) in [("crds", CRDS), ("dataplane", DATAPLANE), ("operator", OPERATOR)] {
        for (index, layer) in layers.iter().enumerate() {
            for (file, used) in uses(&format!("{folder}/src/{layer}"), "crate") {
                let later = layers[index + 1..].iter().find(|later| used.contains(**later));
                assert_eq!(later, None, "{} uses a later layer", file.display());
            }
        }
    }
}

#[test]
fn provisioners_and_controllers_use_only_the_runtime_and_the_broker_clients() {
    for folder in ["operator/src/provision", "operator/src/cluster"] {
        for (file, mut used) in uses(folder, "weir_dataplane") {
            used.retain(|name| !["runtime", "broker", "Limits"].contains(&name.as_str()));
            assert!(used.is_empty(), "{} uses the sidecar's {used:?}", file.display());
        }
    }
}
