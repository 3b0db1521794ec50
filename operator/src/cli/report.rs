//! What `weir plan` and `weir apply` print.

use serde::Serialize;
use weir_crds::Id;

use super::{complain, count, print};
use crate::{
    local::ResolvedManifests,
    provision::{Change, Outcome, Owner, Verb},
    terminal::printable,
};

/// The flag that picks the form of a [`Report`].
#[derive(clap::Args)]
pub(super) struct Output {
    /// The form of the output
    #[arg(short = 'o', long = "output", value_name = "FORMAT", default_value = "text")]
    format: Format,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

/// The changes on each broker. Its JSON is a public format.
#[derive(Serialize)]
pub(super) struct Report {
    pub(super) brokers: Vec<BrokerReport>,
}

#[derive(Serialize)]
pub(super) struct BrokerReport {
    broker: Id,
    changes: Vec<Change>,
    errors: Vec<Problem>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    warnings: Vec<Problem>,
}

#[derive(Serialize)]
struct Problem {
    /// `None` if the error concerns the whole broker.
    #[serde(skip_serializing_if = "Option::is_none")]
    resource: Option<Owner>,
    message: String,
}

impl BrokerReport {
    pub(super) fn new(
        broker: &Id,
        declared: &ResolvedManifests,
        result: anyhow::Result<Outcome>,
    ) -> Self {
        let mut warnings = Vec::new();
        let (mut changes, errors) = match result {
            Ok(Outcome { changes, failures, warnings: all }) => {
                for (owner, own) in all {
                    warnings.extend(own.into_iter().map(|warning| Problem {
                        message: format!("{owner}: {}", warning.message),
                        resource: Some(owner.clone()),
                    }));
                }
                let problems = failures.into_iter().map(|(owner, failure)| Problem {
                    message: declared.explain(&owner, &failure),
                    resource: Some(owner),
                });
                (changes, problems.collect())
            }
            Err(error) => {
                let message = format!("Broker {broker}: {error:#}");
                (Vec::new(), vec![Problem { resource: None, message }])
            }
        };
        changes.sort_by(|a, b| a.owner.cmp(&b.owner));
        Self { broker: broker.clone(), changes, errors, warnings }
    }
}

impl Report {
    pub(super) fn changes(&self) -> impl Iterator<Item = &Change> {
        self.brokers.iter().flat_map(|broker| &broker.changes)
    }

    pub(super) fn has_errors(&self) -> bool {
        self.brokers.iter().any(|broker| !broker.errors.is_empty())
    }

    /// `state` is the status of the changes, such as `pending`.
    pub(super) fn print(&self, output: &Output, state: &str) -> anyhow::Result<()> {
        if let Format::Json = output.format {
            return Ok(print(&serde_json::to_string_pretty(self)?)?);
        }
        let mut lines = Vec::new();
        for BrokerReport { broker, changes, .. } in
            self.brokers.iter().filter(|b| !b.changes.is_empty())
        {
            lines.push(format!("Broker {broker}"));
            for changes in changes.chunk_by(|a, b| a.owner == b.owner) {
                lines.push(format!("  {}", changes[0].owner));
                lines.extend(changes.iter().map(line));
            }
            lines.push(String::new());
        }
        let errors: Vec<_> = self.brokers.iter().flat_map(|broker| &broker.errors).collect();
        lines.push(self.summary(state, errors.len()));
        for warning in self.brokers.iter().flat_map(|broker| &broker.warnings) {
            complain(format_args!("warning: {}", printable(&warning.message)));
        }
        for error in errors {
            complain(printable(&error.message));
        }
        Ok(print(&lines.join("\n"))?)
    }

    fn summary(&self, state: &str, errors: usize) -> String {
        let changes = self.changes().count();
        if changes == 0 && errors == 0 {
            return "No changes: the brokers hold what the manifests ask.".to_owned();
        }
        let destructive = self.changes().filter(|change| change.destructive).count();
        let parts = [
            Some(format!("{} {state}", count(changes, "change"))),
            (destructive > 0).then(|| format!("{destructive} destroying data")),
            (errors > 0).then(|| count(errors, "error")),
        ];
        parts.into_iter().flatten().collect::<Vec<_>>().join(", ") + "."
    }
}

fn line(change: &Change) -> String {
    let sign = match change.verb {
        Verb::Create => '+',
        Verb::Update => '~',
        Verb::Delete => '-',
    };
    let warning = if change.destructive { "  (DESTROYS DATA)" } else { "" };
    format!("    {sign} {}{warning}", printable(&change.summary))
}
