//! The cluster's resources and their resolution at one moment.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use weir_crds::{
    Fault, Host, Id, Kind, Resolution, Resources, RootKey, SecretData, resolve,
    resources::{ApiEndpoint, Broker, BrokerLogin, Subscription, Topic},
};

use super::unusable_secrets::{UnusableSecret, is_about_connecting, unusable_secrets};
use crate::{
    cluster::{kinds::WeirResource, names::PROVISIONING_FAILED},
    provision::{Owner, as_provisioned},
};

/// The effective resources and their resolution. Every replica derives the same snapshot.
///
/// A paused or rejected change has no effect: the last accepted spec is used instead. So a mistake
/// removes nothing from brokers or sidecars, but revoking a grant always takes effect.
pub(in crate::cluster) struct Snapshot {
    pub(super) revision: u64,
    /// Counts the changes of [`Snapshot::served`]. Most snapshots differ only in some status.
    pub(in crate::cluster) resolution_version: u64,
    /// The metadata and status are as stored; each spec is the one in effect.
    pub(in crate::cluster) resources: Resources,
    pub(in crate::cluster) resolution: Resolution,
    /// What sidecars get instead, while a change waits for its broker.
    provisioned: Option<Resolution>,
    refused: BTreeMap<Owner, Vec<Fault>>,
}

impl Snapshot {
    /// `deleted` holds the last contents of Secrets that are still named, and no longer exist.
    pub(super) fn new(
        revision: u64,
        mut resources: Resources,
        deleted: &BTreeMap<Id, SecretData>,
        key: &RootKey,
    ) -> Self {
        hold_back(&mut resources, |_, paused| paused);
        let mut resolution = resolve(&resources, Host::Cluster, key);

        let mut refused = BTreeMap::new();
        for (kind, id, fault) in resolution.faults() {
            if refuses(kind, fault) {
                let faults = || resolution.faults_of(kind, id).to_vec();
                refused.entry(Owner { kind, id: id.clone() }).or_insert_with(faults);
            }
        }
        if hold_back(&mut resources, |owner, _| refused.contains_key(owner)) || !deleted.is_empty()
        {
            let mut cached = deleted.clone();
            for id in callers_secrets(&resources) {
                cached.remove(&id);
            }
            resources.secrets.extend(cached);
            resolution = resolve(&resources, Host::Cluster, key);
        }
        let provisioned = resolve_provisioned(&resources, key);
        Self { revision, resolution_version: 0, resources, resolution, provisioned, refused }
    }

    /// The resolution that sidecars are configured from.
    pub(in crate::cluster) fn served(&self) -> &Resolution {
        self.provisioned.as_ref().unwrap_or(&self.resolution)
    }

    pub(super) fn following(mut self, previous: &Self, key: &RootKey) -> Self {
        self.keep_usable_secrets(&previous.resources, key);
        if self.provisioned.is_some() {
            self.provisioned = resolve_provisioned(&self.resources, key);
        }
        Self {
            resolution_version: previous.resolution_version
                + u64::from(self.served() != previous.served()),
            ..self
        }
    }

    /// Keeps the `previous` contents of a broker's Secret whose new contents cannot be used, as when
    /// a key is gone. Sidecars would otherwise be disconnected. The fault is still reported.
    fn keep_usable_secrets(&mut self, previous: &Resources, key: &RootKey) {
        let (mut replaced, mut blamed) = (BTreeMap::new(), BTreeSet::new());
        // One fault can hide another, so this goes on while it finds more.
        loop {
            let (count, unusable) =
                (replaced.len(), unusable_secrets(&self.resources, &self.resolution));
            for UnusableSecret { secret, .. } in &unusable {
                if let Some(old) = previous.secrets.get(secret)
                    && self.resources.secrets.get(secret).is_some_and(|new| new != old)
                    && !callers_secrets(&self.resources).any(|id| id == *secret)
                {
                    let new = self.resources.secrets.insert(secret.clone(), old.clone());
                    replaced.extend(new.map(|new| (secret.clone(), new)));
                }
            }
            if replaced.len() == count {
                blamed.retain(|earlier| !unusable.contains(earlier));
                break;
            }
            blamed.extend(unusable);
            self.resolution = resolve(&self.resources, Host::Cluster, key);
        }
        // Where the previous contents help nobody, they must not hold up those who can use the new.
        replaced.retain(|id, _| !blamed.iter().any(|repaired| repaired.secret == *id));
        if !replaced.is_empty() {
            self.resources.secrets.extend(replaced);
            self.resolution = resolve(&self.resources, Host::Cluster, key);
        }
    }

