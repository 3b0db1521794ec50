//! Reconciles the Service of each exposed ApiEndpoint, and the Deployment of each gateway.
//!
//! An endpoint is reconciled when its [`Shape`] changes, with backoff until it is ready, and then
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

pub(super) use self::objects::Shape;
use super::{api_writer::CONCURRENT_WRITES, readiness::Verdict};
use crate::cluster::{
    api::{ApiError, call},
    backoff::{Backoff, jittered},
    index::{Snapshot, View},
    kinds::Declared as _,
    names,
};

/// About how often a ready endpoint is reconciled. Each time costs three reads.
const INTERVAL: Duration = Duration::from_secs(20);
/// The longest wait before an endpoint that is not ready is reconciled again.
const LONGEST_WAIT: Duration = Duration::from_secs(5);

/// The last result for each endpoint. It is valid only while the endpoint's shape is unchanged.
pub(super) type Sightings = BTreeMap<Id, (Shape, Verdict)>;

pub(super) struct Keeper {
    pub(super) client: Client,
    /// The spec of a gateway's pod.
    pub(super) pod: Value,
}

/// When to reconcile an unchanged endpoint again.
struct Turn {
    shape: Shape,
    at: Option<Instant>,
    backoff: Backoff,
}

impl Keeper {
    /// Runs until it is dropped.
    pub(super) async fn run(
        self,
        mut view: View,
        sightings: watch::Sender<Sightings>,
    ) -> anyhow::Result<()> {
        let mut turns: BTreeMap<Id, Turn> = BTreeMap::new();
        loop {
            let (shapes, now) = (shapes(&view.latest()), Instant::now());
            turns.retain(|id, turn| shapes.get(id) == Some(&turn.shape));
            sightings.send_if_modified(|all| {
                all.extract_if(.., |id, _| !turns.contains_key(id)).count() > 0
            });
            for (id, shape) in shapes {
                turns.entry(id).or_insert_with(|| Turn {
                    shape,
                    at: Some(now),
                    backoff: Backoff::default(),
                });
            }

            let due = turns.values_mut().filter(|turn| turn.at.is_some_and(|at| at <= now));
            let looks: Vec<_> = due.map(|turn| self.look(turn, &sightings).boxed()).collect();
            futures::stream::iter(looks).buffer_unordered(CONCURRENT_WRITES).count().await;

            let wake = turns.values().filter_map(|turn| turn.at).min();
            let _ = tokio::time::timeout_at(wake.unwrap_or(now + INTERVAL), view.changed()).await;
        }
    }

    async fn look(&self, turn: &mut Turn, sightings: &watch::Sender<Sightings>) {
        let verdict = self.converge(&turn.shape).await.unwrap_or_else(|trouble| trouble);
        let wait = if verdict.is_ready() {
            turn.backoff = Backoff::default();
            turn.shape.url().map(|_| jittered(INTERVAL))
        } else {
            Some(turn.backoff.next_wait().min(LONGEST_WAIT))
        };
        turn.at = wait.map(|wait| Instant::now() + wait);
        let sighting = (turn.shape.clone(), verdict);
        sightings.send_if_modified(|all| {
            all.insert(turn.shape.id.clone(), sighting.clone()) != Some(sighting)
        });
    }

    async fn converge(&self, shape: &Shape) -> Result<Verdict, Verdict> {
        let mut verdict = Verdict::ready("its Service selects the pods that serve it");
        for (kind, wanted) in shape.objects(&self.pod) {
            let stored = self.keep(shape, &kind, wanted).await?;
            if let Some(deployment) = stored.filter(|_| kind.kind == "Deployment") {
                verdict = availability(&deployment);
            }
        }
        Ok(verdict)
    }

    /// Creates, updates or deletes one object to match `wanted`, and returns it as stored.
    async fn keep(
        &self,
        shape: &Shape,
        kind: &ApiResource,
        wanted: Option<Value>,
    ) -> Result<Option<Value>, Verdict> {
        let api: Api<DynamicObject> =
            Api::namespaced_with(self.client.clone(), &shape.id.namespace, kind);
        let (name, noun) = (shape.name(), &kind.kind);
        let failed = |error: ApiError| {
            Verdict::waiting("ApiCallFailed", format!("cannot keep the {noun} {name}: {error}"))
        };
        let stored = call(api.get_opt(&name)).await.map_err(failed)?;
        let is_ours = |object: &DynamicObject| {
            object.owner_references().iter().any(|owner| owner.uid == shape.uid)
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
                Err(Verdict::waiting("NameTaken", message))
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
fn shapes(snapshot: &Snapshot) -> BTreeMap<Id, Shape> {
    let active = snapshot.resources.endpoints.iter().filter(|(id, endpoint)| {
        let mut faults = snapshot.resolution.faults_of(Kind::ApiEndpoint, id).iter();
        let is_refused =
            faults.any(|fault| matches!(fault.reason, Reason::Invalid | Reason::Unsupported));
        !is_refused && !endpoint.is_paused() && !endpoint.is_deleting()
    });
    active.map(|(id, endpoint)| (id.clone(), Shape::of(endpoint))).collect()
}

fn availability(deployment: &Value) -> Verdict {
    let number = |pointer| deployment.pointer(pointer).and_then(Value::as_i64).unwrap_or_default();
    let is_observed = number("/status/observedGeneration") >= number("/metadata/generation");
    if is_observed && number("/status/availableReplicas") >= number("/spec/replicas") {
        return Verdict::ready("its gateway is available");
    }
    let name = deployment["metadata"]["name"].as_str().unwrap_or_default();
    Verdict::waiting(
        "GatewayUnavailable",
        format!("not all pods of the Deployment {name} are available; see them"),
    )
}
