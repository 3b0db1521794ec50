//! `weir operator`: the controllers, the webhooks and the configuration server.
//!
//! Every replica keeps an [`index`] of the cluster, and runs the [`admission`] webhooks and the
//! [`config_server`]. The winner of the [`election`] is also the [`leader`]: it alone changes
//! brokers and writes conditions.

mod admission;
mod api;
mod args;
mod backoff;
mod config_server;
mod election;
mod health;
mod index;
mod keys;
mod kinds;
mod leader;
mod metrics;
mod names;
mod server;
mod watch;

use std::sync::Arc;

use anyhow::Context as _;
use futures::FutureExt as _;
use kube::Client;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use weir_dataplane::runtime::process::shutdown_signal;

pub(crate) use self::args::Args;
use self::{election::Election, health::Health, keys::Keys, watch::Watcher};

/// Tasks that last as long as their owner. If one ends, the process does.
type Tasks = JoinSet<anyhow::Result<()>>;

/// Runs until the process is told to stop.
pub(crate) async fn run(args: Args) -> anyhow::Result<()> {
    let client = Client::try_default().await.context(
        "cannot find a cluster; run this in a pod, or set KUBECONFIG. `weir dev` needs neither",
    )?;
    // Held here, so that they are exported even while they are 0.
    let _shown = [&metrics::LEADER, &metrics::STREAMS].map(|metric| metric.series([]));
    let health = Health::new(args.watch_timeout * 2);
    let election = Election::new(client.clone(), &args.namespace, &args.replica);
    let stop = CancellationToken::new();

    let mut replica = Box::pin(replica(&args, client, &health, &election, &stop).fuse());
    let result = tokio::select! {
        result = health.serve(args.admin) => result,
        result = &mut replica => result,
        () = shutdown_signal() => {
            stop.cancel();
            tokio::time::timeout(server::DRAIN_TIME, &mut replica).await.unwrap_or(Ok(()))
        }
    };
    drop(replica);
    election.resign().await;
    result
}

async fn replica(
    args: &Args,
    client: Client,
    health: &Health,
    election: &Election,
    stop: &CancellationToken,
) -> anyhow::Result<()> {
    let watcher = Watcher::new(client.clone(), args, health.clone());
    let keys = Arc::new(Keys::load_or_create(&client, &args.namespace).await?);
    let mut tasks = Tasks::new();
    tasks.spawn(Arc::clone(&keys).guard(watcher.clone(), args.namespace.clone()));

    tracing::info!("waiting for the first listing of Weir's resources and their Secrets");
    let view = index::start(&watcher, &args.watch_namespaces, keys.root(), &mut tasks).await?;
    let host = names::service_host(&args.namespace);
    let injector = admission::inject::Injector::new(&args.sidecar, &host, keys.ca_certificate())
        .with_token_audience(args.sidecar_token_audience.clone());
    let gateway = injector.gateway();
    let server = server::Server::bind(args, &client, &keys, &view, injector, stop).await?;
    admission::ca_bundle::publish(&watcher, &args.namespace, keys.ca_certificate(), &mut tasks)
        .await;
    health.started();
    tracing::info!(address = %args.listen, "serving webhooks and configuration streams");

    let lead = election
        .run_while_leader(|| leader::run(args, client.clone(), view.clone(), gateway.clone()));
    tokio::select! {
        result = server.run() => result,
        Some(result) = stop.run_until_cancelled(lead) => result,
        result = first_failure(&mut tasks) => result,
    }
}

async fn first_failure(tasks: &mut Tasks) -> anyhow::Result<()> {
    match tasks.join_next().await {
        Some(result) => result.context("a task of the operator crashed")?,
        None => std::future::pending().await,
    }
}
