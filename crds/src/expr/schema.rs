//! Compiles the Avro and JSON schemas of message keys and values.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Mutex, PoisonError},
};

pub use jsonschema::Validator;
use jsonschema::{Draft, ReferencingError, Registry};
use jsonschema_graph::{Edge, Keyword, Position, SchemaGraph};
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// The same limit as for Avro. The operator compiles every namespace's schemas, so each must be
/// quick.
const MAX_JSON_BYTES: usize = 256 << 10;
/// A long chain of references overflows the validator's stack.
const MAX_TARGETS: usize = 500;
/// The most subschemas in a row that apply to one value. The validator's stack grows by that much
/// for each level of a body.
const MAX_CHAIN: usize = 16;
/// An error message may quote the whole schema.
const MAX_CAUSE_BYTES: usize = 1024;

/// A schema as text, as it appears in the sidecar configuration.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Schema {
    /// An Avro schema.
    Avro(String),
    /// A JSON Schema.
    Json(String),
}

impl Schema {
    /// The compile error, if any. Results are cached, because every change to any resource
    /// validates all of them again, and a large schema is slow to compile.
    pub(crate) fn fault(&self) -> Option<String> {
        const MAX_CACHED: usize = 1 << 14;
        type Digest = (bool, [u8; 32]);
        static CACHE: Mutex<BTreeMap<Digest, Option<String>>> = Mutex::new(BTreeMap::new());
        let cache = || CACHE.lock().unwrap_or_else(PoisonError::into_inner);
        let (Self::Avro(text) | Self::Json(text)) = self;
        let is_avro = matches!(self, Self::Avro(_));
        let key = (is_avro, blake3::hash(text.as_bytes()).into());
        if let Some(known) = cache().get(&key) {
            return known.clone();
        }
        let mut fault = if is_avro { compile_avro(text).err() } else { compile_json(text).err() };
        if let Some(cause) = &mut fault {
            cause.truncate(cause.floor_char_boundary(MAX_CAUSE_BYTES));
        }
        let mut cache = cache();
        if cache.len() >= MAX_CACHED {
            cache.pop_first();
        }
        cache.insert(key, fault.clone());
        fault
    }
}

/// Which part of a message a schema is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    /// The key.
    Key,
    /// The body.
    Value,
}

impl Part {
    /// The name of its field in `spec.schema`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Key => "key",
            Self::Value => "value",
        }
    }

    /// The registry's subject for this part of `topic`, as Confluent's clients name it by default.
    pub fn subject(self, topic: &str) -> String {
        format!("{topic}-{}", self.name())
    }
}

/// Compiles a JSON Schema. It fetches nothing, and its patterns run in linear time.
pub fn compile_json(text: &str) -> Result<Validator, String> {
    if text.len() > MAX_JSON_BYTES {
        return Err(format!("it has more than {MAX_JSON_BYTES} bytes; shorten it"));
    }
    let schema = serde_json::from_str(text).map_err(|error| format!("it is not JSON: {error}"))?;
    let mut targets = BTreeSet::new();
    collect_targets(&schema, &mut targets);
    if targets.len() > MAX_TARGETS {
        return Err(format!("it refers to more than {MAX_TARGETS} places; simplify it"));
    }
    let unusable = |error: &dyn std::fmt::Display| {
        format!("it is not a usable JSON Schema: {error}. A $ref must point within the schema")
    };
    if has_long_chain(&schema).map_err(|error| unusable(&error))? {
        return Err(format!(
            "more than {MAX_CHAIN} steps of $ref, allOf and the like lead from one value to itself; \
             shorten the chain, or break the loop"
        ));
    }
    let options = jsonschema::options().offline();
    let options = options.with_pattern_options(jsonschema::PatternOptions::regex());
    options.build(&schema).map_err(|error| unusable(&error))
}

fn has_long_chain(schema: &Value) -> Result<bool, ReferencingError> {
    const BASE: &str = "json-schema:///";
    let draft = Draft::default().detect(schema);
    let registry = Registry::new().draft(draft).add(BASE, draft.create_resource_ref(schema))?;
    let registry = registry.prepare()?;
    let graph =
        SchemaGraph::build(registry.resolver(jsonschema::uri::from_str(BASE)?).lookup("")?)?;
    let is_anchor = |node: &_| {
        let contents = graph.node(*node).contents();
        contents.get("$dynamicAnchor").or(contents.get("$recursiveAnchor")).is_some()
    };
    let is_dynamic =
        |edge: &Edge<'_>| matches!(edge.keyword, Keyword::DynamicRef | Keyword::RecursiveRef);
    // The subschemas at which a chain of the length so far ends.
    let mut ends: BTreeSet<_> = graph.nodes().collect();
    for _ in 0..=MAX_CHAIN {
        let steps = ends.iter().flat_map(|node| graph.edges(*node));
        let steps: Vec<_> = steps.filter(|edge| edge.position == Position::Instance).collect();
        ends = steps.iter().map(|edge| edge.target).collect();
        if steps.into_iter().any(is_dynamic) {
            ends.extend(graph.nodes().filter(is_anchor));
        }
    }
    Ok(!ends.is_empty())
}

