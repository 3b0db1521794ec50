//! The native API's list of the topics that a caller may use.

use std::{collections::BTreeMap, sync::Arc};

use axum::{Json, extract::State, response::Response};
use serde::Serialize;
use weir_crds::{
    Id,
    resources::{Access, Qos},
};

use super::ignored::{Ignored, Operation};
use crate::delivery::Caller;

#[derive(Serialize)]
struct List {
    topics: Vec<Entry>,
}

#[derive(Serialize)]
struct Entry {
    /// The name as it appears in a path.
    name: String,
    subscription: String,
    access: Vec<Access>,
    #[serde(skip_serializing_if = "Option::is_none")]
    qos: Option<Qos>,
}

pub(super) async fn list(State(own): State<Arc<Caller>>, head: http::request::Parts) -> Response {
    let caller = super::acting(&head.extensions, &own);
    let mut topics = Vec::new();
    for (id, client) in caller.clients() {
        let mut own: BTreeMap<&Id, (Vec<Access>, Option<Qos>)> = BTreeMap::new();
        for producer in &client.producers {
            own.entry(&producer.topic).or_default().0.push(Access::Produce);
        }
        for consumer in &client.consumers {
            let (access, qos) = own.entry(&consumer.topic).or_default();
            access.push(Access::Consume);
            *qos = Some(consumer.qos());
        }
        topics.extend(own.into_iter().map(|(topic, (access, qos))| Entry {
            name: topic.seen_from(&id.namespace),
            subscription: id.to_string(),
            access,
            qos,
        }));
    }
    Ignored::unknown(&head, Operation::Other).report(Json(List { topics }))
}
