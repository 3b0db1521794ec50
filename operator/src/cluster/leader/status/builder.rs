//! Computes each resource's status from a snapshot and the broker workers' reports. No I/O.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use k8s_openapi::jiff::Timestamp;
use weir_crds::{
    Id,
    resources::{ApiEndpoint, Broker, Subscription, Topic},
};

use super::{
    finalizers::{Cleanup, brokers_of},
    rotation::{self, RotationInputs},
};
use crate::{
    cluster::{
        index::Snapshot,
        kinds::{Provisioned, WeirResource},
        leader::{
            api_writer::EventContent,
            exposure::{ExposureSpec, Exposures},
            readiness::Readiness,
            report::{BrokerReport, DesiredState, desired_states},
        },
        names,
    },
    provision::{Owner, Warning},
};

const USERS_SHOWN: usize = 3;

/// The desired status and finalizer of a resource.
pub(super) struct DesiredStatus<K: WeirResource> {
    pub(super) status: K::Status,
    pub(super) finalizer: bool,
    pub(super) content: Option<EventContent>,
}

/// Whether something exists on a broker. `Err(None)` means that no worker has checked yet. That is
/// brief and not worth a write, since `observedGeneration` already shows it.
type Observation = Result<(), Option<Readiness>>;

pub(super) struct StatusBuilder<'a> {
    snapshot: &'a Snapshot,
    /// Only the reports that were produced with the Broker's current address and credentials.
    reports: BTreeMap<&'a Id, (&'a BrokerReport, BTreeMap<Owner, DesiredState>)>,
    exposures: &'a Exposures,
    cleanup: Cleanup,
}

impl<'a> StatusBuilder<'a> {
    pub(super) fn new(
        snapshot: &'a Snapshot,
        reports: &'a BTreeMap<Id, Arc<BrokerReport>>,
        exposures: &'a Exposures,
    ) -> Self {
        let current = reports.iter().filter_map(|(id, report)| {
            let broker = snapshot.resolution.brokers().get(id)?;
            (broker.admin == report.admin)
                .then(|| (id, (&**report, desired_states(snapshot, broker))))
        });
        Self { snapshot, reports: current.collect(), exposures, cleanup: Cleanup::new(snapshot) }
    }

    pub(super) fn broker(&self, broker: &Broker) -> DesiredStatus<Broker> {
        let id = Id::of(broker);
        let mut status = broker.status_or_default();
        status.broker_type = Some(broker.spec.broker_type().to_string());
        let readiness = self.reports.get(&id).map(|(report, _)| match &report.outcome {
            Err(error) => Readiness::waiting(error.reason(), error.to_string()),
            Ok(_) if broker.is_deleting() => Readiness::waiting("InUse", self.users_of(&id)),
            Ok(_) => Readiness::ready("connected"),
        });
        self.complete(broker, status, readiness)
    }

    fn users_of(&self, broker: &Id) -> String {
        let users = self.cleanup.users_of(broker).take(USERS_SHOWN);
        let users: Vec<_> = users.map(ToString::to_string).collect();
        format!("it is needed to clean up after {}; delete whatever uses it", users.join(", "))
    }

    pub(super) fn topic(&self, topic: &Topic) -> DesiredStatus<Topic> {
        let (id, broker) = (Id::of(topic), topic.broker());
        let mut status = topic.status_or_default();
        let desired =
            self.snapshot.resolution.brokers().get(&broker).and_then(|b| b.topics.get(&id));
        let readiness = match (self.observation(&broker, &topic.owner()), desired) {
            (Ok(()), Some(desired)) => {
                status.topic_name = Some(desired.name.clone());
                Some(Readiness::ready(format!("on the broker as {}", desired.name)))
            }
            (observation, _) => observation.err().flatten(),
        };
        let mut desired_status = self.complete(topic, status, readiness);
        desired_status.content =
            skipped_cleanup_event(topic, &desired_status).or(desired_status.content);
        desired_status
    }