    /// The faults of a resource as it is declared.
    pub(in crate::cluster) fn faults(&self, owner: &Owner) -> &[Fault] {
        let refused = self.refused.get(owner).map(Vec::as_slice);
        refused.unwrap_or_else(|| self.resolution.faults_of(owner.kind, &owner.id))
    }

    /// Whether the declared spec is valid enough to be stored as the accepted one.
    pub(in crate::cluster) fn accepts(&self, resource: &impl WeirResource) -> bool {
        let owner = resource.owner();
        !resource.is_paused() && !self.faults(&owner).iter().any(|f| refuses(owner.kind, f))
    }
}

fn resolve_provisioned(resources: &Resources, key: &RootKey) -> Option<Resolution> {
    let held = as_provisioned(resources, |_, it| previous_spec(it), |_, it| previous_spec(it))?;
    Some(resolve(&held, Host::Cluster, key))
}

/// The accepted spec of a resource whose declared one is new, or is refused by its broker.
fn previous_spec<K: WeirResource>(resource: &K) -> Option<K::Spec> {
    let progress = K::progress(resource.status()?);
    let mut conditions = progress.conditions.iter();
    let is_refused = conditions.any(|it| it.type_ == "Stalled" || it.reason == PROVISIONING_FAILED);
    let is_new = progress.observed_generation != resource.meta().generation;
    (is_refused || is_new).then(|| resource.accepted_spec())?
}

/// A spec that only waits for another resource takes effect as far as it can. A Broker's cannot
/// take partial effect, nor can a login to one, and sidecars would be disconnected.
fn refuses(kind: Kind, fault: &Fault) -> bool {
    is_about_connecting(kind, fault) || !fault.reason.is_waiting()
}

/// Reverts to their accepted specs the resources that `chosen` selects, given their names and
/// whether they are paused. Returns whether any spec changed. Reverting never restores a revoked
/// grant, nor `Delete`.
fn hold_back(resources: &mut Resources, chosen: impl Fn(&Owner, bool) -> bool) -> bool {
    let reverted = [
        revert::<Broker>(resources, &chosen, |old, new| {
            old.allowed_namespaces.clone_from(&new.allowed_namespaces);
        }),
        revert::<Topic>(resources, &chosen, |old, new| {
            old.grants.clone_from(&new.grants);
            old.deletion_policy = new.deletion_policy;
            old.origin.clone_from(&new.origin);
        }),
        revert::<Subscription>(resources, &chosen, |old, new| {
            // The consent to use a pod's identity can always be taken back.
            let consents = |login: &BrokerLogin| {
                let mut all = new.broker_logins.iter();
                all.any(|it| it.workload_identity && it.broker_ref == login.broker_ref)
            };
            old.broker_logins.retain(|login| !login.workload_identity || consents(login));
            let (old, new) = (&mut old.credentials, &new.credentials);
            withdraw(&mut old.api_key, new.api_key.as_ref());
            withdraw(&mut old.basic, new.basic.as_ref());
            withdraw(&mut old.signature, new.signature.as_ref());
            withdraw(&mut old.jwt, new.jwt.as_ref());
            withdraw(&mut old.mtls, new.mtls.as_ref());
        }),
        revert::<ApiEndpoint>(resources, &chosen, |old, new| {
            old.subscriptions.retain(|name| new.subscriptions.contains(name));
            withdraw(&mut old.anonymous, new.anonymous.as_ref());
            if new.provisioning.is_none() {
                old.disable_provisioning();
            }
            if old.jwt.is_some() {
                old.jwt.clone_from(&new.jwt);
            }
        }),
    ];
    // Deleting a Broker revokes access for other namespaces, so that they cannot block the
    // deletion.
    for broker in resources.brokers.values_mut().filter(|broker| broker.is_deleting()) {
        Arc::make_mut(broker).spec.allowed_namespaces = None;
    }
    reverted.contains(&true)
}

