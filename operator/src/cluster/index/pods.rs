//! Watches the pods that ask for a sidecar, and keeps a small summary of each.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::Pod;
use kube::{Resource, ResourceExt as _, api::ObjectMeta, runtime::watcher::Config};
use serde::Deserialize;
use tokio::sync::watch;
use weir_crds::{Id, Labels};

use super::cache::{apply_updates, is_outside};
use crate::cluster::{
    Tasks, names,
    watch::{Update, Watcher},
};

/// The labelled pods that have not finished.
pub(in crate::cluster) type Pods = BTreeMap<Id, PodSummary>;

#[derive(Clone, Debug, PartialEq)]
pub(in crate::cluster) struct PodSummary {
    pub(in crate::cluster) uid: String,
    pub(in crate::cluster) labels: Labels,
    pub(in crate::cluster) has_sidecar: bool,
}

/// A pod without the fields that would only fill memory.
#[derive(Clone, Debug, Deserialize, Resource)]
#[resource(inherit = Pod)]
struct SlimPod {
    metadata: ObjectMeta,
    spec: SlimSpec,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
struct SlimSpec {
    #[serde(default)]
    init_containers: Vec<SlimContainer>,
}

#[derive(Clone, Debug, Deserialize)]
struct SlimContainer {
    name: String,
}

/// Lists the pods of `namespace`, or of all namespaces, and starts a task that keeps `pods`
/// current.
pub(super) async fn follow(
    pods: &watch::Sender<Pods>,
    watcher: &Watcher,
    namespace: Option<&str>,
    tasks: &mut Tasks,
) {
    let selection = Config::default()
        .labels(&format!("{}=true", names::INJECT_LABEL))
        .fields("status.phase!=Succeeded,status.phase!=Failed");
    let updates = watcher.follow(watcher.api(namespace), selection);
    let (pods, scope) = (pods.clone(), namespace.map(str::to_owned));
    apply_updates(updates, tasks, move |update| {
        pods.send_if_modified(|pods| apply(pods, scope.as_deref(), update));
    })
    .await;
}

fn apply(pods: &mut Pods, scope: Option<&str>, update: Update<SlimPod>) -> bool {
    match update {
        Update::Listed(listed) => {
            pods.retain(|id, _| is_outside(scope, &id.namespace));
            pods.extend(listed.iter().map(|pod| (Id::of(pod), summarize(pod))));
            true
        }
        Update::Applied(pod) => {
            let summary = summarize(&pod);
            pods.insert(Id::of(&pod), summary.clone()) != Some(summary)
        }
        Update::Deleted(pod) => pods.remove(&Id::of(&pod)).is_some(),
    }
}

fn summarize(pod: &SlimPod) -> PodSummary {
    PodSummary {
        uid: pod.uid().unwrap_or_default(),
        labels: pod.labels().clone(),
        has_sidecar: pod.spec.init_containers.iter().any(|c| c.name == names::SIDECAR),
    }
}
