//! Chooses the schema that a Topic's keys or bodies are written with, and knows their subjects.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use weir_crds::{
    config::sidecar::{FramedSchema, Subject},
    expr::schema::{Definition, Format},
};

use super::{
    cache::{Found, SchemaCache},
    writer::Writer,
};
use crate::{broker::schema_store::StoreError, runtime::error::Result};

/// How long it takes to notice that a missing schema has been registered.
const MISSING_TTL: Duration = Duration::from_secs(1);
/// How long it takes to notice a subject's new latest version.
const LATEST_TTL: Duration = Duration::from_secs(10);
const MAX_KNOWN_IDS: usize = 256;

/// The subjects of a Topic's keys, or of its bodies.
pub(super) struct Subjects {
    pub(super) spec: FramedSchema,
    pub(super) cache: Arc<SchemaCache>,
    declared: Mutex<Option<Found>>,
    /// For each subject, its last choice and when that was made.
    choices: Vec<Mutex<Option<(Choice, Instant)>>>,
    /// The ids that were found under the subjects.
    versions: Mutex<HashSet<u32>>,
    /// The ids of the schemas that callers have sent, by their hashes.
    pub(super) sent: Mutex<HashMap<blake3::Hash, u32>>,
}

/// What to write with.
#[derive(Clone)]
pub(super) enum Choice {
    /// The schema that the Topic asks for, and its id.
    Wanted(u32, Arc<Writer>),
    /// That one cannot be used, as after an incompatible change.
    Missing {
        cause: String,
        /// The last schema that was registered in place of a declared one.
        latest: Option<(u32, Arc<Writer>)>,
    },
}

impl Choice {
    pub(super) fn writer(&self) -> Option<(u32, &Arc<Writer>)> {
        match self {
            Self::Wanted(id, writer) | Self::Missing { latest: Some((id, writer)), .. } => {
                Some((*id, writer))
            }
            Self::Missing { latest: None, .. } => None,
        }
    }
}

impl Subjects {
    pub(super) fn new(spec: FramedSchema, cache: Arc<SchemaCache>) -> Self {
        let choices = spec.subjects.iter().map(|_| Mutex::default()).collect();
        let (declared, versions, sent) = Default::default();
        Self { spec, cache, declared, choices, versions, sent }
    }

    /// The language of the declared schema.
    pub(super) fn format(&self) -> Option<Format> {
        self.spec.declared.as_ref().map(|declared| declared.format)
    }

    /// The place among the subjects of the record type `named`. One type needs no name.
    pub(super) fn select(&self, named: Option<&[u8]>) -> Result<usize, String> {
        let records =
            || self.spec.subjects.iter().map(|it| it.record.as_deref().unwrap_or_default());
        let found = records().position(|record| Some(record.as_bytes()) == named);
        found.or((self.choices.len() == 1).then_some(0)).ok_or_else(|| {
            let all = records().collect::<Vec<_>>().join(", ");
            format!("set the message's header {} to one of {all}", super::RECORD_HEADER)
        })
    }

    pub(super) fn record(&self, index: usize) -> Option<&str> {
        self.spec.subjects[index].record.as_deref()
    }

    /// Whether the schemas that the Topic asks for have all been found.
    pub(super) fn is_settled(&self) -> bool {
        self.choices.iter().all(|slot| matches!(*slot.lock(), Some((Choice::Wanted(..), _))))
    }

    /// The schema in the Topic's spec, if it has one. The outer error is transient.
    pub(super) async fn declared(&self) -> Result<Option<Found>> {
        let Some(definition) = &self.spec.declared else { return Ok(None) };
        if let Some(known) = self.declared.lock().clone() {
            return Ok(Some(known));
        }
        let found = match self.cache.compile(definition).await {
            Ok(writer) => Ok(writer),
            Err(StoreError::Unusable(cause)) => Err(cause),
            Err(StoreError::MissingReference(cause)) => return Ok(Some(Err(cause))),
            Err(error) => return Err(error.into()),
        };
        Ok(Some(self.declared.lock().insert(found).clone()))
    }

