//! The form in which Gravitee's entrypoints return a message.

use std::{borrow::Cow, collections::BTreeMap, sync::Arc};

use serde_json::{Map, Value};

use super::failure::Failure;
use crate::runtime::message::{Message, Place, Record, Via};

/// A message, or an error in the form of a message.
pub(super) struct Item {
    /// Where to resume after it, at the levels of QoS that can.
    pub(super) id: Option<String>,
    /// Its topic's name on the broker.
    pub(super) topic: Arc<str>,
    pub(super) record: Arc<Record>,
}

/// An [`Item`] as text, with the parts that the entrypoint's settings ask for.
#[derive(serde::Serialize)]
pub(super) struct Shown<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) id: Option<&'a str>,
    pub(super) content: Cow<'a, str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) headers: Option<BTreeMap<&'a str, Vec<Cow<'a, str>>>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) metadata: Option<Map<String, Value>>,
}

/// Which parts of a message are shown beside its content.
#[derive(Clone, Copy)]
pub(super) struct Parts {
    pub(super) headers: bool,
    pub(super) metadata: bool,
}

fn text(bytes: Option<&bytes::Bytes>) -> Cow<'_, str> {
    bytes.map(|bytes| String::from_utf8_lossy(bytes)).unwrap_or_default()
}

impl Item {
    pub(super) fn show(&self, parts: Parts) -> Shown<'_> {
        let Message { headers, body, .. } = &self.record.message;
        let by_name = || {
            let mut by_name = BTreeMap::<_, Vec<_>>::new();
            for header in headers {
                by_name.entry(&*header.name).or_default().push(text(header.value.as_ref()));
            }
            by_name
        };
        Shown {
            id: self.id.as_deref(),
            content: text(body.as_ref()),
            headers: parts.headers.then(by_name),
            metadata: parts.metadata.then(|| self.metadata()),
        }
    }

    fn metadata(&self) -> Map<String, Value> {
        let mut fields: Vec<(_, Value)> = vec![("topic", (*self.topic).into())];
        match &self.record.place {
            Place::Log { partition, offset } => {
                fields.extend([("partition", (*partition).into()), ("offset", (*offset).into())]);
            }
            Place::Queue { via: Via::RoutingKey(key), .. } => {
                fields.push(("routingKey", key.as_str().into()));
            }
            Place::Queue { via: Via::BrokerTopic(whole), .. } => {
                fields = vec![("topic", whole.as_str().into())];
            }
        }
        let key = self.record.message.key.as_ref();
        fields.extend(key.map(|key| ("key", text(Some(key)).into())));
        fields.into_iter().map(|(name, value)| (name.to_owned(), value)).collect()
    }
}

impl<'a> Shown<'a> {
    pub(super) fn of_failure(failure: &'a Failure) -> Self {
        let metadata = Map::from_iter([("key".to_owned(), failure.key.into())]);
        Self {
            id: None,
            content: failure.message().into(),
            headers: None,
            metadata: Some(metadata),
        }
    }

    /// Each header, with its values joined by `separator`.
    pub(super) fn header_texts(&self, separator: &str) -> Option<Vec<(&str, String)>> {
        let headers = self.headers.as_ref()?.iter();
        Some(headers.map(|(name, values)| (*name, values.join(separator))).collect())
    }

    pub(super) fn metadata_texts(&self) -> Option<Vec<(&str, String)>> {
        let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        Some(self.metadata.as_ref()?.iter().map(|(name, value)| (&**name, text(value))).collect())
    }
}
