//! Writes statuses and finalizers: only where they differ from what is stored, a bounded number at
//! a time, and with backoff for each resource whose write fails.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::{FutureExt as _, StreamExt as _, future::BoxFuture};
use kube::ResourceExt as _;
use tokio::time::Instant;
use weir_crds::{Id, resources::Subscription};

use super::builder::{DesiredStatus, StatusBuilder};
use crate::{
    cluster::{
        api::ApiError,
        backoff::Backoff,
        index::{Snapshot, View},
        kinds::WeirResource,
        leader::{
            api_writer::{ApiWriter, CONCURRENT_WRITES},
            report::BrokerReports,
        },
        metrics::ResourceCounts,
    },
    provision::Owner,
};

/// Runs until it is dropped.
pub(in crate::cluster::leader) async fn run(
    mut view: View,
    reports: BrokerReports,
    mut exposures: tokio::sync::watch::Receiver<crate::cluster::leader::exposure::Exposures>,
    writer: ApiWriter,
    rotation_grace: Duration,
) -> anyhow::Result<()> {
    let mut reports = reports.subscribe();
    let mut status_writer = StatusWriter {
        writer,
        rotation_grace,
        graces: BTreeMap::new(),
        failed_writes: BTreeMap::new(),
    };
    let mut counts = ResourceCounts::default();
    loop {
        // The reports are read first, so that the snapshot includes the inventories that they
        // depend on.
        let filed = reports.borrow_and_update().clone();
        let sighted = exposures.borrow_and_update().clone();
        let snapshot = view.fresh().await;
        counts.take(&snapshot);
        let now = Instant::now();
        let edits =
            status_writer.edits(&snapshot, &StatusBuilder::new(&snapshot, &filed, &sighted), now);
        let expiry = next_expiry(&snapshot).map(|wait| now + wait);
        drop((snapshot, filed, sighted));
        status_writer.write(edits, now).await;

        let timers = status_writer
            .graces
            .values()
            .chain(status_writer.failed_writes.values().map(|s| &s.until));
        let wake = timers.copied().chain(expiry).filter(|at| *at > now).min();
        tokio::select! {
            () = view.changed() => {}
            result = reports.changed() => result?,
            result = exposures.changed() => result?,
            () = tokio::time::sleep_until(wake.unwrap_or(now)), if wake.is_some() => {}
        }
    }
}

struct StatusWriter {
    writer: ApiWriter,
    rotation_grace: Duration,
    /// When each rotation may remove its old user. A new leader starts the wait again.
    graces: BTreeMap<(Id, i32), Instant>,
    failed_writes: BTreeMap<Owner, FailedWrite>,
}

/// The writes that one resource needs.
struct Edit {
    owner: Owner,
    version: Option<String>,
    write: BoxFuture<'static, Result<(), ApiError>>,
}

/// A failed write. It is tried again after a wait, or as soon as the resource changes.
struct FailedWrite {
    version: Option<String>,
    until: Instant,
    backoff: Backoff,
}

impl StatusWriter {
    fn edits(
        &mut self,
        snapshot: &Snapshot,
        builder: &StatusBuilder<'_>,
        now: Instant,
    ) -> Vec<Edit> {
        let resources = &snapshot.resources;
        let graces = resources.subscriptions.values().filter_map(|subscription| {
            let key = grace_key(subscription)?;
            let ends = self.graces.get(&key).copied().unwrap_or(now + self.rotation_grace);
            Some((key, ends))
        });
        self.graces = graces.collect();
        let grace_is_over = |subscription: &Subscription| {
            grace_key(subscription).is_some_and(|key| self.graces.get(&key) <= Some(&now))
        };

        let brokers = resources.brokers.values().map(|r| self.edit(r, builder.broker(r)));
        let topics = resources.topics.values().map(|r| self.edit(r, builder.topic(r)));
        let subscriptions = (resources.subscriptions.values())
            .map(|r| self.edit(r, builder.subscription(r, grace_is_over(r))));
        let endpoints = resources.endpoints.values().map(|r| self.edit(r, builder.endpoint(r)));
        brokers.chain(topics).chain(subscriptions).chain(endpoints).flatten().collect()
    }

    fn edit<K: WeirResource>(
        &self,
        resource: &Arc<K>,
        desired_status: DesiredStatus<K>,
    ) -> Option<Edit> {
        let released = resource.is_deleting() && !resource.has_finalizer();
        let stored = resource.has_finalizer() == desired_status.finalizer
            && resource.status() == Some(&desired_status.status);
        (!released && !stored).then(|| Edit {
            owner: resource.owner(),
            version: resource.resource_version(),
            write: store(self.writer.clone(), Arc::clone(resource), desired_status).boxed(),
        })
    }

    async fn write(&mut self, edits: Vec<Edit>, now: Instant) {
        let mut earlier = std::mem::take(&mut self.failed_writes);
        let mut writes = Vec::new();
        for Edit { owner, version, write } in edits {
            match earlier.remove(&owner).filter(|failed_write| failed_write.version == version) {
                Some(failed_write) if failed_write.until > now => {
                    drop(self.failed_writes.insert(owner, failed_write));
                }
                failed_write => {
                    let backoff =
                        failed_write.map(|failed_write| failed_write.backoff).unwrap_or_default();
                    writes.push(async move { (write.await, owner, version, backoff) });
                }
            }
        }
        let mut results = futures::stream::iter(writes).buffer_unordered(CONCURRENT_WRITES);
        while let Some((result, owner, version, mut backoff)) = results.next().await {
            let Err(error) = result else { continue };
            let wait = backoff.next_wait();
            if !matches!(error, ApiError::Conflict | ApiError::Gone) {
                tracing::warn!(?wait, "cannot update {owner}: {error}");
            }
            self.failed_writes
                .insert(owner, FailedWrite { version, until: Instant::now() + wait, backoff });
        }
    }
}

/// The time until the next named consumer expires.
fn next_expiry(snapshot: &Snapshot) -> Option<Duration> {
    let now = k8s_openapi::jiff::Timestamp::now();
    let waits = snapshot.resources.subscriptions.values().flat_map(|subscription| {
        let clients = subscription.status.iter().flat_map(|status| &status.clients);
        let due = clients
            .filter(|client| !client.expired)
            .map(|client| subscription.client_expiry(client));
        due.map(|due| Duration::try_from(due.duration_since(now)).unwrap_or_default())
    });
    // The bounds keep a paused Subscription from making this spin, and the sum from overflowing.
    waits.min().map(|wait| wait.clamp(Duration::from_secs(1), Duration::from_hours(1)))
}

/// Identifies the rotation of `subscription` while it waits for sidecars to leave the old user.
fn grace_key(subscription: &Subscription) -> Option<(Id, i32)> {
    let rotation = subscription.status.as_ref()?.rotation.as_ref()?;
    (rotation.oldest < rotation.active).then(|| (Id::of(subscription), rotation.active))
}

/// The finalizer is written first, so that a resource that is `Ready` always has it.
async fn store<K: WeirResource>(
    writer: ApiWriter,
    mut resource: Arc<K>,
    desired_status: DesiredStatus<K>,
) -> Result<(), ApiError> {
    let DesiredStatus { status, finalizer, content } = desired_status;
    if resource.has_finalizer() != finalizer {
        resource = writer.set_finalizer(&*resource, finalizer).await?;
    }
    let gone = resource.is_deleting() && !finalizer;
    if !gone && resource.status() != Some(&status) {
        writer.set_status(&*resource, &status).await?;
    }
    if let Some(content) = content {
        writer.publish_event(&resource.object_ref(&()), content).await;
    }
    Ok(())
}
