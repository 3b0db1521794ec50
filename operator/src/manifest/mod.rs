//! Reads resources from files, for the commands that work without a cluster.
//!
//! It accepts what `kubectl apply` accepts, and reports every fault in one run, each at its line.

mod finding;
mod kinds;
mod load;
mod product_config;
mod schema;
mod source;
mod yaml;

use std::collections::BTreeMap;

use weir_crds::{Fault, Id, Kind, Reason, Resolution, Resources};

#[cfg(test)]
pub(crate) use self::kinds::root_schema;
use self::{finding::Place, yaml::Node};
pub(crate) use self::{
    finding::{Finding, Severity},
    product_config::ProductConfig,
    source::{FileLimits, Sources, Stamp},
};

/// The resources that some files declare.
#[derive(Default)]
pub(crate) struct Manifests {
    /// All that could be read. Act on them only if [`Manifests::findings`] has no error.
    pub(crate) resources: Resources,
    /// How many objects of other kinds were ignored.
    pub(crate) ignored: usize,
    /// Syntax errors and schema violations.
    findings: Vec<Finding>,
    /// By kind and id.
    origins: BTreeMap<(String, Id), Origin>,
}

/// Where a resource is written.
struct Origin {
    file: String,
    document: Node,
    /// The fields that its schema refuses.
    refused: Vec<String>,
    /// Whether it is among the resources.
    readable: bool,
}

impl Manifests {
    /// How many of Weir's own resources there are.
    pub(crate) fn count(&self) -> usize {
        let Resources { brokers, topics, subscriptions, endpoints, .. } = &self.resources;
        brokers.len() + topics.len() + subscriptions.len() + endpoints.len()
    }

    /// Whether the files hold no object at all, of any kind.
    pub(crate) fn is_empty(&self) -> bool {
        self.origins.is_empty() && self.ignored == 0 && self.findings.is_empty()
    }

    /// Every fault, in file order, except those that only follow from another. `severity_of` gives the
    /// severity of the faults of `resolution`; all others are errors.
    pub(crate) fn findings(
        &self,
        resolution: &Resolution,
        severity_of: impl Fn(&Id, &Fault) -> Severity,
    ) -> Vec<Finding> {
        let unreadable = self.origins.iter().filter(|(_, origin)| !origin.readable);
        let unreadable: Vec<_> =
            unreadable.map(|((kind, id), _)| format!("{kind} {id} ")).collect();
        let mut findings = self.findings.clone();
        for (kind, id, fault) in resolution.faults() {
            let Some(origin) = self.origins.get(&(kind.to_string(), id.clone())) else { continue };
            let follows = fault.reason == Reason::DependencyNotReady
                || origin.refused.contains(&fault.field)
                || unreadable.iter().any(|name| fault.message.starts_with(name));
            if !follows {
                let mut finding = origin.finding(&format!("{kind} {id}"), fault);
                finding.severity = severity_of(id, fault);
                findings.push(finding);
            }
        }
        findings.sort();
        findings
    }

    /// A fault that a broker found, at its line.
    pub(crate) fn locate(&self, kind: Kind, id: &Id, fault: &Fault) -> Option<Finding> {
        let origin = self.origins.get(&(kind.to_string(), id.clone()))?;
        Some(origin.finding(&format!("{kind} {id}"), fault))
    }
}

impl Origin {
    fn place(&self, field: &str) -> Place {
        Place { file: self.file.clone(), line: Some(self.document.line_of(field)) }
    }

    fn finding(&self, resource: &str, fault: &Fault) -> Finding {
        Finding::error(self.place(&fault.field), format!("{resource}: {fault}"))
    }
}