    /// `grace_is_over` says whether a rotation may remove the old user.
    pub(super) fn subscription(
        &self,
        subscription: &Subscription,
        grace_is_over: bool,
    ) -> DesiredStatus<Subscription> {
        let (id, owner) = (Id::of(subscription), subscription.owner());
        let config = self.snapshot.resolution.subscription(&id);
        let used = config.iter().flat_map(|config| config.connections.keys());
        let brokers: BTreeSet<Id> = (used.map(|broker| Id::parse(broker, "")))
            .chain(self.cleanup.brokers_for(&owner).cloned())
            .collect();
        let desired = brokers.iter().filter_map(|b| self.snapshot.resolution.brokers().get(b));
        let clients: Vec<_> = desired.filter_map(|broker| broker.clients.get(&id)).collect();
        let destinations = clients.iter().flat_map(|client| {
            client.produce.iter().chain(client.consume.iter().map(|consumer| &consumer.source))
        });
        let access = worst(brokers.iter().map(|broker| self.observation(broker, &owner)));
        let topics = worst(destinations.map(|place| self.exists(&place.broker, &place.topic)));

        let mut status = subscription.status_or_default();
        let present = status.rotation.clone().unwrap_or_default();
        if access.is_ok() {
            // The logins are in order, and the oldest is active until the sidecars are moved.
            let active = usize::from(present.oldest < present.active);
            let login = clients.iter().find_map(|client| client.logins.get(active));
            status.user = login.map(|login| login.username.clone());
            let consumers = config.iter().flat_map(|config| &config.consume);
            status.groups = consumers.map(|consumer| consumer.group.clone()).collect();
            status.observed_grants = self.snapshot.resolution.grants_digest(&id);
        }
        let inputs = RotationInputs {
            requested: subscription.annotation(names::ROTATE_ANNOTATION).unwrap_or_default(),
            is_new: status.progress.accepted_spec.is_none(),
            provisioned: access.is_ok(),
            grace_is_over,
        };
        if !subscription.is_paused() && !subscription.is_deleting() {
            status.rotation = rotation::next(&present, inputs).or(status.rotation);
            subscription.expire_clients(&mut status.clients, inputs.provisioned, Timestamp::now());
        }

        let readiness = match worst([access, topics].into_iter()) {
            Ok(()) if present.oldest < present.newest => {
                Some(Readiness::ready("access is granted; its password is being rotated"))
            }
            Ok(()) => Some(Readiness::ready("access is granted")),
            Err(readiness) => readiness,
        };
        let mut desired_status = self.complete(subscription, status, readiness);
        desired_status.content =
            skipped_cleanup_event(subscription, &desired_status).or(desired_status.content);
        desired_status
    }

    pub(super) fn endpoint(&self, endpoint: &ApiEndpoint) -> DesiredStatus<ApiEndpoint> {
        let (exposure_spec, mut status) =
            (ExposureSpec::of(endpoint), endpoint.status_or_default());
        let readiness = if exposure_spec.url().is_some() {
            let observation =
                self.exposures.get(&Id::of(endpoint)).filter(|(seen, _)| *seen == exposure_spec);
            observation.map(|(_, readiness)| readiness.clone())
        } else {
            Some(Readiness::ready("its routes are sent to the selected pods"))
        };
        if readiness.as_ref().is_some_and(Readiness::is_ready) {
            status.url = exposure_spec.url();
        }
        self.complete(endpoint, status, readiness)
    }

