//! Compiles JSON Schemas.

use std::collections::BTreeSet;

use jsonschema::{Draft, ReferencingError, Registry, Validator};
use jsonschema_graph::{Edge, Keyword, Position, SchemaGraph};
use serde_json::Value;

use super::Import;

/// The same limit as for Avro. The operator compiles every namespace's schemas, so each must be
/// quick.
const MAX_JSON_BYTES: usize = 256 << 10;
/// A long chain of references overflows the validator's stack.
const MAX_TARGETS: usize = 500;
/// The most subschemas in a row that apply to one value. The validator's stack grows by that much
/// for each level of a body.
const MAX_CHAIN: usize = 16;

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
        format!(
            "it is not a usable JSON Schema: {error}. A $ref must point within the schema, or to one of its references"
        )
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

/// One schema that has `imports` among its definitions, and whose `$ref`s point there. So the limits
/// apply to the whole, and an API document can hold it.
pub(super) fn bundle(text: &str, imports: &[Import]) -> Result<Value, String> {
    let parse =
        |text| serde_json::from_str(text).map_err(|error| format!("it is not JSON: {error}"));
    let mut root: Value = parse(text)?;
    if imports.is_empty() {
        return Ok(root);
    }
    let mut documents = imports.iter().map(|it| parse(&it.text)).collect::<Result<Vec<_>, _>>()?;
    let key = |index: usize| format!("weir-reference-{index}");
    let mut places = Vec::new();
    for (index, (import, document)) in imports.iter().zip(&mut documents).enumerate() {
        let place = format!("/definitions/{}", key(index));
        places.push((import.name.clone(), place.clone()));
        let Some(keywords) = document.as_object_mut() else { continue };
        keywords.remove("$schema");
        if let Some(Value::String(id)) = keywords.remove("$id") {
            places.push((id.trim_end_matches('#').to_owned(), place));
        }
    }
    places.extend(root["$id"].as_str().map(|id| (id.to_owned(), String::new())));
    redirect(&mut root, "", &places);
    let definitions = root.as_object_mut().and_then(|keywords| {
        keywords.entry("definitions").or_insert_with(|| serde_json::json!({})).as_object_mut()
    });
    let definitions = definitions.ok_or("it and its definitions must be objects")?;
    for (index, mut document) in documents.into_iter().enumerate() {
        redirect(&mut document, &format!("/definitions/{}", key(index)), &places);
        definitions.insert(key(index), document);
    }
    Ok(root)
}

/// Rewrites the `$ref`s of the document that moves to `own`. `places` says where each name has moved.
fn redirect(schema: &mut Value, own: &str, places: &[(String, String)]) {
    match schema {
        Value::Array(all) => all.iter_mut().for_each(|inner| redirect(inner, own, places)),
        Value::Object(keywords) => {
            if let Some(Value::String(target)) = keywords.get_mut("$ref") {
                let (name, fragment) = target.split_once('#').unwrap_or((target, ""));
                let relative = format!("/{}", name.trim_start_matches("./"));
                let found = places.iter().find(|(known, _)| known == name).or_else(|| {
                    places
                        .iter()
                        .find(|(known, _)| *known == relative[1..] || known.ends_with(&relative))
                });
                let place = if name.is_empty() { Some(own) } else { found.map(|(_, at)| &**at) };
                if let Some(place) = place {
                    let is_anchor = !fragment.is_empty() && !fragment.starts_with('/');
                    *target = format!("#{}{fragment}", if is_anchor { "" } else { place });
                }
            }
            keywords.values_mut().for_each(|inner| redirect(inner, own, places));
        }
        _ => {}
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

    #[test]
    fn references_to_other_schemas_share_the_limits() {
        let compile = |customer: Value| {
            let count = json!({"$id": "https://shop.example/count.json", "type": "integer"});
            let imports = [("customer.json", customer), ("count", count)]
                .map(|(name, schema)| Import { name: name.into(), text: schema.to_string() });
            let root = json!({"items": {"$ref": "./customer.json"}}).to_string();
            compile_json(&bundle(&root, &imports)?.to_string())
        };
        let customer =
            json!({"items": {"$ref": "#/$defs/n"}, "$defs": {"n": {"$ref": "count.json"}}});
        let validator = compile(customer).unwrap();
        assert!(validator.is_valid(&json!([[1]])) && !validator.is_valid(&json!([["a"]])));
        assert!(compile(json!({"$ref": "customer.json"})).unwrap_err().contains("the loop"));
        assert!(compile(json!({"$ref": "other.json"})).unwrap_err().contains("its references"));
    }
}
