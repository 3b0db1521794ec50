//! `weir check`

use std::process::ExitCode;

use anyhow::ensure;
use weir_crds::{
    Fault, Host, Id, Reason, Resources, RootKey, exposure_of, resolve, resources::Exposure,
};

use super::{Files, complain, count, print};
use crate::manifest::{Manifests, Severity};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    files: Files,
    /// Everything that the manifests name must be among them, Secrets too, as for `weir dev`
    #[arg(long, conflicts_with = "partial")]
    strict: bool,
    /// Whatever the manifests name may be declared elsewhere, as for `kubectl apply`
    #[arg(long)]
    partial: bool,
}

pub(super) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let manifests = Manifests::load(&args.files.sources());
    ensure!(!manifests.is_empty(), "there is no manifest to check; look at the path after -f");
    let resources = &manifests.resources;
    // No password is used, so any key will do.
    let resolution = resolve(resources, host(resources), &RootKey::new(b""));
    let findings = manifests.findings(&resolution, |id, fault| args.weigh(resources, id, fault));
    findings.iter().for_each(complain);

    let errors = findings.iter().filter(|finding| finding.severity == Severity::Error).count();
    let others = match manifests.passed_over {
        0 => String::new(),
        others => format!(", {} of other kinds passed over", count(others, "object")),
    };
    print(&format!(
        "{} read{others}: {}, {}",
        count(manifests.count(), "resource"),
        count(errors, "error"),
        count(findings.len() - errors, "warning"),
    ))?;
    Ok(if errors == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Manifests are judged for a cluster, unless they use what only `weir dev` has.
fn host(resources: &Resources) -> Host {
    let embedded = resources.brokers.values().any(|broker| broker.spec.embedded.is_some());
    let podless = resources.endpoints.values().any(|endpoint| {
        endpoint.spec.pod_selector.is_none()
            && exposure_of(&endpoint.spec, Host::Local) == Exposure::Pod
    });
    if embedded || podless { Host::Local } else { Host::Cluster }
}

impl Args {
    /// A cluster waits for what is missing, and Secrets rarely stand beside the resources. But a
    /// namespace whose Broker is here looks whole, so a name that it lacks is most likely misspelt.
    fn weigh(&self, resources: &Resources, id: &Id, fault: &Fault) -> Severity {
        let whole = || resources.brokers.keys().any(|broker| broker.namespace == id.namespace);
        let misspelt = fault.reason == Reason::NotFound && !self.partial && whole();
        if self.strict || misspelt || !fault.reason.is_waiting() {
            Severity::Error
        } else {
            Severity::Warning
        }
    }
}
