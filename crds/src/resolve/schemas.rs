//! Resolves a Topic's schemas and its Broker's schema registry.

use super::Resources;
use crate::{
    Fault, Id, Reason,
    config::{
        desired::Registration,
        sidecar::{Destination, Login, Registry, Schemas},
    },
    expr::schema::{Part, Schema},
    resources::{BrokerSpec, TopicSchemas},
};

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
        let mut registry = Registry { url: spec.url.clone(), login: None, ca: None };
        let Some(name) = name else { return Ok(registry) };
        let (id, field) = (Id::new(&id.namespace, name), format!("spec.schemaRegistry.{field}"));
        let (data, line) =
            (resources.secret(&id, &field)?, |key| resources.secret_line(&id, key, &field));
        registry.ca = data.contains_key("ca.crt").then(|| line("ca.crt")).transpose()?;
        if registry.ca.is_none() || data.contains_key("username") {
            registry.login =
                Some(Login { username: line("username")?, password: line("password")?.into() });
        }
        Ok(registry)
    };
    let admin = reach(spec.secret_name.as_ref(), "secretName")?;
    let client =
        reach(spec.client_secret_name.as_ref().or(spec.secret_name.as_ref()), "clientSecretName")?;
    Ok(Some(Registries { admin, client }))
}

/// What sidecars check, and what the operator registers.
pub(super) fn resolve(
    declared: Option<&TopicSchemas>,
    destination: &Destination,
    broker: &BrokerSpec,
    registries: Option<&Registries>,
) -> Result<(Option<Schemas>, Vec<Registration>), Fault> {
    let Some(declared) = declared else { return Ok((None, Vec::new())) };
    let mut registrations = Vec::new();
    for part in [Part::Key, Part::Value] {
        let Some(Schema::Avro(schema)) = declared.of(part) else { continue };
        if registries.is_none() && broker.embedded.is_none() {
            let message = format!(
                "Avro needs a registry for its ids; set spec.schemaRegistry on Broker {}",
                destination.broker
            );
            let field = format!("spec.schema.{}.avro", part.name());
            return Err(Fault::new(Reason::Unsupported, field, message));
        }
        let registry = registries.map(|registries| registries.admin.clone());
        registrations.push(Registration { part, schema, registry });
    }
    let registry = registries.filter(|_| !registrations.is_empty()).map(|all| all.client.clone());
    let (key, value) = (declared.of(Part::Key), declared.of(Part::Value));
    Ok((Some(Schemas { of: destination.clone(), key, value, registry }), registrations))
}
