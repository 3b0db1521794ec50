//! The stream that gives a sidecar its configuration, and each change of it.

use std::{convert::Infallible, sync::Arc, time::Duration};

use axum::{
    body::Body,
    extract::{Query, State, rejection::QueryRejection},
    http::{HeaderMap, header},
    response::IntoResponse,
};
use futures::StreamExt as _;
use serde::Deserialize;
use tokio::{sync::watch, time::Instant};
use tokio_util::sync::CancellationToken;
use weir_crds::config::sidecar;
use weir_dataplane::runtime::telemetry::metrics::Share;

use super::auth::{Authenticator, Caller, RequestError};
use crate::cluster::{
    backoff::jittered,
    index::{PodSummary, Pods, View},
};

/// About how long a token is trusted before the sidecar must present one again. This also spreads
/// the sidecars over replicas that started later.
const LIFETIME: Duration = Duration::from_mins(10);

pub(super) struct Streams {
    pub(super) authenticator: Authenticator,
    pub(super) view: View,
    pub(super) stop: CancellationToken,
}

#[derive(Deserialize)]
pub(super) struct Parameters {
    version: u32,
}

pub(super) async fn open(
    State(streams): State<Arc<Streams>>,
    parameters: Result<Query<Parameters>, QueryRejection>,
    headers: HeaderMap,
) -> Result<impl IntoResponse, RequestError> {
    if !parameters.is_ok_and(|parameters| parameters.version >= sidecar::VERSION) {
        return Err(RequestError::NoVersion);
    }
    streams.view.health.check().map_err(RequestError::Unavailable)?;
    let caller = streams.authenticator.identify(&headers).await?;
    tracing::debug!(pod = %caller.pod, "a sidecar connected");

    let (view, pods) = (streams.view.clone(), streams.view.pods.clone());
    let counted = Share::new(crate::cluster::metrics::STREAMS.series([]), 1);
    let config_stream = ConfigStream {
        caller,
        view,
        pods,
        listed: false,
        resolution_version: None,
        sent: None,
        _counted: counted,
    };
    let lines = futures::stream::unfold(config_stream, |mut config_stream| async {
        Some((Ok::<_, Infallible>(config_stream.next_line().await?), config_stream))
    });
    let end = tokio::time::timeout(jittered(LIFETIME), streams.stop.clone().cancelled_owned());
    let headers =
        [(header::CONTENT_TYPE, "application/x-ndjson"), (header::CACHE_CONTROL, "no-store")];
    Ok((headers, Body::from_stream(lines.take_until(end))))
}

/// One sidecar's stream. It queues nothing: a slow reader skips to the newest configuration.
struct ConfigStream {
    caller: Caller,
    view: View,
    pods: watch::Receiver<Pods>,
    /// Whether the pod has appeared in the watch. A new pod may not have yet.
    listed: bool,
    /// The `resolution_version` of the snapshot from which the configuration was last built for
    /// these labels.
    resolution_version: Option<u64>,
    /// A hash of the last configuration sent, so that thousands of streams hold no copies.
    sent: Option<blake3::Hash>,
    _counted: Share,
}

impl ConfigStream {
    /// The next configuration or heartbeat. The stream ends when the pod does, and when this
    /// replica's view has gone stale, so that the sidecar finds another.
    async fn next_line(&mut self) -> Option<Vec<u8>> {
        let heartbeat = Instant::now() + sidecar::HEARTBEAT.get();
        loop {
            self.view.health.check().ok()?;
            self.follow_pod()?;
            if let Some(line) = self.changed_config() {
                return Some(line);
            }
            let caller = &self.caller;
            let known = self.listed.then_some(&caller.labels);
            let pod_changed = |pods: &Pods| find(pods, caller).map(|pod| &pod.labels) != known;
            tokio::select! {
                () = self.view.changed() => {}
                open = async { self.pods.wait_for(pod_changed).await.is_ok() } => open.then_some(())?,
                () = tokio::time::sleep_until(heartbeat) => return Some(vec![b'\n']),
            }
        }
    }

    fn follow_pod(&mut self) -> Option<()> {
        let pods = self.pods.borrow();
        let Some(pod) = find(&pods, &self.caller) else { return (!self.listed).then_some(()) };
        self.listed = true;
        if pod.labels != self.caller.labels {
            (self.caller.labels, self.resolution_version) = (pod.labels.clone(), None);
        }
        Some(())
    }

    /// The line of the pod's configuration, if that differs from the last one sent.
    fn changed_config(&mut self) -> Option<Vec<u8>> {
        let snapshot = self.view.latest();
        if self.resolution_version.replace(snapshot.resolution_version)
            == Some(snapshot.resolution_version)
        {
            return None;
        }
        let workload = self.caller.workload();
        let mut line = serde_json::to_vec(&snapshot.served().sidecar_config(&workload)).ok()?;
        line.push(b'\n');
        let hash = blake3::hash(&line);
        (self.sent.replace(hash) != Some(hash)).then_some(line)
    }
}

fn find<'a>(pods: &'a Pods, caller: &Caller) -> Option<&'a PodSummary> {
    pods.get(&caller.pod).filter(|pod| pod.uid == caller.uid)
}
