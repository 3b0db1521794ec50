//! A small file system that a test can fill.

use std::{
    fs::{self, File},
    io::{ErrorKind, Write},
    path::PathBuf,
    process::Command,
};

use tempfile::TempDir;

use crate::{
    process::{self, Process},
    scratch,
};

const BALLAST: &str = "ballast";

/// A tmpfs in a mount namespace of its own, so that it goes with the test however that ends.
pub struct Disk {
    /// Its root, as other processes reach it.
    pub path: PathBuf,
    _holder: Process,
    _mount_point: TempDir,
}

impl Disk {
    /// Mounts one, unless this is neither root nor allowed a user namespace.
    pub async fn mount(bytes: usize) -> Option<Self> {
        let mount_point = scratch::folder();
        let mounted_for = |then: &str| -> Command {
            let mut command = process::command("unshare");
            if !nix::unistd::geteuid().is_root() {
                command.arg("--map-root-user");
            }
            let script = format!("mount -t tmpfs -o size={bytes} disk \"$0\" && {then}");
            command.args(["--mount", "sh", "-c", &script]).arg(mount_point.path());
            command
        };
        if process::run(mounted_for("true"), "").await.code != Some(0) {
            return None;
        }
        let mut holder = Process::spawn(mounted_for("echo ready && exec sleep infinity"));
        holder.logged("ready", 1).await;
        let path = format!("/proc/{}/root{}", holder.id(), mount_point.path().display()).into();
        Some(Self { path, _holder: holder, _mount_point: mount_point })
    }

    /// Takes all the space that is left.
    pub async fn fill(&self) {
        let mut ballast = File::create(self.path.join(BALLAST)).unwrap();
        let filling = tokio::task::spawn_blocking(move || {
            let block = vec![0; 1 << 20];
            std::iter::repeat_with(|| ballast.write_all(&block)).find_map(Result::err)
        });
        assert_eq!(filling.await.unwrap().unwrap().kind(), ErrorKind::StorageFull);
    }

    /// Gives back what [`Disk::fill`] took.
    pub fn free(&self) {
        fs::remove_file(self.path.join(BALLAST)).unwrap();
    }
}
