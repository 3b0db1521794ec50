//! Validates a manifest against a CRD's schema, as the API server does when `kubectl` creates it.
//!
//! A JSON Schema library would not do: the API server also refuses fields that the schema does not
//! name, and has keywords of its own.

use std::collections::HashMap;

use kube_cel::{CompiledSchema, ErrorKind, Validator};
use regex::Regex;
use serde_json::{Map, Value};
use weir_crds::{Fault, HumanDuration, Reason, did_you_mean};

/// The longest value that a message repeats in full.
const MAX_SHOWN: usize = 80;

/// The schema of one kind, ready for use.
pub(super) struct Schema {
    root: Value,
    rules: CompiledSchema,
    patterns: HashMap<String, Option<Regex>>,
    /// Whether values must stay out of messages.
    secret: bool,
}

impl Schema {
    pub(super) fn new(root: Value, secret: bool) -> Self {
        Self { rules: kube_cel::compile_schema(&root), root, patterns: HashMap::new(), secret }
    }

    /// Every fault of `object`. The rules see it with its defaults filled in.
    pub(super) fn check(&mut self, object: &Value, validator: &Validator) -> Vec<Fault> {
        let mut walk =
            Walk { patterns: &mut self.patterns, secret: self.secret, faults: Vec::new() };
        walk.value(&self.root, object, "", "");
        let mut faults = walk.faults;
        // A rule cannot be evaluated on a value of the wrong type, which is reported already.
        let well_formed = faults.is_empty();
        let broken =
            validator.validate_compiled(&self.rules, object, None).err().into_iter().flatten();
        let broken = broken.filter(|rule| well_formed || rule.kind == ErrorKind::ValidationFailure);
        faults
            .extend(broken.map(|rule| Fault::new(Reason::Invalid, rule.field_path, rule.message)));
        faults
    }
}

struct Walk<'a> {
    patterns: &'a mut HashMap<String, Option<Regex>>,
    secret: bool,
    faults: Vec<Fault>,
}

impl Walk<'_> {
    fn refuse(&mut self, path: &str, message: String) {
        self.faults.push(Fault::new(Reason::Invalid, path, message));
    }

    /// `about` is the description of the nearest field above that has one.
    fn value(&mut self, schema: &Value, value: &Value, path: &str, about: &str) {
        let about = schema["description"].as_str().unwrap_or(about);
        if let Some(cause) = wrong_type(schema, value) {
            let shown = self.show(value);
            return self.refuse(path, format!("{shown} {cause}"));
        }
        let cause = match value {
            Value::Object(fields) => {
                self.fields(schema, fields, path, about);
                out_of_bounds(schema, fields.len(), "Properties", "entries")
            }
            Value::Array(items) => {
                for (index, item) in items.iter().enumerate() {
                    self.value(&schema["items"], item, &format!("{path}[{index}]"), about);
                }
                out_of_bounds(schema, items.len(), "Items", "entries")
            }
            Value::String(text) => not_listed(schema, text)
                .or_else(|| out_of_bounds(schema, text.chars().count(), "Length", "characters"))
                .or_else(|| self.mismatch(schema, text, about)),
            Value::Number(number) => out_of_range(schema, number.as_f64().unwrap_or_default()),
            Value::Bool(_) | Value::Null => None,
        };
        if let Some(cause) = cause {
            let shown = self.show(value);
            self.refuse(path, format!("{shown} {cause}"));
        }
    }

    fn fields(&mut self, schema: &Value, fields: &Map<String, Value>, path: &str, about: &str) {
        let path_of =
            |key: &str| if path.is_empty() { key.to_owned() } else { format!("{path}.{key}") };
        let known = || schema["properties"].as_object().into_iter().flat_map(Map::keys);
        let open = schema.is_null() || schema["x-kubernetes-preserve-unknown-fields"] == true;
        let mut hints = String::new();
        for (key, value) in fields {
            if let Some(names) = schema.get("propertyNames") {
                self.value(names, &key.as_str().into(), &path_of(key), about);
            }
            if let Some(field) =
                schema["properties"].get(key).or(schema.get("additionalProperties"))
            {
                self.value(field, value, &path_of(key), about);
            } else if !open {
                let absent = known().filter(|name| !fields.contains_key(*name));
                let mut hint = did_you_mean(key, absent.map(String::as_str));
                hints += &hint;
                if hint.is_empty() {
                    let known: Vec<_> = known().map(String::as_str).collect();
                    hint = match known.as_slice() {
                        [] => " Nothing goes here.".to_owned(),
                        known => format!(" The fields here are {}.", known.join(", ")),
                    };
                }
                self.refuse(&path_of(key), format!("unknown field.{hint}"));
            }
        }
        for key in schema["required"].as_array().into_iter().flatten().filter_map(Value::as_str) {
            // A misspelt field has already been reported.
            if !fields.contains_key(key) && !hints.contains(&format!("{key:?}")) {
                let about = schema["properties"][key]["description"].as_str().unwrap_or_default();
                let message = format!("this field is required. {}", first_sentence(about));
                self.refuse(&path_of(key), message.trim_end().to_owned());
            }
        }
    }

    fn mismatch(&mut self, schema: &Value, text: &str, about: &str) -> Option<String> {
        let pattern = schema["pattern"].as_str()?;
        let regex =
            self.patterns.entry(pattern.to_owned()).or_insert_with(|| Regex::new(pattern).ok());
        if regex.as_ref().is_some_and(|regex| regex.is_match(text)) {
            return None;
        }
        Some(if pattern == HumanDuration::PATTERN {
            "is not a duration; write a number and a unit, such as 500ms, 30s, 1h30m or 7d"
                .to_owned()
        } else {
            format!("does not match {pattern}. {}", first_sentence(about)).trim_end().to_owned()
        })
    }

    fn show(&self, value: &Value) -> String {
        match value {
            Value::Array(_) => "the list".to_owned(),
            Value::Object(_) => "the mapping".to_owned(),
            _ if self.secret => "the value".to_owned(),
            // It may hold a password.
            Value::String(text) if text.contains(':') && text.contains('@') => {
                "a value with a login in it".to_owned()
            }
            Value::String(text) if text.chars().count() > MAX_SHOWN => {
                format!("{:?}…", text.chars().take(MAX_SHOWN).collect::<String>())
            }
            Value::String(text) => format!("{text:?}"),
            _ => value.to_string(),
        }
    }
}

