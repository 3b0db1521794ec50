//! The command line: parses flags, runs a command, and prints its result.

mod apply;
mod check;
mod client;
mod crds;
mod dev;
mod import;
mod init;
mod plan;
#[cfg(test)]
mod reference;
mod render;
mod report;

use std::{
    io::{self, ErrorKind, Write},
    path::PathBuf,
    process::ExitCode,
    time::Duration,
};

use clap::{CommandFactory, Parser, ValueHint};

use crate::{
    cluster,
    manifest::{FileLimits, Sources},
};

/// How long the process waits at exit for calls to an unreachable broker.
const LAST_CALLS: Duration = Duration::from_secs(2);

/// Message brokers over plain HTTP, from declared resources.
#[derive(Parser)]
#[command(name = "weir", version)]
pub(crate) enum Command {
    /// Write a starter manifest
    Init(init::Args),
    /// Provision and serve manifests in one process, with no cluster
    Dev(dev::Args),
    /// Run the controllers, webhooks and configuration server in a cluster
    Operator(Box<cluster::Args>),
    /// Validate manifests offline, and exit with 1 on an error
    Check(check::Args),
    /// Show what would change on the brokers, and change nothing
    Plan(plan::Args),
    /// Provision the brokers from the manifests, once
    Apply(apply::Args),
    /// Print a configuration for `weir-sidecar --config`, with its broker credentials
    Render(render::Args),
    /// Publish messages through a sidecar
    Produce(client::produce::Args),
    /// Print the messages of a topic, and acknowledge them
    Consume(client::consume::Args),
    /// Send dead letters back to the topics that they came from
    Redrive(client::redrive::Args),
    /// Convert another product's configuration to Weir's resources
    #[command(subcommand)]
    Import(import::Product),
    /// Print the custom resource definitions
    Crds,
    /// Print a script that completes these commands in a shell
    Completions {
        /// The shell to complete in
        shell: clap_complete::Shell,
    },
}

impl Command {
    /// Runs the command to completion.
    pub(crate) fn run(self) -> anyhow::Result<ExitCode> {
        weir_dataplane::runtime::process::init();
        match self {
            Self::Init(args) => init::run(&args)?,
            Self::Dev(args) => dev::run(args)?,
            Self::Operator(args) => {
                let _telemetry =
                    weir_dataplane::runtime::telemetry::Telemetry::start("weir-operator");
                block_on(cluster::run(*args))?;
            }
            Self::Check(args) => return check::run(&args),
            Self::Plan(args) => return plan::run(&args),
            Self::Apply(args) => return apply::run(&args),
            Self::Render(args) => render::run(&args)?,
            Self::Produce(args) => client::produce::run(args)?,
            Self::Consume(args) => client::consume::run(args)?,
            Self::Redrive(args) => client::redrive::run(args)?,
            Self::Import(product) => import::run(&product)?,
            Self::Crds => crds::run()?,
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "weir", &mut script);
                print(String::from_utf8_lossy(&script).trim_end())?;
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}

/// The flag that names manifests.
#[derive(clap::Args)]
struct Files {
    /// A manifest file, a folder of them, or - for standard input; may be repeated
    #[arg(short = 'f', long = "filename", value_name = "PATH", required = true, num_args = 1..)]
    #[arg(value_hint = ValueHint::AnyPath)]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    limits: FileLimits,
}

impl Files {
    fn sources(&self) -> Sources {
        Sources::new(&self.paths, self.limits)
    }
}

/// The flags of the commands that act on manifests.
#[derive(clap::Args)]
struct Input {
    #[command(flatten)]
    files: Files,
    /// The folder for the root key, the record of what Weir created, and the embedded log
    #[arg(long, value_name = "DIR", env = "WEIR_DATA_DIR", default_value = ".weir")]
    #[arg(value_hint = ValueHint::DirPath)]
    data_dir: PathBuf,
    /// Act only for the Subscriptions of this service account: NAME or NAMESPACE/NAME
    #[arg(long, value_name = "NAME")]
    service_account: Option<String>,
}

fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let runtime = tokio::runtime::Runtime::new()?;
    let result = runtime.block_on(work);
    runtime.shutdown_timeout(LAST_CALLS);
    result
}

/// Prints a result. A closed pipe, as with `head`, is not an error.
fn print(text: &str) -> io::Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        result => result,
    }
}

/// Prints an error. A failure to print it cannot be reported.
pub(crate) fn complain(text: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "{text}");
}

/// Such as `1 error` or `2 errors`.
fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
