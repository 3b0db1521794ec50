//! Reconciles the Service of each exposed ApiEndpoint, and the Deployment of each gateway.
//!
//! An endpoint is reconciled when its [`ExposureSpec`] changes, with backoff until it is ready, and then
//! periodically. An object with another owner is never touched.

mod objects;

use std::{collections::BTreeMap, time::Duration};

use futures::{FutureExt as _, StreamExt as _};
use kube::{
    Api, Client, ResourceExt as _,
    api::{ApiResource, DeleteParams, DynamicObject, Patch, PatchParams, Preconditions},
};
use serde_json::{Value, json};
use tokio::{sync::watch, time::Instant};
use weir_crds::{Id, Kind, Reason};

pub(super) use self::objects::ExposureSpec;
use super::{api_writer::CONCURRENT_WRITES, readiness::Readiness};
use crate::cluster::{
    api::{ApiError, call},
    backoff::{Backoff, jittered},
    index::{Snapshot, View},
    kinds::WeirResource as _,
    names,
};

/// About how often a ready endpoint is reconciled. Each time costs three reads.
const INTERVAL: Duration = Duration::from_secs(20);
/// The longest wait before an endpoint that is not ready is reconciled again.
const LONGEST_WAIT: Duration = Duration::from_secs(5);

/// The last result for each endpoint. It is valid only while the endpoint's [`ExposureSpec`] is
/// unchanged.
pub(super) type Exposures = BTreeMap<Id, (ExposureSpec, Readiness)>;

pub(super) struct ExposureReconciler {
    pub(super) client: Client,
    /// The spec of a gateway's pod.
    pub(super) pod: Value,
}

/// When to reconcile an unchanged endpoint again.
struct NextReconcile {
    exposure_spec: ExposureSpec,
    at: Option<Instant>,
    backoff: Backoff,
}

impl ExposureReconciler {
    /// Runs until it is dropped.
    pub(super) async fn run(
        self,
        mut view: View,
        exposures: watch::Sender<Exposures>,
    ) -> anyhow::Result<()> {
        let mut schedule: BTreeMap<Id, NextReconcile> = BTreeMap::new();
        loop {
            let (exposure_specs, now) = (exposure_specs(&view.latest()), Instant::now());
            schedule.retain(|id, next| exposure_specs.get(id) == Some(&next.exposure_spec));
            exposures.send_if_modified(|all| {
                all.extract_if(.., |id, _| !schedule.contains_key(id)).count() > 0
            });
            for (id, exposure_spec) in exposure_specs {
                schedule.entry(id).or_insert_with(|| NextReconcile {
                    exposure_spec,
                    at: Some(now),
                    backoff: Backoff::default(),
                });
            }

            let due = schedule.values_mut().filter(|next| next.at.is_some_and(|at| at <= now));
            let looks: Vec<_> = due.map(|next| self.reconcile(next, &exposures).boxed()).collect();
            futures::stream::iter(looks).buffer_unordered(CONCURRENT_WRITES).count().await;

            let wake = schedule.values().filter_map(|next| next.at).min();
            let _ = tokio::time::timeout_at(wake.unwrap_or(now + INTERVAL), view.changed()).await;
        }
    }

    async fn reconcile(&self, next: &mut NextReconcile, exposures: &watch::Sender<Exposures>) {
        let readiness =
            self.converge(&next.exposure_spec).await.unwrap_or_else(|not_ready| not_ready);
        let wait = if readiness.is_ready() {
            next.backoff = Backoff::default();
            next.exposure_spec.url().map(|_| jittered(INTERVAL))
        } else {
            Some(next.backoff.next_wait().min(LONGEST_WAIT))
        };
        next.at = wait.map(|wait| Instant::now() + wait);
        let observation = (next.exposure_spec.clone(), readiness);
        exposures.send_if_modified(|all| {
            all.insert(next.exposure_spec.id.clone(), observation.clone()) != Some(observation)
        });
    }

    async fn converge(&self, exposure_spec: &ExposureSpec) -> Result<Readiness, Readiness> {
        let mut readiness = Readiness::ready("its Service selects the pods that serve it");
        for (kind, wanted) in exposure_spec.objects(&self.pod) {
            let stored = self.apply_object(exposure_spec, &kind, wanted).await?;
            if let Some(deployment) = stored.filter(|_| kind.kind == "Deployment") {
                readiness = availability(&deployment);
            }
        }
        Ok(readiness)
    }

    /// Creates, updates or deletes one object to match `wanted`, and returns it as stored.
    async fn apply_object(
        &self,
        exposure_spec: &ExposureSpec,
        kind: &ApiResource,
        wanted: Option<Value>,
    ) -> Result<Option<Value>, Readiness> {
        let api: Api<DynamicObject> =
            Api::namespaced_with(self.client.clone(), &exposure_spec.id.namespace, kind);
        let (name, noun) = (exposure_spec.name(), &kind.kind);
        let failed = |error: ApiError| {
            Readiness::waiting(
                "ApiCallFailed",
                format!("cannot reconcile the {noun} {name}: {error}"),
            )
        };
        let stored = call(api.get_opt(&name)).await.map_err(failed)?;
        let is_ours = |object: &DynamicObject| {
            object.owner_references().iter().any(|owner| owner.uid == exposure_spec.uid)
        };
        match (stored, wanted) {
            (Some(stored), None) if is_ours(&stored) => {
                let same = Preconditions { uid: stored.uid(), resource_version: None };
                call(api.delete(&name, &DeleteParams::background().preconditions(same)))
                    .await
                    .map_err(failed)?;
                Ok(None)
            }
            (_, None) => Ok(None),
            (Some(stored), Some(_)) if !is_ours(&stored) => {
                let message = format!(
                    "a {noun} called {name} is not this endpoint's; delete it, or rename the endpoint"
                );
                Err(Readiness::waiting("NameTaken", message))
            }
            (stored, Some(wanted)) => {
                let stored = json!(stored);
                if objects::holds(&stored, &wanted) {
                    return Ok(Some(stored));
                }
                let (params, patch) =
                    (PatchParams::apply(names::OPERATOR).force(), Patch::Apply(wanted));
                Ok(Some(json!(call(api.patch(&name, &params, &patch)).await.map_err(failed)?)))
            }
        }
    }
}

/// The endpoints that are in effect, and that Weir may act on.
fn exposure_specs(snapshot: &Snapshot) -> BTreeMap<Id, ExposureSpec> {
    let active = snapshot.resources.endpoints.iter().filter(|(id, endpoint)| {
        let mut faults = snapshot.resolution.faults_of(Kind::ApiEndpoint, id).iter();
        let is_refused =
            faults.any(|fault| matches!(fault.reason, Reason::Invalid | Reason::Unsupported));
        !is_refused && !endpoint.is_paused() && !endpoint.is_deleting()
    });
    active.map(|(id, endpoint)| (id.clone(), ExposureSpec::of(endpoint))).collect()
}

fn availability(deployment: &Value) -> Readiness {
    let number = |pointer| deployment.pointer(pointer).and_then(Value::as_i64).unwrap_or_default();
    let is_observed = number("/status/observedGeneration") >= number("/metadata/generation");
    if is_observed && number("/status/availableReplicas") >= number("/spec/replicas") {
        return Readiness::ready("its gateway is available");
    }
    let name = deployment["metadata"]["name"].as_str().unwrap_or_default();
    Readiness::waiting(
        "GatewayUnavailable",
        format!("not all pods of the Deployment {name} are available; check their status"),
    )
}
