//! Finds the Secrets with which no connection to a broker can be made.

use std::collections::BTreeSet;

use serde_json::json;
use weir_crds::{Fault, Id, Kind, Reason, Resolution, Resources, resources::BrokerLogin};

use crate::provision::Owner;

/// A Secret that is missing or lacks something, and the field that needs it.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct UnusableSecret {
    pub(super) secret: Id,
    owner: Owner,
    field: String,
}

/// Whether the `fault` of a resource of `kind` may disconnect sidecars.
pub(super) fn is_about_connecting(kind: Kind, fault: &Fault) -> bool {
    kind == Kind::Broker
        || (fault.reason == Reason::SecretNotFound && fault.field.starts_with(BrokerLogin::FIELD))
}

pub(super) fn unusable_secrets(
    resources: &Resources,
    resolution: &Resolution,
) -> BTreeSet<UnusableSecret> {
    let faults = resolution.faults().filter(|(kind, _, fault)| {
        fault.reason == Reason::SecretNotFound && is_about_connecting(*kind, fault)
    });
    let unusable = faults.filter_map(|(kind, id, Fault { field, .. })| {
        let spec = match kind {
            Kind::Broker => json!(resources.brokers.get(id)?.spec),
            _ => json!(resources.subscriptions.get(id)?.spec),
        };
        // From `spec.brokerLogins[0].secretName` to `/brokerLogins/0/secretName`.
        let pointer = field.strip_prefix("spec")?.replace(['.', '['], "/").replace(']', "");
        let secret = Id::new(&id.namespace, spec.pointer(&pointer)?.as_str()?);
        Some(UnusableSecret { secret, owner: Owner { kind, id: id.clone() }, field: field.clone() })
    });
    unusable.collect()
}
