//! `weir check`: validates manifests offline.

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
    /// Require everything that the manifests refer to, including Secrets, as `weir dev` does
    #[arg(long, conflicts_with = "partial")]
    strict: bool,
    /// Allow references to resources that are declared elsewhere, as `kubectl apply` does
    #[arg(long)]
    partial: bool,
}

pub(super) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let manifests = Manifests::load(&args.files.sources());
    ensure!(!manifests.is_empty(), "there is no manifest to check; look at the path after -f");
    let resources = &manifests.resources;
    // No password is used, so any key will do.
    let resolution = resolve(resources, host(resources), &RootKey::new(b""));
    let findings =
        manifests.findings(&resolution, |id, fault| args.severity_of(resources, id, fault));
    findings.iter().for_each(complain);

    let errors = findings.iter().filter(|finding| finding.severity == Severity::Error).count();
    let others = match manifests.ignored {
        0 => String::new(),
        others => format!(", {} of other kinds ignored", count(others, "object")),
    };
    print(&format!(
        "{} read{others}: {}, {}",
        count(manifests.count(), "resource"),
        count(errors, "error"),
        count(findings.len() - errors, "warning"),
    ))?;
    Ok(if errors == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Manifests are validated for a cluster, unless they use something that only `weir dev` has.
fn host(resources: &Resources) -> Host {
    let embedded = resources.brokers.values().any(|broker| broker.spec.embedded.is_some());
    let podless = resources.endpoints.values().any(|endpoint| {
        endpoint.spec.pod_selector.is_none()
            && exposure_of(&endpoint.spec, Host::Local) == Exposure::Pod
    });
    if embedded || podless { Host::Local } else { Host::Cluster }
}

impl Args {
    /// A cluster waits for missing resources, and Secrets are rarely kept with the manifests. But a
    /// namespace whose Broker is here is probably complete, so a missing name there is likely a
    /// typo.
    fn severity_of(&self, resources: &Resources, id: &Id, fault: &Fault) -> Severity {
        let whole = || resources.brokers.keys().any(|broker| broker.namespace == id.namespace);
        let misspelt = fault.reason == Reason::NotFound && !self.partial && whole();
        if self.strict || misspelt || !fault.reason.is_waiting() {
            Severity::Error
        } else {
            Severity::Warning
        }
    }
}
