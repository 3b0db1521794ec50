//! `weir`: the operator, and the commands that work on manifests without a cluster.

mod cluster;
mod provision;

use clap::Parser;

/// Message brokers over plain HTTP, from declared resources.
#[derive(Parser)]
#[command(name = "weir", version)]
enum Command {
    /// Run the controllers, webhooks and configuration server in a cluster
    Operator(cluster::Args),
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let _ = rustls::crypto::ring::default_provider().install_default();
    match Command::parse() {
        Command::Operator(args) => cluster::run(args).await,
    }
}
