//! Reports pods that ask for a sidecar but have none. A sidecar cannot be added to an existing pod.

use std::{collections::BTreeSet, time::Duration};

use k8s_openapi::api::core::v1::ObjectReference;
use tokio::{sync::watch, time::Instant};

use super::api_writer::{ApiWriter, EventContent};
use crate::cluster::{index::Pods, names};

/// Events expire after an hour.
const REMINDER: Duration = Duration::from_mins(45);

/// Runs until it is dropped.
pub(super) async fn report(
    mut pods: watch::Receiver<Pods>,
    writer: ApiWriter,
) -> anyhow::Result<()> {
    let mut reported = BTreeSet::new();
    let mut reminders = tokio::time::interval_at(Instant::now() + REMINDER, REMINDER);
    loop {
        let lacking: BTreeSet<_> = (pods.borrow_and_update().iter())
            .filter(|(_, pod)| !pod.has_sidecar)
            .map(|(id, pod)| (id.clone(), pod.uid.clone()))
            .collect();
        for (id, uid) in lacking.difference(&reported) {
            let pod = ObjectReference {
                api_version: Some("v1".to_owned()),
                kind: Some("Pod".to_owned()),
                namespace: Some(id.namespace.clone()),
                name: Some(id.name.clone()),
                uid: Some(uid.clone()),
                ..ObjectReference::default()
            };
            let message = format!(
                "this pod is labelled {} but has no sidecar: it got the label late, or was created \
                 while Weir was not installed; replace the pod",
                names::INJECT_LABEL
            );
            writer.publish_event(&pod, EventContent::warning("SidecarMissing", message)).await;
        }
        reported = lacking;
        tokio::select! {
            result = pods.changed() => result?,
            _ = reminders.tick() => reported.clear(),
        }
    }
}
