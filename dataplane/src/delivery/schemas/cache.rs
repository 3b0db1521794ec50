//! Looks up and caches Avro schemas and their ids, in a registry or in the embedded log.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use weir_crds::{config::sidecar, expr::schema::Part};

use super::avro;
use crate::{
    broker::embedded::{Log, topic_key},
    runtime::{
        error::{Error, ErrorKind, Result},
        schema_registry::{Client, RegistryError},
    },
};

const MAX_WRITERS: usize = 256;
const MAX_SCHEMA_BYTES: usize = 256 << 10;
/// How long a fallback schema is used before the declared one is looked up again.
const FALLBACK_TTL: Duration = Duration::from_secs(1);

pub(super) struct SchemaCache {
    store: Result<SchemaStore>,
    /// What the subjects' names start with.
    topic: String,
    /// By [`Part`].
    current: [Mutex<Option<WriterId>>; 2],
    writers: Mutex<HashMap<u32, Arc<avro::Codec>>>,
    /// By [`Part`], the ids that were found under the topic's subject.
    versions: [Mutex<HashSet<u32>>; 2],
    /// By [`Part`], the ids of the schemas that callers have sent, by their hashes.
    sent: [Mutex<HashMap<blake3::Hash, u32>>; 2],
}

#[derive(Clone, Copy)]
pub(super) enum WriterId {
    Declared(u32),
    Fallback { id: u32, since: Instant },
}

impl WriterId {
    fn is_fresh(self) -> bool {
        !matches!(self, Self::Fallback { since, .. } if since.elapsed() > FALLBACK_TTL)
    }
}

enum SchemaStore {
    Registry(Client),
    Log(Log),
}

impl From<RegistryError> for Error {
    fn from(error: RegistryError) -> Self {
        ErrorKind::Unavailable.because(error.to_string())
    }
}

impl SchemaCache {
    pub(super) fn new(schemas: &sidecar::Schemas, log: Option<&Log>) -> Self {
        let sidecar::Destination { broker, name, .. } = &schemas.of;
        let (store, topic) = if let Some(registry) = &schemas.registry {
            (Client::new(registry).map(SchemaStore::Registry).map_err(Error::from), name.clone())
        } else {
            let none = || ErrorKind::Unavailable.because("give the Broker a spec.schemaRegistry");
            (log.cloned().map(SchemaStore::Log).ok_or_else(none), topic_key(broker, name))
        };
        let (current, writers, versions, sent) = Default::default();
        Self { store, topic, current, writers, versions, sent }
    }

    /// The id to write with. While `declared` is not registered, as after an incompatible change,
    /// that is the id of the last schema that was.
    pub(super) async fn current(&self, part: Part, declared: &str) -> Result<WriterId> {
        let slot = &self.current[part as usize];
        if let Some(current) = slot.lock().filter(|current| current.is_fresh()) {
            return Ok(current);
        }
        let subject = part.subject(&self.topic);
        let (own, latest) = match self.store.as_ref().map_err(Error::clone)? {
            SchemaStore::Registry(registry) => match registry.id_of(&subject, declared).await? {
                None => (None, registry.latest_id(&subject).await?),
                own => (own, None),
            },
            SchemaStore::Log(log) => {
                let all = log.schemas(&subject).await?;
                let own = all.iter().rfind(|(_, text)| text == declared);
                (own.map(|(id, _)| *id), all.last().map(|(id, _)| *id))
            }
        };
        let fallback = || latest.map(|id| WriterId::Fallback { id, since: Instant::now() });
        let current =
            own.map(WriterId::Declared).or_else(fallback).ok_or_else(|| unregistered(part))?;
        *slot.lock() = Some(current);
        Ok(current)
    }

    /// The id of a caller's schema, if it is or was the topic's own.
    pub(super) async fn look_up(&self, part: Part, text: &str) -> Result<Option<u32>> {
        let (known, hash) = (&self.sent[part as usize], blake3::hash(text.as_bytes()));
        if let Some(id) = known.lock().get(&hash) {
            return Ok(Some(*id));
        }
        let invalid = |cause: String| {
            ErrorKind::BadInput
                .because(format!("the {}'s schema cannot be used: {cause}", part.name()))
        };
        if text.len() > MAX_SCHEMA_BYTES {
            return Err(invalid(format!("it has more than {MAX_SCHEMA_BYTES} bytes; shorten it")));
        }
        let (wanted, subject) =
            (avro::Codec::new(text).map_err(invalid)?, part.subject(&self.topic));
        let found = match self.store.as_ref().map_err(Error::clone)? {
            SchemaStore::Registry(registry) => registry.id_of(&subject, text).await?,
            SchemaStore::Log(log) => {
                let is_it = |own: &str| avro::Codec::new(own).is_ok_and(|own| own.is_same(&wanted));
                log.schemas(&subject).await?.iter().rfind(|(_, own)| is_it(own)).map(|(id, _)| *id)
            }
        };
        let mut known = known.lock();
        if known.len() >= MAX_WRITERS {
            known.clear();
        }
        known.extend(found.map(|id| (hash, id)));
        Ok(found)
    }

    /// Whether the schema `id`, which is `text`, is or was the topic's own.
    pub(super) async fn is_version(&self, part: Part, id: u32, text: &str) -> Result<bool> {
        let known = &self.versions[part as usize];
        if known.lock().contains(&id) {
            return Ok(true);
        }
        let subject = part.subject(&self.topic);
        let found = match self.store.as_ref().map_err(Error::clone)? {
            SchemaStore::Registry(registry) => registry.id_of(&subject, text).await?.is_some(),
            SchemaStore::Log(log) => {
                log.schemas(&subject).await?.iter().any(|(_, own)| own == text)
            }
        };
        known.lock().extend(found.then_some(id));
        Ok(found)
    }

    pub(super) fn is_cached(&self, id: u32) -> bool {
        self.writers.lock().contains_key(&id)
    }

    /// The schema `id`, or why no record can be read with it. The outer error is transient.
    pub(super) async fn writer(&self, id: u32) -> Result<Result<Arc<avro::Codec>, String>> {
        if let Some(known) = self.writers.lock().get(&id) {
            return Ok(Ok(Arc::clone(known)));
        }
        let text = match self.store.as_ref().map_err(Error::clone)? {
            SchemaStore::Registry(registry) => registry.schema(id).await?,
            SchemaStore::Log(log) => log.schema(id).await?,
        };
        let text = text.ok_or_else(|| format!("no schema has the id {id}"));
        Ok(text.and_then(|text| avro::Codec::new(&text)).map(Arc::new).inspect(|codec| {
            let mut writers = self.writers.lock();
            if writers.len() >= MAX_WRITERS {
                writers.clear();
            }
            writers.insert(id, Arc::clone(codec));
        }))
    }
}

pub(super) fn unregistered(part: Part) -> Error {
    ErrorKind::Unavailable.because(format!(
        "the schema of the {} is not registered; retry once the Topic is Ready",
        part.name()
    ))
}
