//! `weir render`: prints a sidecar configuration.

use anyhow::bail;
use weir_crds::config::sidecar::Connection;

use super::{Input, print};
use crate::local::{DataFolder, ResolvedManifests};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    input: Input,
}

pub(super) fn run(args: &Args) -> anyhow::Result<()> {
    let Input { files, data_dir, service_account } = &args.input;
    let data = DataFolder::share(data_dir)?;
    let config = ResolvedManifests::load(&files.sources(), data.key(), service_account.as_deref())?
        .sidecar_config();
    let mut connections = config.subscriptions.iter().flat_map(|client| &client.connections);
    if let Some((broker, _)) = connections.find(|(_, to)| **to == Connection::Embedded) {
        bail!(
            "Broker {broker} is the embedded log, which no separate sidecar can reach; run \
             `weir dev`, or name a real broker"
        );
    }
    Ok(print(&serde_json::to_string_pretty(&config)?)?)
}