    /// What to write with under the subject `index`. A schema that was in use stays so while the
    /// registry is unreachable, or has nothing usable.
    pub(super) async fn choose(&self, index: usize) -> Result<Choice> {
        let slot = &self.choices[index];
        let stale = match &mut *slot.lock() {
            Some((choice, since)) if self.is_fresh(choice, since.elapsed()) => {
                return Ok(choice.clone());
            }
            Some((choice, since)) if choice.writer().is_some() => {
                // Other requests use it while this one asks the registry.
                *since = Instant::now();
                Some(choice.clone())
            }
            _ => None,
        };
        let choice = match (self.look_up(&self.spec.subjects[index]).await, stale) {
            (Ok(choice), _) if choice.writer().is_some() => choice,
            (_, Some(stale)) => stale,
            (result, None) => result?,
        };
        *slot.lock() = Some((choice.clone(), Instant::now()));
        Ok(choice)
    }

    /// The schema of the subject `index`, if it has been compiled.
    pub(super) fn loaded(&self, index: usize) -> Option<Arc<Writer>> {
        let chosen = || Some(Arc::clone(self.choices[index].lock().as_ref()?.0.writer()?.1));
        self.declared.lock().clone().and_then(Result::ok).or_else(chosen)
    }

    /// Makes the next [`Subjects::choose`] ask the registry again, if it found nothing.
    pub(super) fn forget_missing(&self, index: usize) {
        self.choices[index].lock().take_if(|(choice, _)| choice.writer().is_none());
    }

    fn is_fresh(&self, choice: &Choice, age: Duration) -> bool {
        let follows_latest = self.spec.declared.is_none() && self.spec.version.is_none();
        match choice {
            Choice::Wanted(..) => !follows_latest || age < LATEST_TTL,
            Choice::Missing { .. } => age < MISSING_TTL,
        }
    }

    async fn look_up(&self, subject: &Subject) -> Result<Choice> {
        let Some(declared) = self.declared().await? else {
            return Ok(match self.version(subject, self.spec.version).await? {
                Ok((id, writer)) => Choice::Wanted(id, writer),
                Err(cause) => Choice::Missing { cause, latest: None },
            });
        };
        let cause = match declared {
            Ok(writer) => match self.cache.store()?.id_of(&subject.name, &writer.definition).await?
            {
                Some(id) => return Ok(Choice::Wanted(id, writer)),
                None => "is not registered".to_owned(),
            },
            Err(cause) => format!("cannot be used ({cause})"),
        };
        Ok(Choice::Missing { cause, latest: self.version(subject, None).await?.ok() })
    }

    async fn version(
        &self,
        subject: &Subject,
        version: Option<i32>,
    ) -> Result<Result<(u32, Arc<Writer>), String>> {
        let Some((id, _)) = self.cache.store()?.version(&subject.name, version).await? else {
            return Ok(Err(format!("is not registered under {}", subject.name)));
        };
        let writer = self.cache.writer(id).await?.and_then(|writer| {
            writer.check_writable(subject.record.as_deref()).map(|()| (id, writer))
        });
        Ok(writer.map_err(|cause| format!("cannot be used ({cause})")))
    }

    /// The id of `schema`, if it is or was the Topic's own.
    pub(super) async fn id_of(&self, schema: &Definition) -> Result<Option<u32>> {
        let names: HashSet<_> = self.spec.subjects.iter().map(|subject| &subject.name).collect();
        for name in names {
            if let Some(id) = self.cache.store()?.id_of(name, schema).await? {
                return Ok(Some(id));
            }
        }
        Ok(None)
    }

    /// Whether the schema `id`, which is `writer`, is or was the Topic's own.
    pub(super) async fn is_version(&self, id: u32, writer: &Writer) -> Result<bool> {
        if self.versions.lock().contains(&id) {
            return Ok(true);
        }
        let found = self.id_of(&writer.definition).await?.is_some();
        let mut known = self.versions.lock();
        if known.len() >= MAX_KNOWN_IDS {
            known.clear();
        }
        known.extend(found.then_some(id));
        Ok(found)
    }
}
