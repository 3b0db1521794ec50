//! Reads schemas from where a Broker keeps them: a registry, or the embedded log.

use std::{
    collections::{HashSet, VecDeque},
    time::Duration,
};

use weir_crds::{
    Id,
    config::sidecar::Registry,
    expr::schema::{Compiled, Definition, Import, Reference},
};

use super::embedded::{Log, LogError, topic_key};
use crate::runtime::schema_registry::{Client, RegistryError};

/// How many schemas one may refer to, directly or not, and their total size.
const MAX_IMPORTS: usize = 100;
const MAX_IMPORT_BYTES: usize = 4 << 20;
/// For fetching all of them.
const IMPORTS_TIMEOUT: Duration = Duration::from_secs(20);

/// The schemas of one Broker.
pub enum SchemaStore {
    /// A registry with Confluent's API.
    Registry(Box<Client>),
    /// The embedded log, and the Broker whose subjects are meant.
    Log(Log, Id),
}

/// Why a schema cannot be had.
#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    /// The store did not answer, and a retry may work.
    #[error("{0}")]
    Unavailable(String),
    /// A reference leads nowhere, until somebody registers that version.
    #[error("{0}")]
    MissingReference(String),
    /// The schema does not compile.
    #[error("{0}")]
    Unusable(String),
}

impl From<RegistryError> for StoreError {
    fn from(error: RegistryError) -> Self {
        Self::Unavailable(error.to_string())
    }
}

impl From<LogError> for StoreError {
    fn from(error: LogError) -> Self {
        Self::Unavailable(error.to_string())
    }
}

impl SchemaStore {
    /// `registry` if there is one, and else `log`. It connects only when it is called.
    pub fn new(
        registry: Option<&Registry>,
        log: Option<&Log>,
        broker: &Id,
    ) -> Result<Self, StoreError> {
        match (registry, log) {
            (Some(registry), _) => Ok(Self::Registry(Client::new(registry)?.into())),
            (None, Some(log)) => Ok(Self::Log(log.clone(), broker.clone())),
            (None, None) => {
                Err(StoreError::Unavailable("give the Broker a spec.schemaRegistry".to_owned()))
            }
        }
    }

    /// The id of `schema`, if it is registered under `subject`.
    pub async fn id_of(
        &self,
        subject: &str,
        schema: &Definition,
    ) -> Result<Option<u32>, StoreError> {
        match self {
            Self::Registry(client) => Ok(client.look_up(subject, schema).await?),
            Self::Log(log, broker) => {
                let all = log.definitions(&topic_key(broker, subject)).await?;
                Ok(all.iter().rfind(|(_, known)| known == schema).map(|(id, _)| *id))
            }
        }
    }

    /// The id and the schema of one version of `subject`, or else of its latest.
    pub async fn version(
        &self,
        subject: &str,
        version: Option<i32>,
    ) -> Result<Option<(u32, Definition)>, StoreError> {
        match self {
            Self::Registry(client) => Ok(client.version(subject, version).await?),
            Self::Log(log, broker) => {
                let all = log.definitions(&topic_key(broker, subject)).await?;
                let wanted = (1..).zip(all).filter(|(n, _)| version.is_none_or(|v| v == *n));
                Ok(wanted.last().map(|(_, found)| found))
            }
        }
    }

    pub(crate) async fn by_id(&self, id: u32) -> Result<Option<Definition>, StoreError> {
        match self {
            Self::Registry(client) => Ok(client.schema(id).await?),
            Self::Log(log, _) => Ok(log.definition(id).await?),
        }
    }

    /// Fetches what `schema` refers to, and compiles it off the async threads. Also returns the size
    /// of all those texts.
    pub async fn compile(&self, schema: &Definition) -> Result<(Compiled, usize), StoreError> {
        let slow = |_| {
            let cause = format!("the schema registry took over {IMPORTS_TIMEOUT:?} for references");
            StoreError::Unavailable(cause)
        };
        let imports = tokio::time::timeout(IMPORTS_TIMEOUT, self.imports(schema));
        let (imports, schema) = (imports.await.map_err(slow)??, schema.clone());
        let size = imports.iter().fold(schema.text.len(), |size, import| size + import.text.len());
        let compiled = tokio::task::spawn_blocking(move || schema.compile(&imports)).await;
        let compiled = compiled.map_err(|error| format!("compiling it failed: {error}")).flatten();
        compiled.map(|compiled| (compiled, size)).map_err(StoreError::Unusable)
    }

    /// Each name is fetched once, so a loop of references ends, and the nearest use of a name wins.
    async fn imports(&self, schema: &Definition) -> Result<Vec<Import>, StoreError> {
        let (mut imports, mut names, mut bytes) = (Vec::new(), HashSet::new(), 0);
        let mut waiting = VecDeque::new();
        let mut found = schema.references.clone();
        loop {
            waiting.extend(found.into_iter().filter(|it| names.insert(it.name.clone())));
            if names.len() > MAX_IMPORTS || bytes > MAX_IMPORT_BYTES {
                return Err(StoreError::Unusable(format!(
                    "it refers to more than {MAX_IMPORTS} schemas or {MAX_IMPORT_BYTES} bytes; \
                     simplify it"
                )));
            }
            let Some(Reference { name, subject, version }) = waiting.pop_front() else {
                return Ok(imports);
            };
            let import = match self {
                Self::Registry(client) => client.referenced(&subject, version).await?,
                Self::Log(..) => self.version(&subject, Some(version)).await?.map(|(_, it)| it),
            };
            let Some(import) = import else {
                return Err(StoreError::MissingReference(format!(
                    "it refers to version {version} of the subject {subject}, which is not \
                     registered; register that, or correct the reference"
                )));
            };
            (bytes, found) = (bytes + import.text.len(), import.references);
            imports.push(Import { name, text: import.text });
        }
    }
}