    /// Completes `status`. `seen` is the state on the brokers, which decides if nothing else is
    /// wrong.
    fn complete<K: WeirResource>(
        &self,
        resource: &K,
        mut status: K::Status,
        seen: Option<Readiness>,
    ) -> DesiredStatus<K> {
        let owner = resource.owner();
        let is_refused = seen.as_ref().is_some_and(Readiness::is_refusal);
        let seen = seen.map(|seen| {
            if seen.is_ready() { seen.with_warnings(&self.warnings(&owner)) } else { seen }
        });
        let readiness = if resource.is_paused() {
            Some(Readiness::paused())
        } else {
            Readiness::of_faults(self.snapshot.faults(&owner)).or(seen)
        };
        let finalizer = self.cleanup.is_needed(&owner);
        let readiness = match readiness {
            Some(readiness) if resource.is_deleting() => {
                (finalizer && !readiness.is_ready()).then(|| readiness.holding_up_deletion())
            }
            readiness => readiness,
        };
        let generation = resource.meta().generation;
        let content = readiness.and_then(|v| v.apply(K::progress_mut(&mut status), generation));
        if resource.status() != Some(&status) && self.snapshot.accepts(resource) && !is_refused {
            K::progress_mut(&mut status).accepted_spec =
                serde_json::to_string(resource.spec()).ok();
        }
        DesiredStatus { status, finalizer, content }
    }

    fn warnings(&self, owner: &Owner) -> Vec<&'a Warning> {
        let results = self.reports.values().filter_map(|(report, _)| report.outcome.as_ref().ok());
        results.filter_map(|results| results.get(owner)).flat_map(|it| &it.warnings).collect()
    }

    /// The result that the worker of `broker` reported for the current desired state of `owner`.
    fn observation(&self, broker: &Id, owner: &Owner) -> Observation {
        // The details are in the Broker's own status, which another namespace may not be allowed to
        // read.
        let waits =
            |cause: &str| Err(Some(Readiness::depending(format!("Broker {broker} {cause}"))));
        if self.snapshot.resources.brokers.get(broker).is_some_and(|broker| broker.is_paused()) {
            return waits("is paused");
        }
        if !self.snapshot.resolution.brokers().contains_key(broker) {
            return waits("has a fault of its own; fix that first");
        }
        let (report, desired_states) = self.reports.get(broker).ok_or(None)?;
        let reconciled = match &report.outcome {
            Ok(reconciled) => reconciled,
            Err(error) => {
                return waits(&format!("is not ready ({}); see its status", error.reason()));
            }
        };
        let outcome = reconciled
            .get(owner)
            .filter(|f| desired_states.get(owner) == Some(&f.desired_state))
            .ok_or(None)?;
        outcome.failure.as_ref().map_or(Ok(()), |failure| Err(Some(Readiness::of_failure(failure))))
    }

    /// Whether `topic` can be used. A Topic that was ready once can, even if a later change failed.
    fn exists(&self, broker: &Id, topic: &Id) -> Observation {
        let resource = self.snapshot.resources.topics.get(topic).ok_or(None)?;
        if resource.status.as_ref().is_some_and(|status| status.topic_name.is_some()) {
            return Ok(());
        }
        let waits = || Readiness::depending(format!("Topic {topic} is not ready; see its status"));
        if resource.is_paused() {
            return Err(Some(waits()));
        }
        self.observation(broker, &resource.owner()).map_err(|readiness| readiness.map(|_| waits()))
    }
}

/// A known failure ranks before an unknown state, and that before success.
fn worst(exposures: impl Iterator<Item = Observation>) -> Observation {
    exposures.filter_map(Result::err).min_by_key(Option::is_none).map_or(Ok(()), Err)
}

/// The warning for a resource whose finalizer is removed although its cleanup was not done.
fn skipped_cleanup_event<K: Provisioned>(
    resource: &K,
    desired_status: &DesiredStatus<K>,
) -> Option<EventContent> {
    let undone = resource.is_deleting() && resource.cleans_up() && !desired_status.finalizer;
    let broker = undone.then(|| brokers_of(resource).pop_first())??;
    let message = format!(
        "Broker {broker} is gone or no longer admits this resource, so what Weir created for it \
         stays on the broker; remove that by hand"
    );
    Some(EventContent::warning("CleanupSkipped", message))
}
