//! Finds the repository's files, such as the manual and the examples.

use std::path::{Path, PathBuf};

pub(crate) fn project_file(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(name)
}
