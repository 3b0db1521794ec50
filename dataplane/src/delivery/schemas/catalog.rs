//! The ids of Avro schemas, from a registry or from the embedded log.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use weir_crds::{schema::Part, sidecar};

use super::avro;
use crate::{
    broker::embedded::{Log, topic_key},
    error::{Error, ErrorKind, Result},
    registry::{Client, RegistryError},
};

const MAX_WRITERS: usize = 256;

pub(super) struct Catalog {
    keeper: Result<Keeper>,
    /// What the subjects' names start with.
    topic: String,
    writers: Mutex<HashMap<u32, Arc<avro::Codec>>>,
}

enum Keeper {
    Registry(Client),
    Log(Log),
}

impl From<RegistryError> for Error {
    fn from(error: RegistryError) -> Self {
        ErrorKind::Unavailable.because(error.to_string())
    }
}

impl Catalog {
    pub(super) fn new(schemas: &sidecar::Schemas, log: Option<&Log>) -> Self {
        let sidecar::Destination { broker, name, .. } = &schemas.of;
        let (keeper, topic) = if let Some(registry) = &schemas.registry {
            (Client::new(registry).map(Keeper::Registry).map_err(Error::from), name.clone())
        } else {
            let none = || ErrorKind::Unavailable.because("give the Broker a spec.schemaRegistry");
            (log.cloned().map(Keeper::Log).ok_or_else(none), topic_key(broker, name))
        };
        Self { keeper, topic, writers: Mutex::default() }
    }

    pub(super) async fn id_of(&self, part: Part, schema: &str) -> Result<u32> {
        let subject = part.subject(&self.topic);
        let id = match self.keeper.as_ref().map_err(Error::clone)? {
            Keeper::Registry(registry) => registry.id_of(&subject, schema).await?,
            Keeper::Log(log) => log
                .schemas(&subject)
                .await?
                .iter()
                .rfind(|(_, text)| text == schema)
                .map(|found| found.0),
        };
        id.ok_or_else(|| {
            ErrorKind::Unavailable.because(format!(
                "the schema of the {} is not registered; retry once the Topic is Ready",
                part.name()
            ))
        })
    }

    /// The schema `id`, or why no record can be read with it. The outer error may pass.
    pub(super) async fn writer(&self, id: u32) -> Result<Result<Arc<avro::Codec>, String>> {
        if let Some(known) = self.writers.lock().get(&id) {
            return Ok(Ok(Arc::clone(known)));
        }
        let text = match self.keeper.as_ref().map_err(Error::clone)? {
            Keeper::Registry(registry) => registry.schema(id).await?,
            Keeper::Log(log) => log.schema(id).await?,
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
