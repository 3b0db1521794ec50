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
    rotation::{self, Circumstances},
};
use crate::{
    cluster::{
        index::Snapshot,
        kinds::{Declared, Provisioned},
        leader::{
            api_writer::Notice,
            exposure::{Shape, Sightings},
            readiness::Verdict,
            report::{Ask, Report, asks},
        },
        names,
    },
    provision::Owner,
};

const USERS_SHOWN: usize = 3;

/// The desired status and finalizer of a resource.
pub(super) struct Ruling<K: Declared> {
    pub(super) status: K::Status,
    pub(super) finalizer: bool,
    pub(super) notice: Option<Notice>,
}

/// Whether something exists on a broker. `Err(None)` means that no worker has checked yet. That is
/// brief and not worth a write, since `observedGeneration` already shows it.
type Sighting = Result<(), Option<Verdict>>;

pub(super) struct Judge<'a> {
    snapshot: &'a Snapshot,
    /// Only the reports that were made with the Broker's current address and credentials.
    reports: BTreeMap<&'a Id, (&'a Report, BTreeMap<Owner, Ask>)>,
    sightings: &'a Sightings,
    cleanup: Cleanup,
}

impl<'a> Judge<'a> {
    pub(super) fn new(
        snapshot: &'a Snapshot,
        reports: &'a BTreeMap<Id, Arc<Report>>,
        sightings: &'a Sightings,
    ) -> Self {
        let current = reports.iter().filter_map(|(id, report)| {
            let broker = snapshot.resolution.brokers().get(id)?;
            (broker.admin == report.admin).then(|| (id, (&**report, asks(snapshot, broker))))
        });
        Self { snapshot, reports: current.collect(), sightings, cleanup: Cleanup::new(snapshot) }
    }

    pub(super) fn broker(&self, broker: &Broker) -> Ruling<Broker> {
        let id = Id::of(broker);
        let mut status = broker.status_or_default();
        status.broker_type = Some(broker.spec.broker_type().to_string());
        let verdict = self.reports.get(&id).map(|(report, _)| match &report.outcome {
            Err(error) => Verdict::waiting(error.reason(), error.to_string()),
            Ok(_) if broker.is_deleting() => Verdict::waiting("InUse", self.users_of(&id)),
            Ok(_) => Verdict::ready("connected"),
        });
        self.rule(broker, status, verdict)
    }

    fn users_of(&self, broker: &Id) -> String {
        let users = self.cleanup.users_of(broker).take(USERS_SHOWN);
        let users: Vec<_> = users.map(ToString::to_string).collect();
        format!("it is needed to clean up after {}; delete whatever uses it", users.join(", "))
    }

    pub(super) fn topic(&self, topic: &Topic) -> Ruling<Topic> {
        let (id, broker) = (Id::of(topic), topic.broker());
        let mut status = topic.status_or_default();
        let desired =
            self.snapshot.resolution.brokers().get(&broker).and_then(|b| b.topics.get(&id));
        let verdict = match (self.sighting(&broker, &topic.owner()), desired) {
            (Ok(()), Some(desired)) => {
                status.topic_name = Some(desired.name.clone());
                Some(Verdict::ready(format!("on the broker as {}", desired.name)))
            }
            (sighting, _) => sighting.err().flatten(),
        };
        let mut ruling = self.rule(topic, status, verdict);
        ruling.notice = abandonment(topic, &ruling).or(ruling.notice);
        ruling
    }

    /// `grace_is_over` says whether a rotation may remove the old user.
    pub(super) fn subscription(
        &self,
        subscription: &Subscription,
        grace_is_over: bool,
    ) -> Ruling<Subscription> {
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
        let access = worst(brokers.iter().map(|broker| self.sighting(broker, &owner)));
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
        let circumstances = Circumstances {
            requested: subscription.annotation(names::ROTATE_ANNOTATION).unwrap_or_default(),
            is_new: status.progress.accepted_spec.is_none(),
            provisioned: access.is_ok(),
            grace_is_over,
        };
        if !subscription.is_paused() && !subscription.is_deleting() {
            status.rotation = rotation::next(&present, circumstances).or(status.rotation);
            subscription.expire_clients(
                &mut status.clients,
                circumstances.provisioned,
                Timestamp::now(),
            );
        }

        let verdict = match worst([access, topics].into_iter()) {
            Ok(()) if present.oldest < present.newest => {
                Some(Verdict::ready("access is granted; its password is being rotated"))
            }
            Ok(()) => Some(Verdict::ready("access is granted")),
            Err(verdict) => verdict,
        };
        let mut ruling = self.rule(subscription, status, verdict);
        ruling.notice = abandonment(subscription, &ruling).or(ruling.notice);
        ruling
    }