fn withdraw<T: PartialEq>(old: &mut Option<T>, new: Option<&T>) {
    old.take_if(|old| Some(&*old) != new);
}

/// The Secrets with callers' credentials. Deleting one revokes it, so no cached copy may replace
/// it.
fn callers_secrets(resources: &Resources) -> impl Iterator<Item = Id> {
    let credentials = resources.subscriptions.iter().flat_map(|(id, subscription)| {
        subscription.spec.credentials.secret_names().map(|name| Id::new(&id.namespace, name))
    });
    credentials.chain(resources.endpoints.iter().flat_map(|(id, endpoint)| {
        let client_ca =
            endpoint.spec.tls.as_ref().and_then(|tls| tls.client_ca_secret_name.as_deref());
        endpoint.spec.key_set_names().chain(client_ca).map(|name| Id::new(&id.namespace, name))
    }))
}

fn revert<K: WeirResource>(
    resources: &mut Resources,
    chosen: impl Fn(&Owner, bool) -> bool,
    carry_over: fn(&mut K::Spec, &K::Spec),
) -> bool {
    let mut any = false;
    for resource in K::all_mut(resources).values_mut() {
        if chosen(&resource.owner(), resource.is_paused())
            && let Some(mut accepted) = resource.accepted_spec()
            && accepted != *resource.spec()
        {
            carry_over(&mut accepted, resource.spec());
            *Arc::make_mut(resource).spec_mut() = accepted;
            any = true;
        }
    }
    any
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};
    use weir_crds::{Reason, config::sidecar::Connection, resources::DeletionPolicy};

    use super::*;

    fn add<K: WeirResource>(resources: &mut Resources, spec: &Value, accepted: &Value) {
        let object: K = serde_json::from_value(json!({
            "metadata": {"namespace": "shop", "name": "main"},
            "spec": spec,
            "status": {"acceptedSpec": accepted.to_string()},
        }))
        .unwrap();
        K::all_mut(resources).insert(Id::of(&object), Arc::new(object));
    }

    /// A client with its own login in the Secret `own`, whose spec now names the Secret `named`.
    fn with_secrets(previous: Option<&Snapshot>, named: &str, passwords: [&str; 3]) -> Snapshot {
        let (mut resources, key) = (Resources::default(), RootKey::new(b"key"));
        let broker = json!({
            "kafka": {"bootstrapServers": ["kafka:9092"]},
            "accessControl": "Unmanaged",
            "adminSecretName": "admin",
            "clientSecretName": "shared",
        });
        add::<Broker>(&mut resources, &broker, &broker);
        let topic = json!({"brokerRef": {"name": "main"}});
        add::<Topic>(&mut resources, &topic, &topic);
        let client = |secret| {
            let login = json!({"brokerRef": {"name": "main"}, "secretName": secret});
            json!({"produce": [{"topic": "main"}], "brokerLogins": [login]})
        };
        add::<Subscription>(&mut resources, &client(named), &client("own"));
        for (name, password) in ["admin", "shared", "own"].into_iter().zip(passwords) {
            let data = [("username", name), ("password", password)];
            let data = data.map(|(key, value)| (key.to_owned(), value.to_owned().into()));
            resources.secrets.insert(Id::new("shop", name), data.into());
        }
        let snapshot = Snapshot::new(0, resources, &BTreeMap::new(), &key);
        match previous {
            Some(previous) => snapshot.following(previous, &key),
            None => snapshot,
        }
    }

    /// Those of the operator and of the sidecars.
    fn passwords(snapshot: &Snapshot) -> [String; 2] {
        let (id, resolution) = (Id::new("shop", "main"), &snapshot.resolution);
        let own = &resolution.subscription(&id).unwrap().connections["shop/main"];
        [&resolution.brokers()[&id].admin, own].map(|connection| {
            let Connection::Kafka(kafka) = connection else { panic!("not Kafka") };
            kafka.login.as_ref().unwrap().password.expose().to_owned()
        })
    }

    #[test]
    fn an_unusable_secret_is_reported_disconnects_nobody_and_holds_up_no_other() {
        let id = Id::new("shop", "main");
        let (broker, client) =
            (Owner { kind: Kind::Broker, id: id.clone() }, Owner::subscription(&id));
        let good = with_secrets(None, "own", ["a1", "s1", "o1"]);

        let misnamed = with_secrets(Some(&good), "missing", ["a1", "s1", "o1"]);
        assert_eq!(passwords(&misnamed), ["a1", "o1"]);
        assert_eq!(misnamed.faults(&client)[0].reason, Reason::SecretNotFound);

        let emptied = with_secrets(Some(&good), "own", ["a1", "s1", ""]);
        assert_eq!(passwords(&emptied), ["a1", "o1"]);
        assert_eq!(emptied.faults(&client)[0].reason, Reason::SecretNotFound);

        let worse = with_secrets(Some(&emptied), "own", ["a2", "", ""]);
        assert_eq!(passwords(&worse), ["a2", "o1"]);
        assert_eq!(worse.faults(&broker)[0].field, "spec.clientSecretName");

        let repaired = with_secrets(Some(&worse), "own", ["a2", "s2", "o2"]);
        assert_eq!(passwords(&repaired), ["a2", "o2"]);
        assert_eq!((repaired.faults(&broker), repaired.faults(&client)), (&[][..], &[][..]));
    }

    #[test]
    fn holding_back_a_spec_does_not_bring_back_the_consent_to_use_a_pods_identity() {
        let (mut resources, id) = (Resources::default(), Id::new("shop", "main"));
        let broker = json!({"name": "main", "namespace": "kafka"});
        let accepted = json!({"brokerLogins": [{"brokerRef": broker, "workloadIdentity": true}]});
        add::<Subscription>(&mut resources, &json!({}), &accepted);
        assert!(hold_back(&mut resources, |_, _| true));
        assert_eq!(resources.subscriptions[&id].spec.broker_logins, []);
    }

    #[test]
    fn a_refused_change_is_reported_and_brings_back_neither_delete_nor_a_grant() {
        let (mut resources, id) = (Resources::default(), Id::new("shop", "main"));
        let broker = json!({"kafka": {"bootstrapServers": ["kafka:9092"]}});
        add::<Broker>(&mut resources, &broker, &broker);
        add::<Topic>(
            &mut resources,
            &json!({"brokerRef": {"name": "main"}, "retention": "0s", "deletionPolicy": "Retain"}),
            &json!({
                "brokerRef": {"name": "main"},
                "retention": "1h",
                "deletionPolicy": "Delete",
                "grants": [{"namespace": "finance", "access": ["Consume"]}],
            }),
        );
        let snapshot = Snapshot::new(0, resources, &BTreeMap::new(), &RootKey::new(b"key"));

        assert_eq!(snapshot.faults(&Owner::topic(&id))[0].reason, Reason::Invalid);
        assert!(!snapshot.accepts(&*snapshot.resources.topics[&id]));
        let topic = &snapshot.resolution.brokers()[&id].topics[&id];
        assert_eq!(topic.retention, Some(std::time::Duration::from_hours(1)));
        assert_eq!(topic.deletion_policy, DeletionPolicy::Retain);
        assert_eq!(snapshot.resources.topics[&id].spec.grants, []);
    }
}
