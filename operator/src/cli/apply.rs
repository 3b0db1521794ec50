//! `weir apply`: provisions the brokers from manifests, once.

use std::{process::ExitCode, sync::Arc};

use futures::future::join_all;
use weir_crds::config::desired;

use super::{
    Input, block_on,
    report::{BrokerReport, Output, Report},
};
use crate::local::{DataFolder, ResolvedManifests, connect, converge, needs_log, unblock};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    input: Input,
    #[command(flatten)]
    output: Output,
}

pub(super) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let Input { files, data_dir, service_account } = &args.input;
    let data = DataFolder::lock(data_dir)?;
    let declared =
        ResolvedManifests::load(&files.sources(), data.key(), service_account.as_deref())?;
    let declared = declared.with_dynamic_resources(&data.state());
    let report = block_on(apply(Arc::new(declared), data))?;
    report.print(&args.output, "made")?;
    Ok(if report.has_errors() { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

async fn apply(declared: Arc<ResolvedManifests>, data: DataFolder) -> anyhow::Result<Report> {
    let goals = data.declare(&declared).await?;
    let folder = needs_log(&goals).then(|| data.clone());
    let log = unblock(move || folder.map(|folder| folder.open_log()).transpose()).await?;
    let apply = async |desired: &desired::Broker| {
        let paused = declared.out_of_scope(desired, &data.state().inventory(&desired.id));
        let provisioner = connect(desired, log.as_ref()).await?;
        converge(&provisioner, desired, &paused, &data).await
    };
    let reports =
        goals.iter().map(async |goal| BrokerReport::new(&goal.id, &declared, apply(goal).await));
    Ok(Report { brokers: join_all(reports).await })
}
