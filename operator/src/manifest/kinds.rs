//! The kinds that Weir reads from manifests, and their schemas.

use std::collections::BTreeMap;

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use kube::CustomResourceExt;
use serde_json::{Value, json};
use weir_crds::{
    Fault, Reason, did_you_mean,
    resources::{ApiEndpoint, Broker, Subscription, Topic},
};

use super::{schema::Schema, yaml::Node};

const API_VERSION: &str = "weir.dev/v1";
pub(super) const SECRET: &str = "Secret";
pub(super) const NAMESPACE: &str = "Namespace";

type MakeSchema = fn() -> Value;

const KINDS: [(&str, MakeSchema); 6] = [
    ("ApiEndpoint", || root_schema(&ApiEndpoint::crd())),
    ("Broker", || root_schema(&Broker::crd())),
    ("Subscription", || root_schema(&Subscription::crd())),
    ("Topic", || root_schema(&Topic::crd())),
    (NAMESPACE, || json!({"properties": {"spec": null}})),
    (SECRET, || {
        let strings = json!({"type": "object", "additionalProperties": {"type": "string"}});
        json!({"properties": {"data": strings, "stringData": strings, "type": null, "immutable": null}})
    }),
];

/// The schemas of the kinds seen so far. Building one takes longer than checking a typical folder.
#[derive(Default)]
pub(super) struct Kinds(BTreeMap<&'static str, Schema>);

impl Kinds {
    /// The kind of `document` and its schema, or `None` if Weir does not read that kind.
    pub(super) fn of<'a>(
        &mut self,
        document: &'a Node,
    ) -> Result<Option<(&'a str, &mut Schema)>, Fault> {
        let refuse = |field, message| Err(Fault::new(Reason::Invalid, field, message));
        let (version, kind) = match (document.text("apiVersion"), document.text("kind")) {
            (Some(version), Some(kind)) => (version, kind),
            (None, _) => {
                return refuse(
                    "apiVersion",
                    format!("this field is required; Weir's is {API_VERSION}"),
                );
            }
            (_, None) => return refuse("kind", "this field is required".to_owned()),
        };
        let is_core = |kind: &str| [SECRET, NAMESPACE].contains(&kind);
        let own: Vec<_> =
            KINDS.into_iter().map(|(kind, _)| kind).filter(|kind| !is_core(kind)).collect();
        let hint = did_you_mean(version, [API_VERSION]);
        match version {
            // An encrypted Secret is unusable until its tool has decrypted it.
            "v1" if is_core(kind) && document.get("sops").is_none() => {}
            API_VERSION if own.contains(&kind) => {}
            API_VERSION => {
                let hint = did_you_mean(kind, own.iter().copied());
                return refuse("kind", format!("{kind:?} is not one of {}.{hint}", own.join(", ")));
            }
            // Other products have kinds called Broker, Topic and Subscription too.
            _ if version.split('/').next() == Some("weir.dev")
                || (own.contains(&kind) && (version == "v1" || !hint.is_empty())) =>
            {
                return refuse(
                    "apiVersion",
                    format!("{version:?} is not served. Did you mean {API_VERSION:?}?"),
                );
            }
            _ => return Ok(None),
        }
        Ok(KINDS.into_iter().find(|(known, _)| *known == kind).map(|(known, make)| {
            let schema = || Schema::new(with_envelope(make()), kind == SECRET);
            (kind, self.0.entry(known).or_insert_with(schema))
        }))
    }
}

/// The schema of a whole object of the kind that `definition` defines.
pub(crate) fn root_schema(definition: &CustomResourceDefinition) -> Value {
    let version = definition.spec.versions.first().and_then(|version| version.schema.as_ref());
    json!(version.and_then(|version| version.open_api_v3_schema.as_ref()))
}

/// Adds what the API server knows of every object. A null schema admits anything.
fn with_envelope(mut schema: Value) -> Value {
    const LABEL: &str = "[a-z0-9]([-a-z0-9]*[a-z0-9])?";
    const WORD: &str = "[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?";
    let key = json!({
        "description": "A key is up to 63 letters, digits, `-`, `_` and `.`, after any `domain/`.",
        "pattern": format!(r"^({LABEL}(\.{LABEL})*/)?{WORD}$"),
    });
    let mut metadata = json!({"type": "object", "required": ["name"], "properties": {
        "name": {
            "description": "A name has lower-case letters, digits, `-` and `.`.",
            "type": "string", "maxLength": 253, "pattern": format!(r"^{LABEL}(\.{LABEL})*$"),
        },
        "namespace": {
            "description": "A namespace has lower-case letters, digits and `-`.",
            "type": "string", "maxLength": 63, "pattern": format!("^({LABEL})?$"),
        },
        "labels": {"type": "object", "propertyNames": key, "additionalProperties": {
            "description": "A label's value is up to 63 letters, digits, `-`, `_` and `.`.",
            "type": "string", "pattern": format!("^({WORD})?$"),
        }},
        "annotations": {"type": "object", "additionalProperties": {"type": "string"}, "propertyNames": {
            "description": key["description"],
            "pattern": format!("(?i){}", key["pattern"].as_str().unwrap_or_default()),
        }},
    }});
    let set_by_a_cluster = "creationTimestamp deletionGracePeriodSeconds deletionTimestamp finalizers \
        generateName generation managedFields ownerReferences resourceVersion selfLink uid";
    for field in set_by_a_cluster.split(' ') {
        metadata["properties"][field] = Value::Null;
    }
    for field in ["apiVersion", "kind", "status"] {
        schema["properties"][field] = Value::Null;
    }
    schema["properties"]["metadata"] = metadata;
    let required = schema["required"].as_array().into_iter().flatten().cloned();
    schema["required"] = required.chain([json!("metadata")]).collect();
    schema
}
