//! Topics and their properties. A topic's `ttl` is its Topic's `retention`.

use std::collections::{BTreeMap, BTreeSet};

use axum::{
    Json,
    body::Body,
    response::{IntoResponse, Response},
};
use serde_json::value::RawValue;
use weir_crds::{
    HumanDuration,
    config::sidecar::{Change, Denial, NewTopic},
    resources::Properties,
};

use super::{Call, HandlerResult};
use crate::{
    dialects::topic_directory::listed_name,
    http::body,
    runtime::error::{ErrorKind, Result},
};

const TTL: &str = "ttl";
const GENERATION: &str = "generation";
/// The longest `ttl`, which is also that of a topic which keeps everything.
const MAX_TTL: u64 = i32::MAX.unsigned_abs() as u64;
const MAX_BODY_BYTES: usize = 64 << 10;

impl Call<'_> {
    pub(super) fn list_topics(&self) -> Response {
        let names = self.directory().topics(&self.context.caller).filter_map(|topic| {
            let Some(origin) = &topic.origin else {
                let home = self.declared_in().filter(|home| **home == topic.id.namespace)?;
                return Some(listed_name(topic, home));
            };
            Some(origin.name.strip_prefix(self.namespace)?.strip_prefix('/')?.into())
        });
        Json(names.collect::<BTreeSet<_>>()).into_response()
    }

    pub(super) fn show_topic(&self, name: &str) -> HandlerResult {
        let topic = self.topic(name)?;
        let ttl = topic.retention.map_or(MAX_TTL, |ttl| ttl.get().as_secs().clamp(1, MAX_TTL));
        let origin = topic.origin.as_ref();
        let mut properties = origin.map(|origin| origin.properties.clone()).unwrap_or_default();
        let generation = origin.map_or(1, |origin| origin.generation);
        properties.insert(TTL.to_owned(), ttl.to_string());
        properties.insert(GENERATION.to_owned(), generation.to_string());
        Ok(Json(properties).into_response())
    }

    pub(super) async fn create_topic(&self, name: &str, body: Body) -> HandlerResult {
        let (retention, properties) = self.read_properties(body).await?;
        match self.topic(name) {
            Ok(topic)
                if topic.origin.is_none() || self.directory().endpoint.provisioning().is_err() =>
            {
                return Err(Denial::Exists(format!("the topic {name:?} already exists")).into());
            }
            Err(error) if error.kind != ErrorKind::NotFound => return Err(error.into()),
            // Only the operator knows whether a topic created over REST still exists.
            _ => {}
        }
        let name = self.topic_name(name).dynamic;
        let new = NewTopic { name, is_owned: false, partitions: Some(1), retention, properties };
        self.change(Change::CreateTopic(new)).await
    }

    pub(super) async fn update_topic(&self, name: &str, body: Body) -> HandlerResult {
        let (ttl, properties) = self.read_properties(body).await?;
        let name = self.changeable(name)?;
        let retention = ttl.unwrap_or(self.directory().endpoint.provisioning()?.retention);
        self.change(Change::UpdateTopic { name, retention, properties }).await
    }

    pub(super) async fn delete_topic(&self, name: &str) -> HandlerResult {
        self.change(Change::DeleteTopic { name: self.changeable(name)? }).await
    }

    fn changeable(&self, name: &str) -> Result<String> {
        self.topic(name)?;
        self.directory().changeable(&self.context.caller, &self.topic_name(name))
    }

    async fn change(&self, change: Change) -> HandlerResult {
        self.directory().change(&self.context.caller, change).await?;
        Ok(().into_response())
    }

    /// The `ttl`, and the properties that are not the service's own.
    async fn read_properties(&self, body: Body) -> Result<(Option<HumanDuration>, Properties)> {
        let refuse = |cause: &'static str| ErrorKind::BadInput.because(cause);
        let whole = body::read(&self.head.headers, body).await?;
        let text = Some(whole.bytes.trim_ascii()).filter(|text| !text.is_empty()).unwrap_or(b"{}");
        let mut properties = properties_of(text)
            .ok_or_else(|| refuse("write the properties as a short JSON object of strings"))?;
        let mut number =
            |name| properties.remove(name).map(|text| text.parse::<i32>().unwrap_or(0));
        let (ttl, generation) = (number(TTL), number(GENERATION));
        if ttl.is_some_and(|ttl| ttl <= 0) {
            return Err(refuse("ttl is in whole seconds; give 1 to 2147483647"));
        }
        if generation == Some(0) {
            return Err(refuse("generation is a whole number other than 0; leave it out"));
        }
        Ok((ttl.map(|ttl| HumanDuration::seconds(ttl.unsigned_abs().into())), properties))
    }
}

/// A number or a boolean is taken as its text.
fn properties_of(json: &[u8]) -> Option<Properties> {
    let json = Some(json).filter(|json| json.len() <= MAX_BODY_BYTES)?;
    let given: BTreeMap<String, &RawValue> = serde_json::from_slice(json).ok()?;
    let texts = given.into_iter().map(|(name, value)| match value.get().as_bytes().first()? {
        b'"' => Some((name, serde_json::from_str(value.get()).ok()?)),
        b'{' | b'[' | b'n' => None,
        _ => Some((name, value.get().to_owned())),
    });
    texts.collect()
}
