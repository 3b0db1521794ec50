//! `weir plan`: shows what `weir apply` would change.

use std::process::ExitCode;

use futures::future::join_all;
use weir_crds::{RootKey, config::desired};
use weir_dataplane::broker::embedded::Log;

use super::{
    Input, block_on,
    report::{BrokerReport, Output, Report},
};
use crate::{
    local::{DataFolder, LocalState, ResolvedManifests, connect, needs_log},
    provision::{Goal, Outcome},
};

/// 1 is a failure, and 2 a wrong flag.
const CHANGES_PENDING: u8 = 3;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    input: Input,
    #[command(flatten)]
    output: Output,
    /// Exit with 3 if changes are pending
    #[arg(long)]
    exit_code: bool,
}

pub(super) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let Input { files, data_dir, service_account } = &args.input;
    let data = DataFolder::existing(data_dir)?;
    // With no data folder no password is recorded, so none is compared.
    let key = data.as_ref().map_or_else(|| RootKey::new(b""), |data| data.key().clone());
    let mut state = data.as_ref().map(|data| LocalState::clone(&data.state())).unwrap_or_default();
    let declared = ResolvedManifests::load(&files.sources(), &key, service_account.as_deref())?;
    let declared = declared.with_dynamic_resources(&state);
    let goals = state.declare(&declared);

    let scratch;
    let log = match data.filter(DataFolder::has_log) {
        _ if !needs_log(&goals) => None,
        Some(data) => Some(data.open_log()?),
        // An empty log substitutes for one that does not exist yet.
        None => {
            scratch = tempfile::tempdir()?;
            Some(Log::open(scratch.path())?)
        }
    };
    let plan = async |desired: &desired::Broker| {
        let recorded = state.inventory(&desired.id);
        let paused = declared.out_of_scope(desired, &recorded);
        let provisioner = connect(desired, log.as_ref()).await?;
        let plan = provisioner.plan(Goal { desired, recorded: &recorded, paused: &paused }).await?;
        anyhow::Ok(Outcome {
            changes: plan.changes,
            failures: plan.failures,
            warnings: plan.warnings,
        })
    };
    let reports =
        goals.iter().map(async |goal| BrokerReport::new(&goal.id, &declared, plan(goal).await));
    let report = Report { brokers: block_on(async { Ok(join_all(reports).await) })? };

    report.print(&args.output, "pending")?;
    Ok(if report.has_errors() {
        ExitCode::FAILURE
    } else if args.exit_code && report.changes().next().is_some() {
        CHANGES_PENDING.into()
    } else {
        ExitCode::SUCCESS
    })
}
