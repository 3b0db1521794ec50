//! What the operator has asked of the API server, as the server itself recorded it.

use std::{fs, time::SystemTime};

use serde_json::Value;

/// One request that has been answered, or a watch that has begun.
#[derive(Debug)]
pub struct Request {
    /// Such as `watch` or `patch`.
    pub verb: String,
    /// The path and the query.
    pub uri: String,
    /// The pod that made it.
    pub replica: String,
    /// When it arrived.
    pub began: SystemTime,
    /// When it was answered.
    pub ended: SystemTime,
}

impl Request {
    /// Whether it stores something other than the leader's Lease.
    pub fn is_write(&self) -> bool {
        !matches!(&*self.verb, "get" | "list" | "watch")
            && !self.uri.contains("/leases")
            && !self.uri.contains("/tokenreviews")
    }
}

/// The operator's requests whose path or query holds `part`, in the order of their answers.
pub fn requests(part: &str) -> Vec<Request> {
    let log = fs::read_to_string(super::kube::state().join("audit.log")).unwrap();
    // The last line may be half written.
    let entries = log.lines().filter(|line| line.contains(part)).map(serde_json::from_str::<Value>);
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    let time = |value: &Value| humantime::parse_rfc3339(&text(value)).unwrap();
    let requests = entries.flatten().map(|entry| Request {
        verb: text(&entry["verb"]),
        uri: text(&entry["requestURI"]),
        replica: text(&entry["user"]["extra"]["authentication.kubernetes.io/pod-name"][0]),
        began: time(&entry["requestReceivedTimestamp"]),
        ended: time(&entry["stageTimestamp"]),
    });
    requests.filter(|request| request.uri.contains(part)).collect()
}

/// The operator's writes in `namespace`.
pub fn writes(namespace: &str) -> Vec<Request> {
    requests(&format!("/namespaces/{namespace}/")).into_iter().filter(Request::is_write).collect()
}