fn wrong_type(schema: &Value, value: &Value) -> Option<String> {
    let either = schema["x-kubernetes-int-or-string"] == true;
    let (fits, wanted) = match schema["type"].as_str() {
        _ if either => (value.is_i64() || value.is_string(), "a whole number or text"),
        Some("string") if schema["pattern"] == HumanDuration::PATTERN && !value.is_string() => {
            return Some("is not a duration; give it a unit, as in 30s or 7d".to_owned());
        }
        Some("string") => (value.is_string(), "text"),
        Some("integer") => (value.is_i64(), "a whole number"),
        Some("number") => (value.is_number(), "a number"),
        Some("boolean") => (value.is_boolean(), "true or false"),
        Some("array") => (value.is_array(), "a list"),
        Some("object") => (value.is_object(), "a mapping"),
        _ => return None,
    };
    let remedy = match value {
        _ if fits => return None,
        Value::Bool(_) | Value::Number(_) if wanted.ends_with("text") => "; put it in quotes",
        Value::String(text) if schema["type"] == "integer" && text.parse::<i64>().is_ok() => {
            "; remove the quotes"
        }
        _ if schema["type"] == "array" => "; put it in [brackets]",
        _ => "",
    };
    Some(format!("is not {wanted}{remedy}"))
}

fn not_listed(schema: &Value, text: &str) -> Option<String> {
    let allowed: Vec<_> = schema["enum"].as_array()?.iter().filter_map(Value::as_str).collect();
    (!allowed.contains(&text)).then(|| {
        format!(
            "is not one of {}.{}",
            allowed.join(", "),
            did_you_mean(text, allowed.iter().copied())
        )
    })
}

/// Checks `count` against a pair of keywords such as `minItems` and `maxItems`.
fn out_of_bounds(schema: &Value, count: usize, keyword: &str, unit: &str) -> Option<String> {
    let bound = |side: &str| usize::try_from(schema[format!("{side}{keyword}")].as_u64()?).ok();
    match (bound("min"), bound("max")) {
        (Some(least), _) if count < least => {
            Some(format!("has {count} {unit}; give {least} or more"))
        }
        (_, Some(most)) if count > most => {
            Some(format!("has {count} {unit}; give {most} or fewer"))
        }
        _ => None,
    }
}

fn out_of_range(schema: &Value, number: f64) -> Option<String> {
    match (schema["minimum"].as_f64(), schema["maximum"].as_f64()) {
        (Some(least), _) if number < least => Some(format!("is too small; give {least} or more")),
        (_, Some(most)) if number > most => Some(format!("is too large; give {most} or less")),
        _ => None,
    }
}

fn first_sentence(description: &str) -> String {
    let description = description.replace('\n', " ");
    description.split_inclusive(". ").next().unwrap_or_default().trim_end().to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_in_a_url_is_not_repeated() {
        let url = serde_json::json!({"type": "string", "pattern": "^amqp://[^@]+$"});
        let mut patterns = HashMap::new();
        let mut walk = Walk { patterns: &mut patterns, secret: false, faults: Vec::new() };
        walk.value(&url, &Value::from("amqp://admin:hush@rabbit"), "spec.rabbitmq.url", "");
        assert_eq!(walk.faults.len(), 1);
        assert!(!walk.faults[0].message.contains("hush"));
    }

    /// A keyword that this validator ignored would make `weir check` accept what a cluster rejects.
    #[test]
    fn the_crds_use_only_keywords_that_are_checked() {
        const CHECKED: &str = "additionalProperties default description enum items maxItems \
            maxLength maxProperties maximum minItems minLength minProperties minimum nullable \
            pattern properties required type x-kubernetes-int-or-string \
            x-kubernetes-preserve-unknown-fields x-kubernetes-validations";
        fn visit(schema: &Value) {
            for (keyword, value) in schema.as_object().unwrap() {
                let bounded = keyword == "format" && schema["maximum"].is_number();
                assert!(bounded || CHECKED.split(' ').any(|k| k == keyword), "{keyword}: {value}");
                match keyword.as_str() {
                    "properties" => value.as_object().unwrap().values().for_each(visit),
                    "items" | "additionalProperties" => visit(value),
                    "pattern" => drop(Regex::new(value.as_str().unwrap()).unwrap()),
                    _ => {}
                }
            }
        }
        for definition in weir_crds::resources::definitions() {
            visit(&crate::manifest::root_schema(&definition)["properties"]["spec"]);
        }
    }
}
