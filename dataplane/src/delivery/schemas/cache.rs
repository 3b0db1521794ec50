//! Fetches, compiles and caches the schemas that records were written with.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use weir_crds::{config::sidecar, expr::schema::Definition};

use super::writer::Writer;
use crate::{
    broker::{
        embedded::Log,
        schema_store::{SchemaStore, StoreError},
    },
    runtime::error::{Error, ErrorKind, Result},
};

const MAX_WRITERS: usize = 256;
/// For their texts together.
const MAX_BYTES: usize = 8 << 20;

/// A schema, or why nothing can be read or written with it.
pub(super) type Found = Result<Arc<Writer>, String>;

pub(super) struct SchemaCache {
    store: Result<SchemaStore, StoreError>,
    writers: Mutex<Writers>,
}

#[derive(Default)]
struct Writers {
    by_id: HashMap<u32, Found>,
    bytes: usize,
}

impl From<StoreError> for Error {
    fn from(error: StoreError) -> Self {
        ErrorKind::Unavailable.because(error.to_string())
    }
}

impl SchemaCache {
    pub(super) fn new(schemas: &sidecar::Schemas, log: Option<&Log>) -> Self {
        let store = SchemaStore::new(schemas.registry.as_ref(), log, &schemas.of.broker);
        Self { store, writers: Mutex::default() }
    }

    pub(super) fn store(&self) -> Result<&SchemaStore, StoreError> {
        self.store.as_ref().map_err(StoreError::clone)
    }

    pub(super) fn is_cached(&self, id: u32) -> bool {
        self.writers.lock().by_id.contains_key(&id)
    }

    /// The schema `id`. The outer error is transient. It does not wait if the schema is cached.
    pub(super) async fn writer(&self, id: u32) -> Result<Found> {
        if let Some(known) = self.writers.lock().by_id.get(&id) {
            return Ok(known.clone());
        }
        let Some(definition) = self.store()?.by_id(id).await? else {
            return Ok(Err(format!("no schema has the id {id}")));
        };
        let unusable = |cause| format!("the schema {id} cannot be used: {cause}");
        let found = match self.compile(&definition).await {
            Ok(writer) => Ok(writer),
            Err(StoreError::Unusable(cause)) => Err(unusable(cause)),
            Err(StoreError::MissingReference(cause)) => return Ok(Err(unusable(cause))),
            Err(error) => return Err(error.into()),
        };
        let mut writers = self.writers.lock();
        if writers.by_id.len() >= MAX_WRITERS || writers.bytes > MAX_BYTES {
            *writers = Writers::default();
        }
        writers.bytes += found.as_ref().map_or(0, |writer| writer.size);
        writers.by_id.insert(id, found.clone());
        Ok(found)
    }

    pub(super) async fn compile(&self, definition: &Definition) -> Result<Arc<Writer>, StoreError> {
        let (compiled, size) = self.store()?.compile(definition).await?;
        Writer::new(definition.clone(), compiled, size).map(Arc::new).map_err(StoreError::Unusable)
    }
}
