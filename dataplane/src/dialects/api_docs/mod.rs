//! Generates the OpenAPI 3.1 and AsyncAPI 3.0 documents for one caller.

mod asyncapi;
mod bodies;
mod openapi;

use std::{collections::BTreeMap, time::Duration};

use axum::{
    Json,
    response::{IntoResponse, Response},
};
use http::header::CACHE_CONTROL;
use serde_json::{Value, json};
use weir_crds::{Id, resources::Route};

use crate::delivery::Caller;

const SCHEMA_WAIT: Duration = Duration::from_secs(10);

/// One of the two documents.
#[derive(Clone, Copy)]
pub(crate) enum Document {
    OpenApi,
    AsyncApi,
}

/// What one caller can reach on one port.
pub(crate) struct VisibleApi<'a> {
    /// The caller of the native API, if that is served to it.
    pub(crate) native: Option<&'a Caller>,
    pub(crate) routes: Vec<OwnRoute<'a>>,
    /// Whether it must authenticate.
    pub(crate) needs_credentials: bool,
}

/// A route of an ApiEndpoint.
pub(crate) struct OwnRoute<'a> {
    pub(crate) route: &'a Route,
    /// The endpoint's namespace.
    pub(crate) home: &'a str,
    pub(crate) caller: &'a Caller,
    /// Whether its responses have the native API's format.
    pub(crate) is_native: bool,
}

impl Document {
    pub(crate) fn at(path: &str) -> Option<Self> {
        match path {
            "/v1/openapi.json" => Some(Self::OpenApi),
            "/v1/asyncapi.json" => Some(Self::AsyncApi),
            _ => None,
        }
    }

    pub(crate) async fn respond(self, visible: &VisibleApi<'_>) -> Response {
        // A schema that the registry does not give in time is described as any JSON.
        let _ = tokio::time::timeout(SCHEMA_WAIT, load_schemas(visible)).await;
        let document = match self {
            Self::OpenApi => openapi::document(visible),
            Self::AsyncApi => asyncapi::document(visible),
        };
        ([(CACHE_CONTROL, "private, no-cache")], Json(document)).into_response()
    }
}

async fn load_schemas(visible: &VisibleApi<'_>) {
    let mut schemas = Vec::new();
    for caller in visible.routes.iter().map(|route| route.caller).chain(visible.native) {
        for client in caller.clients().values() {
            schemas.extend(client.producers.iter().filter_map(|one| one.value_schema()));
            schemas.extend(client.consumers.iter().filter_map(|one| one.value_schema()));
        }
    }
    for schema in schemas {
        schema.load().await;
    }
}

fn info() -> Value {
    json!({"title": "Weir", "version": env!("CARGO_PKG_VERSION")})
}

/// A caller's access to one topic.
#[derive(Default)]
struct TopicAccess {
    produces: bool,
    consumes: bool,
    /// The JSON Schema of its bodies over HTTP, if it has one.
    body: Option<Value>,
}

/// The topics of `caller`, each with the name that it has in a path.
fn topic_access(caller: &Caller) -> BTreeMap<Id, (String, TopicAccess)> {
    let mut all: BTreeMap<Id, (String, TopicAccess)> = BTreeMap::new();
    let homes: std::collections::BTreeSet<_> =
        caller.clients().keys().map(|id| &id.namespace).collect();
    // A short name may mean several topics to a caller that acts in several namespaces.
    let home = homes.first().filter(|_| homes.len() == 1).map_or("", |home| home.as_str());
    for client in caller.clients().values() {
        let produced = client.producers.iter().map(|one| (&one.topic, one.value_schema(), true));
        let polled = client.consumers.iter().filter(|one| !one.is_pushed());
        for (topic, schema, is_produced) in
            produced.chain(polled.map(|one| (&one.topic, one.value_schema(), false)))
        {
            let (_, entry) = all
                .entry(topic.clone())
                .or_insert_with(|| (topic.seen_from(home), TopicAccess::default()));
            *if is_produced { &mut entry.produces } else { &mut entry.consumes } = true;
            entry.body = schema.as_ref().map(bodies::json_schema);
        }
    }
    all
}

impl OwnRoute<'_> {
    /// What the caller may do with the topic that `template` names. A computed one may be any.
    fn access_of(&self, template: &str) -> TopicAccess {
        if template.contains('{') {
            return TopicAccess { produces: true, consumes: true, body: None };
        }
        topic_access(self.caller)
            .remove(&Id::parse(template, self.home))
            .map(|(_, used)| used)
            .unwrap_or_default()
    }
}

/// The named schemas of a document.
#[derive(Default)]
struct Components(serde_json::Map<String, Value>);

impl Components {
    /// Adds a standalone schema, and returns a reference to it.
    fn add(&mut self, name: &str, mut schema: Value) -> Value {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || ".-".contains(c);
        let mut name: String =
            name.trim_matches('/').chars().map(|c| if is_plain(c) { c } else { '_' }).collect();
        while self.0.contains_key(&name) {
            name.push('_');
        }
        let place = format!("#/components/schemas/{name}");
        bodies::relocate(&mut schema, &place);
        self.0.insert(name, schema);
        json!({"$ref": place})
    }
}
