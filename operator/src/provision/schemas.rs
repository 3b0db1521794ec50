//! Registers the schemas of Topics, whatever their broker, and checks those that others register.

use futures::{FutureExt, StreamExt};
use serde::{Deserialize, de::IgnoredAny};
use weir_crds::{
    Fault, Reason,
    config::desired::Registration,
    expr::schema::{Compiled, Definition, Format},
};
use weir_dataplane::{
    broker::{
        embedded::{Log, topic_key},
        schema_store::{SchemaStore, StoreError},
    },
    runtime::schema_registry::{Client, RegistryError, subject_path},
};

use super::{Change, Draft, Failure, Verb, plan::Register};

const CALLS_AT_ONCE: usize = 8;

/// Lists the schemas that are not registered yet. One that the registry would refuse stalls its
/// Topic, of which nothing is then changed. `log` is the registry of a Broker that names none.
pub(super) async fn compare<A>(draft: &mut Draft<'_, A>, log: Option<&Log>) {
    let broker = draft.broker_id();
    let mut checks = Vec::new();
    for (owner, topic) in draft.topics() {
        for (index, wanted) in topic.registrations.iter().enumerate() {
            // Several messages of one Protobuf file can share a subject.
            let is_repeat = |earlier: &Registration| {
                wanted.format.is_some()
                    && (earlier.part, &earlier.subject.name) == (wanted.part, &wanted.subject.name)
            };
            let (owner, is_first) =
                (owner.clone(), !topic.registrations[..index].iter().any(is_repeat));
            let check = async move {
                let missing = match SchemaStore::new(wanted.registry.as_ref(), log, broker) {
                    Ok(store) => missing(store, wanted).await,
                    Err(error) => Err(failure(wanted, error)),
                };
                (owner, &wanted.subject.name, missing.map(|it| it.filter(|_| is_first)))
            };
            checks.push(check.boxed());
        }
    }
    let checked: Vec<_> = futures::stream::iter(checks).buffered(CALLS_AT_ONCE).collect().await;
    for (owner, subject, missing) in checked {
        match missing {
            Ok(None) => {}
            Ok(Some(register)) => {
                let summary = format!("register a schema under the subject {subject}");
                let change = Change { owner, verb: Verb::Create, summary, destructive: false };
                draft.registrations.push((change, register));
            }
            Err(failure) => draft.fail(&owner, failure),
        }
    }
}

/// The call that registers `wanted`, if it is Weir's to register and is not there.
async fn missing(store: SchemaStore, wanted: &Registration) -> Result<Option<Register>, Failure> {
    let Some(format) = wanted.format else {
        return check_registered(&store, wanted).await.map(|()| None);
    };
    let (subject, failed) = (&wanted.subject.name, |error| failure(wanted, error));
    let references = wanted.references.clone();
    let schema = Definition { format, text: wanted.schema.clone(), references };
    let is_registered = store.id_of(subject, &schema).await.map_err(failed)?.is_some();
    // A schema without references was checked with its spec.
    if is_registered && schema.references.is_empty() {
        return Ok(None);
    }
    let compiled = compile(&store, &schema, wanted).await?;
    if is_registered {
        return Ok(None);
    }
    let (log, key) = match &store {
        SchemaStore::Log(log, broker) => (log.clone(), topic_key(broker, subject)),
        SchemaStore::Registry(client) => {
            return in_registry(Client::clone(client), schema, wanted.clone()).await.map(Some);
        }
    };
    // The embedded log applies a registry's default rule: the new schema must read what the
    // previous one wrote.
    if let Some((_, last)) = store.version(subject, None).await.map_err(failed)? {
        let (last, _) = store.compile(&last).await.map_err(failed)?;
        compiled.check_reads(&last).map_err(|cause| incompatible(wanted, &cause))?;
    }
    let register = move || async move {
        log.add_definition(&key, &schema).await.map_err(|error| Failure::Retry(error.to_string()))
    };
    Ok(Some(Box::new(move || register().boxed())))
}

async fn check_registered(store: &SchemaStore, wanted: &Registration) -> Result<(), Failure> {
    let subject = &wanted.subject.name;
    let found = store.version(subject, wanted.version).await;
    let Some((_, schema)) = found.map_err(|error| failure(wanted, error))? else {
        let version = wanted.version.map_or("schema".to_owned(), |n| format!("version {n}"));
        return Err(Failure::Retry(format!(
            "{}: the subject {subject} has no {version}; register it, or correct the subject",
            field(wanted)
        )));
    };
    let is_selected =
        |record: &String| schema.format == Format::Protobuf || subject.ends_with(record);
    if !wanted.subject.record.as_ref().is_none_or(is_selected) {
        let remedy = "set a subjectStrategy for recordNames, or remove them";
        return Err(stalled(wanted, format!("the subject {subject} is not Protobuf; {remedy}")));
    }
    compile(store, &schema, wanted).await.map(drop)
}

/// Compiles `schema` as a sidecar will.
async fn compile(
    store: &SchemaStore,
    schema: &Definition,
    wanted: &Registration,
) -> Result<Compiled, Failure> {
    let (compiled, _) = store.compile(schema).await.map_err(|error| failure(wanted, error))?;
    let writable = compiled.check_writable(wanted.subject.record.as_deref());
    writable.map(|()| compiled).map_err(|cause| stalled(wanted, cause))
}

async fn in_registry(
    client: Client,
    schema: Definition,
    wanted: Registration,
) -> Result<Register, Failure> {
    #[derive(Deserialize)]
    struct Compatibility {
        is_compatible: bool,
        #[serde(default)]
        messages: Vec<String>,
    }
    let subject = subject_path(&wanted.subject.name);
    let path = format!("compatibility/{subject}/versions/latest?verbose=true");
    let answer = client.request(&path, Some(&schema)).await;
    if let Some(Compatibility { is_compatible: false, messages }) =
        answer.map_err(|error| refusal(&wanted, &error))?
    {
        let cause = messages.first().map_or("the registry gave no reason", String::as_str);
        return Err(incompatible(&wanted, cause));
    }
    let register = move || async move {
        let answer =
            client.request::<IgnoredAny>(&format!("{subject}/versions"), Some(&schema)).await;
        answer.map(drop).map_err(|error| refusal(&wanted, &error))
    };
    Ok(Box::new(move || register().boxed()))
}

fn refusal(wanted: &Registration, error: &RegistryError) -> Failure {
    if error.is_conflict() {
        incompatible(wanted, &error.to_string())
    } else if error.is_rejection() {
        stalled(wanted, format!("{error}; change the schema to one that this registry accepts"))
    } else {
        Failure::Retry(error.to_string())
    }
}

fn failure(wanted: &Registration, error: StoreError) -> Failure {
    match error {
        StoreError::Unavailable(cause) => Failure::Retry(cause),
        StoreError::MissingReference(cause) => {
            Failure::Retry(format!("{}: {cause}", field(wanted)))
        }
        StoreError::Unusable(cause) => stalled(wanted, cause),
    }
}

fn incompatible(wanted: &Registration, cause: &str) -> Failure {
    let message = format!(
        "it is incompatible with the schema before it ({cause}); give new fields a default and \
         keep the types of old ones, or create a new Topic"
    );
    stalled(wanted, message)
}

fn stalled(wanted: &Registration, message: String) -> Failure {
    Failure::Stalled(Fault::new(Reason::Invalid, field(wanted), message))
}

fn field(wanted: &Registration) -> String {
    let source = wanted.format.map_or("registered", Format::field);
    format!("spec.schema.{}.{source}", wanted.part.name())
}
