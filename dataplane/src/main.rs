//! `weir-sidecar`: serves a workload's topics over HTTP.

mod config_source;

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    path::PathBuf,
    time::Duration,
};

use anyhow::{Context, ensure};
use clap::Parser;
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use weir_dataplane::{
    Addresses, DRAIN_PATH, Limits, ListenArgs, Sidecar,
    runtime::{process, telemetry::Telemetry},
};

/// Serves a workload's topics over HTTP. In a cluster the operator injects and configures it;
/// elsewhere, give it the output of `weir render`.
#[derive(Parser)]
#[command(name = "weir-sidecar", version, subcommand_negates_reqs = true)]
struct Args {
    /// A configuration from `weir render`, which is read again when it changes
    #[arg(long, env = "WEIR_CONFIG", value_name = "FILE")]
    #[arg(required_unless_present = "url", conflicts_with = "url")]
    config: Option<PathBuf>,
    #[command(flatten)]
    callers: ListenArgs,
    /// The address of the admin port, for probes, metrics and other replicas
    #[arg(long, env = "WEIR_ADMIN", value_name = "ADDR", default_value = "127.0.0.1:7422")]
    #[arg(global = true)]
    admin: SocketAddr,
    /// The IP address at which other replicas reach the admin port, to forward acknowledgements
    #[arg(long, env = "WEIR_ADVERTISE", value_name = "IP")]
    advertise: Option<IpAddr>,
    #[command(flatten)]
    operator: config_source::OperatorArgs,
    #[command(flatten)]
    limits: Limits,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Make the running sidecar stop delivering messages, while produce and ack keep working
    Drain,
}

fn main() -> anyhow::Result<()> {
    let args = Args::parse();
    process::init();
    let _telemetry = Telemetry::start("weir-sidecar");
    // One thread does about as well as two, for less memory in every pod.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = match args.command {
        Some(Command::Drain) => runtime.block_on(drain(args.admin)),
        None => runtime.block_on(serve(args)),
    };
    // A call that is stuck on an unreachable broker must not delay the pod's shutdown.
    runtime.shutdown_background();
    result
}

async fn serve(args: Args) -> anyhow::Result<()> {
    let Args { config, callers, admin, advertise, operator, limits, .. } = args;
    limits.enforce();
    let stopped = process::shutdown_signal();
    let sidecar = Sidecar::start(callers, admin, advertise, None)?;
    let Addresses { listen, admin, .. } = sidecar.addresses();
    tracing::info!(%listen, %admin, "listening");
    let following = async {
        match config {
            Some(path) => config_source::follow_file(&path, &sidecar).await,
            None => operator.follow(&sidecar).await,
        }
    };
    tokio::select! {
        result = following => match result? {},
        () = stopped => sidecar.shutdown().await,
    }
    Ok(())
}

async fn drain(mut admin: SocketAddr) -> anyhow::Result<()> {
    if admin.ip().is_unspecified() {
        admin.set_ip(if admin.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    let request = http::Request::post(format!("http://{admin}{DRAIN_PATH}")).body(String::new())?;
    let call = Client::builder(TokioExecutor::new()).build_http().request(request);
    let no_sidecar = || format!("no sidecar answers at {admin}; name its address with --admin");
    let response =
        tokio::time::timeout(Duration::from_secs(5), call).await.with_context(no_sidecar)?;
    let status = response.with_context(no_sidecar)?.status();
    ensure!(status.is_success(), "the sidecar at {admin} answered {status}; call it on loopback");
    Ok(())
}
