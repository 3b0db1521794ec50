//! Resolves a Topic's schemas and its Broker's schema registry.

use super::Resources;
use crate::{
    Fault, Id, Reason,
    config::{
        desired::Registration,
        sidecar::{Destination, FramedSchema, Login, Registry, Schemas, Subject, TlsIdentity},
    },
    expr::schema::{Format, Part, Schema},
    resources::{BrokerSpec, SchemaSource, SubjectStrategy, TopicSchemas},
};

/// Not JSON, so a sidecar that goes by it answers a produce with "upgrade the sidecar".
const NEEDS_NEWER_SIDECAR: &str = "see framedKey or framedValue";

/// A Broker's registry, as the operator and as sidecars reach it.
pub(super) struct Registries {
    admin: Registry,
    client: Registry,
}

pub(super) fn registries(
    resources: &Resources,
    id: &Id,
    broker: &BrokerSpec,
) -> Result<Option<Registries>, Fault> {
    let Some(spec) = &broker.schema_registry else { return Ok(None) };
    let reach = |name: Option<&String>, field: &str| {
        let secret = name.map(|name| Id::new(&id.namespace, name));
        registry(resources, &spec.url, secret.as_ref(), &format!("spec.schemaRegistry.{field}"))
    };
    let admin = reach(spec.secret_name.as_ref(), "secretName")?;
    let client =
        reach(spec.client_secret_name.as_ref().or(spec.secret_name.as_ref()), "clientSecretName")?;
    Ok(Some(Registries { admin, client }))
}

fn registry(
    resources: &Resources,
    url: &str,
    secret: Option<&Id>,
    field: &str,
) -> Result<Registry, Fault> {
    let mut registry =
        Registry { url: url.to_owned(), login: None, ca: None, token: None, identity: None };
    let Some(id) = secret else { return Ok(registry) };
    let data = resources.secret(id, field)?;
    let line = |key| resources.secret_line(id, key, field);
    let pem = |key| resources.secret_pem(id, key, field);
    registry.ca = data.contains_key("ca.crt").then(|| line("ca.crt")).transpose()?;
    if data.contains_key("tls.key") {
        let (certificate, key) = (pem("tls.crt")?, pem("tls.key")?.into());
        registry.identity = Some(TlsIdentity { certificate, key });
    }
    let has_tls = registry.ca.is_some() || registry.identity.is_some();
    if data.contains_key("token") && !data.contains_key("username") {
        registry.token = Some(line("token")?.into());
    } else if data.contains_key("username") || !has_tls {
        registry.login =
            Some(Login { username: line("username")?, password: line("password")?.into() });
    }
    Ok(registry)
}

/// What sidecars check, and what the operator registers or looks up. `prefix` is what the Topic's
/// names on the Broker must start with.
pub(super) fn resolve(
    declared: Option<&TopicSchemas>,
    destination: &Destination,
    prefix: &str,
    broker: &BrokerSpec,
    registries: Option<&Registries>,
) -> Result<(Option<Schemas>, Vec<Registration>), Fault> {
    let Some(declared) = declared else { return Ok((None, Vec::new())) };
    let mut registrations = Vec::new();
    let mut resolve_part = |part: Part| {
        let Some(source) = declared.of(part) else { return Ok((None, None)) };
        if !source.is_framed() {
            return Ok((source.definition().map(|json| Schema::Json(json.text)), None));
        }
        let framed = framed(source, part, &destination.name);
        let format = framed.declared.as_ref().map(|definition| definition.format);
        let field = format.map_or("registered", Format::field);
        let field = format!("spec.schema.{}.{field}", part.name());
        if registries.is_none() && broker.embedded.is_none() {
            let message = format!(
                "this schema needs a registry for its ids; set spec.schemaRegistry on Broker {}",
                destination.broker
            );
            return Err(Fault::new(Reason::Unsupported, field, message));
        }
        // The operator registers with the Broker's login, which a guest must not turn on others.
        let foreign = framed.subjects.iter().find(|subject| !subject.name.starts_with(prefix));
        if let Some(Subject { name, .. }) = foreign.filter(|_| format.is_some()) {
            let message = format!(
                "the subject {name:?} must start with {prefix:?}, the guestPrefix of Broker {}; use \
                 another subject or subjectStrategy, or `registered`",
                destination.broker
            );
            return Err(Fault::invalid(field, message));
        }
        let schema = framed.declared.as_ref().map(|it| it.text.clone()).unwrap_or_default();
        registrations.extend(framed.subjects.iter().map(|subject| Registration {
            part,
            schema: schema.clone(),
            registry: registries.map(|registries| registries.admin.clone()),
            format,
            references: source.references.clone(),
            subject: subject.clone(),
            version: framed.version,
        }));
        // Sidecars of every release understand this much.
        let is_plain_avro = format == Some(Format::Avro)
            && source.references.is_empty()
            && source.subject.is_none()
            && !source.has_record_subjects();
        Ok(if is_plain_avro {
            (Some(Schema::Avro(schema)), None)
        } else {
            (Some(Schema::Json(NEEDS_NEWER_SIDECAR.to_owned())), Some(framed))
        })
    };
    let ((key, framed_key), (value, framed_value)) =
        (resolve_part(Part::Key)?, resolve_part(Part::Value)?);
    let registry = registries.filter(|_| !registrations.is_empty()).map(|all| all.client.clone());
    let (of, logical_types) = (destination.clone(), declared.logical_types);
    let schemas = Schemas { of, key, value, registry, framed_key, framed_value, logical_types };
    Ok((Some(schemas), registrations))
}

fn framed(source: &SchemaSource, part: Part, topic: &str) -> FramedSchema {
    let declared = source.definition();
    let subject = |record: Option<&String>| {
        let own = || declared.as_ref()?.inspect(&source.record_names).ok()?;
        let name = || record.cloned().or_else(own).unwrap_or_default();
        let name = match source.subject_strategy {
            SubjectStrategy::TopicName => source.subject.clone().unwrap_or(part.subject(topic)),
            SubjectStrategy::RecordName => name(),
            SubjectStrategy::TopicRecordName => format!("{topic}-{}", name()),
        };
        Subject { name, record: record.cloned() }
    };
    let subjects: Vec<_> = match &source.record_names[..] {
        [] => vec![subject(None)],
        records => records.iter().map(Some).map(subject).collect(),
    };
    FramedSchema {
        version: source.registered.as_ref().and_then(|registered| registered.version),
        names_records: source.has_record_subjects() || subjects.len() > 1,
        subjects,
        declared,
    }
}
