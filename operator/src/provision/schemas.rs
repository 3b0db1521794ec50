//! Registers the Avro schemas of Topics, whatever their broker.

use futures::{FutureExt, StreamExt};
use serde::{Deserialize, de::IgnoredAny};
use weir_crds::{Fault, Reason, config::desired::Registration, expr::schema};
use weir_dataplane::{
    broker::embedded::{Log, topic_key},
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
        for wanted in &topic.registrations {
            let (owner, subject) = (owner.clone(), wanted.part.subject(&topic.name));
            let check = async move {
                let missing = match (&wanted.registry, log) {
                    (None, Some(log)) => in_log(log, topic_key(broker, &subject), wanted).await,
                    _ => in_registry(subject.clone(), wanted).await,
                };
                (owner, subject, missing)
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

async fn in_registry(subject: String, wanted: &Registration) -> Result<Option<Register>, Failure> {
    #[derive(Deserialize)]
    struct Compatibility {
        is_compatible: bool,
        #[serde(default)]
        messages: Vec<String>,
    }
    let Registration { part, schema, registry } = wanted.clone();
    let failure = move |error: RegistryError| {
        if error.is_rejection() {
            incompatible(part, &error)
        } else {
            Failure::Retry(error.to_string())
        }
    };
    let registry =
        registry.ok_or_else(|| Failure::Retry("the Broker has no schemaRegistry".into()))?;
    let client = Client::new(&registry).map_err(failure)?;
    if client.id_of(&subject, &schema).await.map_err(failure)?.is_some() {
        return Ok(None);
    }
    let path = format!("compatibility/{}/versions/latest?verbose=true", subject_path(&subject));
    let answer: Option<Compatibility> = client.call(&path, Some(&schema)).await.map_err(failure)?;
    if let Some(Compatibility { is_compatible: false, messages }) = answer {
        return Err(incompatible(
            part,
            &messages.first().map_or("the registry gave no reason", String::as_str),
        ));
    }
    let register = move || async move {
        let path = format!("{}/versions", subject_path(&subject));
        client.call::<IgnoredAny>(&path, Some(&schema)).await.map(drop).map_err(failure)
    };
    Ok(Some(Box::new(move || register().boxed())))
}

/// The embedded log applies a registry's default rule: the new schema must read what the previous
/// one wrote.
async fn in_log(
    log: &Log,
    subject: String,
    wanted: &Registration,
) -> Result<Option<Register>, Failure> {
    let retry =
        |error: weir_dataplane::broker::embedded::LogError| Failure::Retry(error.to_string());
    let known = log.schemas(&subject).await.map_err(retry)?;
    if known.iter().any(|(_, text)| *text == wanted.schema) {
        return Ok(None);
    }
    if let Some((_, last)) = known.last() {
        schema::check_reads(&wanted.schema, last)
            .map_err(|cause| incompatible(wanted.part, &cause))?;
    }
    let (log, text) = (log.clone(), wanted.schema.clone());
    Ok(Some(Box::new(move || {
        async move { log.add_schema(&subject, &text).await.map_err(retry) }.boxed()
    })))
}

fn incompatible(part: schema::Part, cause: &dyn std::fmt::Display) -> Failure {
    let message = format!(
        "it is incompatible with the schema before it ({cause}); give new fields a default and \
         keep the types of old ones, or create a new Topic"
    );
    Failure::Stalled(Fault::new(
        Reason::Invalid,
        format!("spec.schema.{}.avro", part.name()),
        message,
    ))
}
