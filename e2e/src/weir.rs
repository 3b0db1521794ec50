//! Weir's own binaries, run on manifests in a scratch folder.

use std::{
    fs,
    net::SocketAddr,
    path::{Path, PathBuf},
    process::Command,
    sync::Arc,
};

use tempfile::TempDir;

use crate::{
    Api, eventually,
    process::{self, Output, Process},
    scratch,
};

/// What `weir dev` logs when it takes up new manifests.
const CHANGED: &str = "the manifests have changed";
/// What it logs once they are in effect, and again after all that callers have it provision.
const SERVED: &str = "the manifests are provisioned and served";

/// Runs `weir` with `args` to its end, with `input` as its standard input.
pub async fn weir(args: &[&str], input: impl AsRef<[u8]>) -> Output {
    let mut command = process::command(process::binary("weir"));
    command.args(args);
    process::run(command, input).await
}

/// A user's working folder: `manifests/weir.yaml`, and the data folder `data`. Clones share it.
#[derive(Clone)]
pub struct Project {
    folder: Arc<TempDir>,
    environment: Vec<(String, String)>,
}

impl Project {
    /// A folder that holds `manifests`.
    pub fn new(manifests: &str) -> Self {
        let project = Self { folder: Arc::new(scratch::folder()), environment: Vec::new() };
        project.write(manifests);
        project
    }

    /// The same folder, in which Weir runs with these variables too.
    #[must_use]
    pub fn with_environment(&self, variables: &[(&str, &str)]) -> Self {
        let mut project = self.clone();
        project
            .environment
            .extend(variables.iter().map(|&(name, value)| (name.into(), value.into())));
        project
    }

    /// The path of `name` in the folder.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Replaces the manifests.
    pub fn write(&self, manifests: &str) {
        self.write_file("manifests/weir.yaml", manifests);
    }

    /// Puts a file in place in one step, so that nobody reads half of it.
    pub fn write_file(&self, name: &str, content: impl AsRef<[u8]>) {
        let (draft, path) = (self.path(scratch::unique_name()), self.path(name));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&draft, content).unwrap();
        fs::rename(draft, path).unwrap();
    }

    /// Runs `weir SUBCOMMAND` on the manifests and the data folder, to its end.
    pub async fn run(&self, subcommand: &str, args: &[&str]) -> Output {
        process::run(self.command("weir", &own_args(subcommand, args)), "").await
    }

    fn command(&self, binary: &str, args: &[String]) -> Command {
        let mut command = process::command(process::binary(binary));
        command.current_dir(self.folder.path()).args(args).envs(self.environment.clone());
        command
    }
}

fn own_args(subcommand: &str, args: &[&str]) -> Vec<String> {
    let data: &[&str] = if subcommand == "check" { &[] } else { &["--data-dir", "data"] };
    [&[subcommand, "-f", "manifests"], data, args].concat().into_iter().map(str::to_owned).collect()
}

/// A running `weir dev` or `weir-sidecar`. It is killed on drop.
pub struct Server {
    /// The process, to signal it or to read its log.
    pub process: Process,
    /// A client of its `--listen` address.
    pub api: Api,
    /// A client of its `--admin` address.
    pub admin: Api,
    /// A client of its `--expose` address.
    pub exposed: Api,
    /// The folder that it runs in.
    pub project: Project,
    /// Its `--listen` address.
    pub address: SocketAddr,
    binary: &'static str,
    args: Vec<String>,
}

impl Server {
    /// Starts `weir dev` on `manifests`, and waits until it is ready.
    pub async fn dev(manifests: &str) -> Self {
        Self::dev_in(&Project::new(manifests)).await
    }

    /// Starts `weir dev` in `project`, and waits until it is ready.
    pub async fn dev_in(project: &Project) -> Self {
        let mut server = Self::spawn_dev(project, &[]);
        server.ready().await;
        server
    }

    /// Starts `weir dev` with further `args`, and does not wait.
    pub fn spawn_dev(project: &Project, args: &[&str]) -> Self {
        Self::spawn(project, "weir", own_args("dev", args))
    }

    /// Starts `weir-sidecar` on what `weir render` prints for `render_args`, and waits until it is
    /// ready. The manifests must have been applied. Call it twice for two replicas.
    pub async fn sidecar(project: &Project, render_args: &[&str]) -> Self {
        Self::sidecar_with(project, &project.run("render", render_args).await.ok()).await
    }

    /// Starts `weir-sidecar` on `configuration`, and waits until it is ready.
    pub async fn sidecar_with(project: &Project, configuration: &str) -> Self {
        let file = format!("{}.json", scratch::unique_name());
        project.write_file(&file, configuration);
        let mut server = Self::spawn(project, "weir-sidecar", vec!["--config".to_owned(), file]);
        server.ready().await;
        server
    }

    fn spawn(project: &Project, binary: &'static str, mut args: Vec<String>) -> Self {
        let [address, admin, expose] = [(); 3].map(|()| scratch::address());
        args.push(format!("--expose={expose}"));
        args.extend([format!("--listen={address}"), format!("--admin={admin}")]);
        let process = Process::spawn(project.command(binary, &args));
        let [api, admin, exposed] = [address, admin, expose].map(Api::new);
        Self { process, api, admin, exposed, project: project.clone(), address, binary, args }
    }

    /// Waits until `/readyz` answers 200.
    pub async fn ready(&mut self) {
        eventually("/readyz to answer 200", async || {
            self.process.assert_running();
            self.admin.status("/readyz").await == Some(200)
        })
        .await;
    }

    /// Kills it with `kill -9` if it runs, and starts it again on the same data and addresses.
    pub async fn restart(&mut self) {
        self.start_again();
        self.ready().await;
    }

    /// As [`Server::restart`], but it does not wait.
    pub fn start_again(&mut self) {
        self.process.kill();
        self.process = Process::spawn(self.project.command(self.binary, &self.args));
    }

    /// Gives a ready `weir dev` other manifests, and waits until it serves them.
    pub async fn reload(&mut self, manifests: &str) {
        self.process.logged(SERVED, 1).await;
        let changes = self.process.log().matches(CHANGED).count();
        self.project.write(manifests);
        eventually("the new manifests to be served", async || {
            self.process.assert_running();
            self.process.log().split(CHANGED).skip(changes + 1).any(|since| since.contains(SERVED))
        })
        .await;
    }

    /// Replaces the file of a `weir-sidecar` with what `weir render` prints now.
    pub async fn render_again(&self, render_args: &[&str]) {
        self.configure(&self.project.run("render", render_args).await.ok());
    }

    /// Replaces the file of a `weir-sidecar`.
    pub fn configure(&self, configuration: &str) {
        self.project.write_file(&self.args[1], configuration);
    }
}
