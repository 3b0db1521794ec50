//! Turns YAML documents into resources.

use std::{collections::BTreeMap, sync::Arc};

use base64::{Engine, prelude::BASE64_STANDARD};
use kube_cel::Validator;
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::Value;
use weir_crds::{Fault, Id, Reason, Resources, SecretData};

use super::{
    Finding, Manifests, Origin, Place, Sources,
    kinds::{Kinds, NAMESPACE, SECRET},
    source::File,
    yaml::{self, Content, Node},
};

impl Manifests {
    /// Reads all of `sources`, whatever faults they have. It blocks.
    pub(crate) fn load(sources: &Sources) -> Self {
        let mut loader = Loader {
            manifests: Self::default(),
            kinds: Kinds::default(),
            validator: Validator::new(),
        };
        for file in sources.read() {
            match file {
                Ok(file) => loader.file(&file, sources.limits.max_alias_values),
                Err(finding) => loader.manifests.findings.push(finding),
            }
        }
        loader.manifests
    }
}

struct Loader {
    manifests: Manifests,
    kinds: Kinds,
    validator: Validator,
}

impl Loader {
    fn refuse(&mut self, file: &File, line: usize, message: String) {
        let place = Place { file: file.name.clone(), line: Some(line) };
        self.manifests.findings.push(Finding::error(place, message));
    }

    fn file(&mut self, file: &File, max_alias_values: usize) {
        for document in yaml::documents(&file.text, max_alias_values) {
            match document {
                Ok(document) => self.document(file, &document),
                Err(error) => {
                    self.refuse(file, error.line, format!("not valid YAML: {}", error.message));
                }
            }
        }
    }

    fn document(&mut self, file: &File, document: &Node) {
        let has = |key| document.get(key).is_some();
        if matches!(document.content, Content::Scalar(Value::Null)) {
            return;
        }
        // Such as Helm's values, or Kustomize's settings and patches.
        if file.found && !has("metadata") && !has("spec") && !has("items") {
            return;
        }
        if document.text("kind").is_some_and(|kind| kind.ends_with("List")) && has("items") {
            if let Some(Node { content: Content::List(items), .. }) = document.get("items") {
                for item in items {
                    self.document(file, item);
                }
            }
        } else if matches!(document.content, Content::Map(_)) {
            self.object(file, document);
        } else {
            let message = "this is not a resource; one begins with apiVersion and kind, and `---` \
                           stands between two";
            self.refuse(file, document.line, message.to_owned());
        }
    }

    fn object(&mut self, file: &File, document: &Node) {
        let (kind, schema) = match self.kinds.of(document) {
            Ok(Some(known)) => known,
            Ok(None) => return self.manifests.ignored += 1,
            Err(fault) => {
                return self.refuse(file, document.line_of(&fault.field), fault.to_string());
            }
        };
        let mut object = document.to_json();
        if let Some(fields) = object.as_object_mut() {
            fields.remove("status");
        }
        let mut faults = schema.check(&object, &self.validator);

        let metadata = |key| document.get("metadata")?.text(key).filter(|text| !text.is_empty());
        let name = metadata("name");
        let id = Id::new(metadata("namespace").unwrap_or("default"), name.unwrap_or("?"));
        let resource =
            if kind == NAMESPACE { format!("{kind} {}", id.name) } else { format!("{kind} {id}") };
        let key = (kind.to_owned(), id);
        let mut origin = Origin {
            file: file.name.clone(),
            document: document.clone(),
            refused: Vec::new(),
            readable: false,
        };
        let first = self.manifests.origins.get(&key);
        if let Some(first) = first {
            let message =
                format!("it is already declared at {}; keep one", first.place("metadata.name"));
            faults.push(Fault::new(Reason::Conflict, "metadata.name", message));
        } else if name.is_some() {
            // An invalid resource is still loaded if possible, so that its other faults are
            // reported in this run.
            match add(&mut self.manifests.resources, kind, &key.1, object) {
                Ok(()) => origin.readable = true,
                Err(fault) if faults.is_empty() => faults.push(fault),
                Err(_) => {}
            }
        }
        self.manifests.findings.extend(faults.iter().map(|fault| origin.finding(&resource, fault)));
        if first.is_none() && name.is_some() {
            origin.refused = faults.into_iter().map(|fault| fault.field).collect();
            self.manifests.origins.insert(key, origin);
        }
    }
}

fn add(resources: &mut Resources, kind: &str, id: &Id, mut object: Value) -> Result<(), Fault> {
    // Metadata that a cluster added, such as a uid or a deletion time, does not apply here.
    if let Some(metadata) = object["metadata"].as_object_mut() {
        metadata.retain(|key, _| ["name", "labels", "annotations"].contains(&key.as_str()));
        metadata.insert("namespace".to_owned(), id.namespace.clone().into());
    }
    match kind {
        SECRET => drop(resources.secrets.insert(id.clone(), secret_data(&object)?)),
        NAMESPACE => {
            let labels = strings(&object["metadata"]["labels"]);
            let labels = labels.map(|(key, value)| (key.clone(), value.to_owned())).collect();
            resources.namespaces.insert(id.name.clone(), labels);
        }
        "Broker" => insert(&mut resources.brokers, id, &object)?,
        "Topic" => insert(&mut resources.topics, id, &object)?,
        "Subscription" => insert(&mut resources.subscriptions, id, &object)?,
        _ => insert(&mut resources.endpoints, id, &object)?,
    }
    Ok(())
}

fn insert<K: DeserializeOwned>(
    all: &mut BTreeMap<Id, Arc<K>>,
    id: &Id,
    object: &Value,
) -> Result<(), Fault> {
    let resource = <K as Deserialize>::deserialize(object);
    let resource =
        resource.map_err(|error| Fault::new(Reason::Invalid, "spec", error.to_string()))?;
    all.insert(id.clone(), Arc::new(resource));
    Ok(())
}

/// The values that are text. `stringData` wins over `data`, as it does in a cluster.
fn secret_data(secret: &Value) -> Result<SecretData, Fault> {
    let mut data = SecretData::new();
    for (key, encoded) in strings(&secret["data"]) {
        let bytes = BASE64_STANDARD.decode(encoded.replace(['\r', '\n'], "")).map_err(|_| {
            let message = "the value is not base64; encode it, or move it to stringData";
            Fault::new(Reason::Invalid, format!("data.{key}"), message)
        })?;
        data.extend(String::from_utf8(bytes).ok().map(|text| (key.clone(), text.into())));
    }
    let plain = strings(&secret["stringData"]);
    data.extend(plain.map(|(key, text)| (key.clone(), text.to_owned().into())));
    Ok(data)
}

fn strings(mapping: &Value) -> impl Iterator<Item = (&String, &str)> {
    let fields = mapping.as_object().into_iter().flatten();
    fields.filter_map(|(key, value)| Some((key, value.as_str()?)))
}