fn collect_targets<'a>(schema: &'a Value, targets: &mut BTreeSet<&'a str>) {
    match schema {
        Value::Array(all) => all.iter().for_each(|inner| collect_targets(inner, targets)),
        Value::Object(fields) => {
            let own = ["$ref", "$dynamicRef"].map(|keyword| fields.get(keyword)?.as_str());
            targets.extend(own.into_iter().flatten());
            fields.values().for_each(|inner| collect_targets(inner, targets));
        }
        _ => {}
    }
}

/// Compiles an Avro schema. Logical types count as the types beneath them, as they do in Avro's
/// binary and JSON encodings.
pub fn compile_avro(text: &str) -> Result<apache_avro::Schema, String> {
    let mut schema = serde_json::from_str(text).map_err(|error| {
        format!("it is not JSON: {error}; write even a plain type in quotes, as '\"string\"'")
    })?;
    drop_logical_types(&mut schema);
    let invalid = |error| format!("it is not a valid Avro schema: {error}");
    let schema = apache_avro::Schema::parse(schema).map_err(invalid)?;
    apache_avro::schema::ResolvedSchema::new(&schema).map_err(invalid)?;
    Ok(schema)
}

fn drop_logical_types(schema: &mut Value) {
    match schema {
        Value::Array(all) => all.iter_mut().for_each(drop_logical_types),
        Value::Object(fields) => {
            fields.remove("logicalType");
            let inner = fields.iter_mut().filter(|(name, _)| *name != "default");
            inner.for_each(|(_, schema)| drop_logical_types(schema));
        }
        _ => {}
    }
}

/// Fails unless the Avro schema `reader` can read all that was written with `writer`.
pub fn check_reads(reader: &str, writer: &str) -> Result<(), String> {
    use apache_avro::schema_compatibility::{Compatibility, SchemaCompatibility};
    match SchemaCompatibility::can_read(&compile_avro(writer)?, &compile_avro(reader)?) {
        Ok(Compatibility::Full) => Ok(()),
        Ok(Compatibility::Partial) => Err("it lacks a symbol or a member of a union".to_owned()),
        Err(error) => Err(error.to_string()),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn chain(length: usize) -> String {
        let link = |to: usize| json!({"$ref": format!("#/$defs/{to}")});
        let mut schema = link(1);
        schema["$defs"] = (1..length).map(|at| (at.to_string(), link(at + 1))).collect();
        schema["$defs"][length.to_string()] = json!({"type": "integer"});
        schema.to_string()
    }

    #[test]
    fn the_longest_loop_and_the_deepest_body_fit_a_threads_stack() {
        let mut schema: Value = chain(MAX_CHAIN - 1).parse().unwrap();
        schema["$defs"][(MAX_CHAIN - 1).to_string()] =
            json!({"type": "array", "items": {"$ref": "#"}});
        let validator = compile_json(&schema.to_string()).unwrap();
        let nested = |core| (0..120).fold(core, |inner, _| json!([inner]));
        assert!(validator.validate(&nested(json!([]))).is_ok());
        assert!(validator.validate(&nested(json!(1))).is_err());
    }

    #[test]
    fn every_way_to_refer_within_a_schema_compiles() {
        let (whole, draft7) =
            ("https://shop.example/order", "http://json-schema.org/draft-07/schema#");
        for schema in [
            json!({"$id": whole, "$defs": {"n": {"type": "integer"}}, "items": {"$ref": format!("{whole}#/$defs/n")}}),
            json!({"$id": "order.json", "$defs": {"n": {"$anchor": "n", "type": "integer"}}, "items": {"$ref": "#n"}}),
            json!({"$schema": draft7, "definitions": {"n": {"$id": "#n", "type": "integer"}}, "items": {"$ref": "#n"}}),
            json!({"$dynamicAnchor": "a", "type": ["array", "integer"], "items": {"$dynamicRef": "#a"}}),
            json!({"items": {"anyOf": [{"type": "integer"}, {"$ref": draft7}]}}),
        ] {
            let validator = compile_json(&schema.to_string()).unwrap();
            assert!(
                validator.is_valid(&json!([1])) && !validator.is_valid(&json!(["a"])),
                "{schema}"
            );
        }
    }

    #[test]
    fn a_json_schema_is_limited_in_size_and_in_references() {
        assert!(!compile_json(&chain(MAX_CHAIN)).unwrap().is_valid(&json!("a")));
        assert!(compile_json(&chain(MAX_CHAIN + 1)).unwrap_err().contains("shorten the chain"));
        assert!(compile_json(r##"{"allOf": [{"$ref": "#"}]}"##).unwrap_err().contains("the loop"));
        assert!(compile_json(&chain(MAX_TARGETS + 1)).unwrap_err().contains("500 places"));
        let long = json!({"title": "a".repeat(MAX_JSON_BYTES)}).to_string();
        assert!(compile_json(&long).unwrap_err().contains("shorten it"));
    }
}