    pub(super) fn endpoint(&self, endpoint: &ApiEndpoint) -> Ruling<ApiEndpoint> {
        let (shape, mut status) = (Shape::of(endpoint), endpoint.status_or_default());
        let verdict = if shape.url().is_some() {
            let sighting = self.sightings.get(&Id::of(endpoint)).filter(|(seen, _)| *seen == shape);
            sighting.map(|(_, verdict)| verdict.clone())
        } else {
            Some(Verdict::ready("its routes are sent to the selected pods"))
        };
        if verdict.as_ref().is_some_and(Verdict::is_ready) {
            status.url = shape.url();
        }
        self.rule(endpoint, status, verdict)
    }

    /// Completes `status`. `seen` is the state on the brokers, which decides if nothing else is
    /// wrong.
    fn rule<K: Declared>(
        &self,
        resource: &K,
        mut status: K::Status,
        seen: Option<Verdict>,
    ) -> Ruling<K> {
        let owner = resource.owner();
        let verdict = if resource.is_paused() {
            Some(Verdict::paused())
        } else {
            Verdict::of_faults(self.snapshot.faults(&owner)).or(seen)
        };
        let finalizer = self.cleanup.is_needed(&owner);
        let verdict = match verdict {
            Some(verdict) if resource.is_deleting() => {
                (finalizer && !verdict.is_ready()).then(|| verdict.holding_up_deletion())
            }
            verdict => verdict,
        };
        let generation = resource.meta().generation;
        let notice = verdict.and_then(|v| v.apply(K::progress_mut(&mut status), generation));
        if resource.status() != Some(&status) && self.snapshot.accepts(resource) {
            K::progress_mut(&mut status).accepted_spec =
                serde_json::to_string(resource.spec()).ok();
        }
        Ruling { status, finalizer, notice }
    }

    /// The result that the worker of `broker` reported for the current desired state of `owner`.
    fn sighting(&self, broker: &Id, owner: &Owner) -> Sighting {
        // The details are in the Broker's own status, which another namespace may not be allowed to
        // read.
        let waits = |cause: &str| Err(Some(Verdict::depending(format!("Broker {broker} {cause}"))));
        if self.snapshot.resources.brokers.get(broker).is_some_and(|broker| broker.is_paused()) {
            return waits("is paused");
        }
        if !self.snapshot.resolution.brokers().contains_key(broker) {
            return waits("has a fault of its own; fix that first");
        }
        let (report, asks) = self.reports.get(broker).ok_or(None)?;
        let findings = match &report.outcome {
            Ok(findings) => findings,
            Err(error) => {
                return waits(&format!("is not ready ({}); see its status", error.reason()));
            }
        };
        let finding =
            findings.get(owner).filter(|f| asks.get(owner) == Some(&f.ask)).ok_or(None)?;
        finding.failure.as_ref().map_or(Ok(()), |failure| Err(Some(Verdict::of_failure(failure))))
    }

    /// Whether `topic` can be used. A Topic that was ready once can, even if a later change failed.
    fn exists(&self, broker: &Id, topic: &Id) -> Sighting {
        let resource = self.snapshot.resources.topics.get(topic).ok_or(None)?;
        if resource.status.as_ref().is_some_and(|status| status.topic_name.is_some()) {
            return Ok(());
        }
        let waits = || Verdict::depending(format!("Topic {topic} is not ready; see its status"));
        if resource.is_paused() {
            return Err(Some(waits()));
        }
        self.sighting(broker, &resource.owner()).map_err(|verdict| verdict.map(|_| waits()))
    }
}

/// A known failure ranks before an unknown state, and that before success.
fn worst(sightings: impl Iterator<Item = Sighting>) -> Sighting {
    sightings.filter_map(Result::err).min_by_key(Option::is_none).map_or(Ok(()), Err)
}

/// The warning for a resource whose finalizer is removed although its cleanup was not done.
fn abandonment<K: Provisioned>(resource: &K, ruling: &Ruling<K>) -> Option<Notice> {
    let undone = resource.is_deleting() && resource.cleans_up() && !ruling.finalizer;
    let broker = undone.then(|| brokers_of(resource).pop_first())??;
    let message = format!(
        "Broker {broker} is gone or no longer admits this resource, so what Weir made for it \
         stays on the broker; remove that by hand"
    );
    Some(Notice::warning("CleanupSkipped", message))
}
