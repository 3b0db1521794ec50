//! Generates `docs/resources.md` from the CRDs. Only the test that keeps it current uses this.

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use serde_json::Value;
use weir_crds::HumanDuration;

use crate::manifest::root_schema;

const INTRODUCTION: &str = "\
<!-- Generated from crds/src/resources by: WEIR_REGENERATE=1 cargo test --bin weir generated -->
# Resources

All are namespaced, in `weir.dev/v1`, and `kubectl get weir` lists them. `kubectl explain` shows
these descriptions too, and `weir crds` prints the full schemas.

A duration is a number and a unit (`ms`, `s`, `m`, `h` or `d`), or several, as in `1h30m`. A field
that is marked required is so only where the field above it is given.";

pub(super) fn page(definitions: &[CustomResourceDefinition]) -> String {
    let mut blocks = vec![INTRODUCTION.to_owned()];
    for definition in definitions {
        let schema = root_schema(definition);
        blocks.push(format!("## {}", definition.spec.names.kind));
        blocks.push(description(&schema));
        for (part, heading) in [("spec", "Field"), ("status", "Status field")] {
            let mut section = Section::default();
            section.visit(&schema["properties"][part], part);
            let rows = section.rows.join("\n");
            blocks.push(format!("| {heading} | Type | Description |\n|---|---|---|\n{rows}"));
            if !section.rules.is_empty() {
                blocks.push(format!("Rules:\n\n{}", section.rules.join("\n")));
            }
        }
    }
    blocks.join("\n\n") + "\n"
}

#[derive(Default)]
struct Section {
    rows: Vec<String>,
    rules: Vec<String>,
}

impl Section {
    fn visit(&mut self, schema: &Value, path: &str) {
        for rule in schema["x-kubernetes-validations"].as_array().into_iter().flatten() {
            self.rules.push(format!("- `{path}`: {}.", rule["message"].as_str().unwrap()));
        }
        // Conditions are Kubernetes' own type.
        if schema["items"].is_object() && path != "status.conditions" {
            self.visit(&schema["items"], &format!("{path}[]"));
        }
        for (name, field) in schema["properties"].as_object().into_iter().flatten() {
            let path = format!("{path}.{name}");
            let required = schema["required"]
                .as_array()
                .is_some_and(|all| all.contains(&name.as_str().into()));
            let note = match &field["default"] {
                _ if required => "; required".to_owned(),
                Value::Null => String::new(),
                Value::String(default) => format!("; default `{default}`"),
                default => format!("; default `{default}`"),
            };
            let description = description(field);
            assert!(!description.is_empty(), "{path} needs a doc comment, for `kubectl explain`");
            self.rows.push(format!("| `{path}` | {}{note} | {description} |", type_of(field)));
            self.visit(field, &path);
        }
    }
}

fn description(schema: &Value) -> String {
    schema["description"].as_str().unwrap_or_default().replace('\n', " ").replace('|', "\\|")
}

fn type_of(schema: &Value) -> String {
    if let Some(values) = schema["enum"].as_array() {
        let values: Vec<_> =
            values.iter().filter_map(Value::as_str).map(|v| format!("`{v}`")).collect();
        return values.join(", ");
    }
    match (schema["type"].as_str(), schema["minimum"].as_f64(), schema["maximum"].as_f64()) {
        _ if schema["pattern"] == HumanDuration::PATTERN => "duration".to_owned(),
        _ if schema["x-kubernetes-int-or-string"] == true => "integer or string".to_owned(),
        (Some("array"), ..) => format!("list of {}", type_of(&schema["items"])),
        (Some("object"), ..) if schema["additionalProperties"].is_object() => {
            format!("map of {}", type_of(&schema["additionalProperties"]))
        }
        (Some(name), Some(least), Some(most)) => format!("{name}, {least} to {most}"),
        (name, ..) => name.unwrap_or("any").to_owned(),
    }
}
