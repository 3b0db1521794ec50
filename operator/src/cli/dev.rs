//! `weir dev`: parses its flags and starts it.

use std::net::SocketAddr;

use weir_crds::HumanDuration;
use weir_dataplane::{Limits, ListenArgs, runtime::telemetry::Telemetry};

use super::{Input, block_on};
use crate::local::{DataFolder, dev};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    input: Input,
    #[command(flatten)]
    callers: ListenArgs,
    /// Where /healthz, /readyz and /metrics listen
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7422")]
    admin: SocketAddr,
    /// About how often the brokers are compared with the manifests, and repaired
    #[arg(long, value_name = "TIME", default_value = "1m", value_parser = interval)]
    drift_interval: HumanDuration,
    #[command(flatten)]
    limits: Limits,
}

pub(super) fn run(args: Args) -> anyhow::Result<()> {
    let Args { input, callers, admin, drift_interval, limits } = args;
    limits.enforce();
    let _telemetry = Telemetry::start("weir-dev");
    block_on(dev::run(dev::Settings {
        sources: input.files.sources(),
        data: DataFolder::lock(&input.data_dir)?,
        service_account: input.service_account,
        callers,
        admin,
        drift_interval: drift_interval.get(),
    }))
}

fn interval(text: &str) -> Result<HumanDuration, String> {
    let (span, least, most) =
        (text.parse()?, HumanDuration::seconds(1), HumanDuration::seconds(86_400));
    if (least..=most).contains(&span) { Ok(span) } else { Err(format!("give {least} to {most}")) }
}
