//! Builds the OpenAPI document for one caller.

use serde_json::{Map, Value, json};
use weir_crds::{
    expr::template::RoutePath,
    resources::{NATIVE_PATH, OutputEncoding},
};

use super::{Components, OwnRoute, VisibleApi, bodies, info, topic_access};

pub(super) fn document(visible: &VisibleApi<'_>) -> Value {
    let mut api = Builder { paths: Map::new(), components: Components::default() };
    let fixed = [
        ("Problem", bodies::problem()),
        ("Stored", bodies::stored()),
        ("Message", bodies::outgoing()),
    ];
    for (name, schema) in fixed {
        api.components.add(name, schema);
    }
    if let Some(caller) = visible.native {
        let topics = bodies::list_of("topics", &json!({"type": "object"}));
        api.add(
            NATIVE_PATH,
            "get",
            operation("List what this caller may use", &json_answer(&topics)),
        );
        for (name, used) in topic_access(caller).into_values() {
            let path = format!("{NATIVE_PATH}/{name}");
            // The path has both methods, whichever the caller may use.
            for method in ["get", "post"] {
                let refusal = json!({"403": {"description": "This caller has no grant for it"}});
                api.add(&format!("{path}/messages"), method, operation("Not granted", &refusal));
            }
            if used.produces {
                let body =
                    used.body.map(|schema| api.components.add(&format!("topic.{name}"), schema));
                api.add(&format!("{path}/messages"), "post", produce(&name, body.as_ref()));
                api.add(&format!("{path}/batch"), "post", batch(&name, body.as_ref()));
            }
            if used.consumes {
                api.add(&format!("{path}/messages"), "get", poll(&name));
                api.add_settling(&path);
                api.add(&format!("{path}/redrive"), "post", redrive(&name));
            }
        }
    }
    for route in &visible.routes {
        api.add_route(route);
    }

    let mut document = json!({
        "openapi": "3.1.0",
        "info": info(),
        "paths": api.paths,
        "components": {"schemas": api.components.0},
    });
    if visible.needs_credentials {
        document["components"]["securitySchemes"] = json!({
            "apiKey": {"type": "apiKey", "in": "header", "name": "Weir-Api-Key"},
            "basic": {"type": "http", "scheme": "basic"},
            "jwt": {"type": "http", "scheme": "bearer", "bearerFormat": "JWT"},
            "mtls": {"type": "mutualTLS"},
        });
        document["security"] = json!([{"apiKey": []}, {"basic": []}, {"jwt": []}, {"mtls": []}]);
    }
    document
}

struct Builder {
    paths: Map<String, Value>,
    components: Components,
}

impl Builder {
    fn add(&mut self, path: &str, method: &str, mut operation: Value) {
        let parsed = RoutePath::parse(path).unwrap_or_default();
        let path = path.replace("{*", "{");
        let path = path
            .strip_suffix("/*")
            .map_or_else(|| path.clone(), |start| format!("{start}/{{rest}}"));
        let placeholders = parsed.placeholders.iter().map(|name| {
            let name = if name == RoutePath::REST { "rest" } else { name };
            json!({"name": name, "in": "path", "required": true, "schema": {"type": "string", "minLength": 1}})
        });
        if let Some(parameters) = operation["parameters"].as_array_mut() {
            parameters.extend(placeholders);
        }
        self.paths.entry(path).or_insert_with(|| json!({}))[method] = operation;
    }

    fn add_settling(&mut self, path: &str) {
        let duration = json!({"anyOf": [bodies::duration(), {"type": "null"}], "description": "More than 12h counts as 12h."});
        for (verb, summary, more) in [
            ("ack", "Acknowledge messages", json!({})),
            (
                "nack",
                "Refuse messages",
                json!({"delay": duration, "reason": {"type": ["string", "null"]}}),
            ),
            ("extend", "Extend leases", json!({"ackTimeout": duration})),
        ] {
            let mut schema = bodies::list_of("receipts", &json!({"type": "string"}));
            for (name, field) in more.as_object().into_iter().flatten() {
                schema["properties"][name] = field.clone();
            }
            schema["additionalProperties"] = false.into();
            let mut settle =
                operation(summary, &json!({"204": {"description": "All receipts are settled"}}));
            settle["requestBody"] = json_body(&schema);
            self.add(&format!("{}/{verb}", path.trim_end_matches('/')), "post", settle);
        }
    }

    /// Adds nothing for a route whose topic the caller has no grant for.
    fn add_route(&mut self, own: &OwnRoute<'_>) {
        let route = own.route;
        let name = format!("route.{}{}", route.method().as_str(), route.path);
        let mut operation = if let Some(to) = &route.produce {
            let used = own.access_of(&to.topic);
            if !used.produces {
                return;
            }
            let body = used.body.filter(|_| route.request_schema.is_none());
            produce(&to.topic, body.map(|schema| self.components.add(&name, schema)).as_ref())
        } else if let Some(of) = &route.consume {
            if !own.access_of(&of.topic).consumes {
                return;
            }
            if own.is_native {
                self.add_settling(&route.path);
            }
            poll(&of.topic)
        } else {
            backends(own)
        };
        if let Some(schema) = &route.request_schema {
            operation["requestBody"] = json_body(&self.components.add(&name, schema.clone()));
        }
        if let Some(description) = &route.description {
            operation["summary"] = description.as_str().into();
        }
        if !own.is_native || route.is_no_op() {
            operation["responses"] =
                json!({"default": {"description": "Defined by the dialect or the backend"}});
        }
        self.add(&route.path, &route.method().as_str().to_lowercase(), operation);
    }
}

fn redrive(topic: &str) -> Value {
    let (text, mut wait) = (json!({"type": ["string", "null"]}), bodies::duration());
    wait["examples"] = json!(["1s"]);
    let properties = json!({
        "max": {"type": ["integer", "null"], "minimum": 1, "maximum": u64::MAX},
        "wait": {"anyOf": [wait, {"type": "null"}]},
        "before": {"type": ["integer", "null"], "minimum": i64::MIN, "maximum": i64::MAX},
        "to": text, "address": text,
        "onlyFailed": {"type": "boolean"}, "unchecked": {"type": "boolean"},
    });
    let mut answer = bodies::list_of("kept", &json!({"type": "object"}));
    answer["properties"]["sent"] = json!({"type": "integer"});
    let mut redrive =
        operation(&format!("Send dead letters of {topic} back"), &json_answer(&answer));
    redrive["requestBody"] = json_body(
        &json!({"type": "object", "properties": properties, "additionalProperties": false}),
    );
    redrive
}

fn named(schema: &str) -> Value {
    json!({"$ref": format!("#/components/schemas/{schema}")})
}

fn json_body(schema: &Value) -> Value {
    json!({"required": true, "content": {"application/json": {"schema": schema}}})
}

fn json_answer(schema: &Value) -> Value {
    json!({"200": {"description": "Done", "content": {"application/json": {"schema": schema}}}})
}

fn optional(place: &str, name: &str, schema: &Value, description: &str) -> Value {
    json!({"name": name, "in": place, "schema": schema, "description": description})
}

fn operation(summary: &str, successes: &Value) -> Value {
    let mut responses = successes.clone();
    let problem = json!({"application/problem+json": {"schema": named("Problem")}});
    responses["default"] = json!({"description": "The cause and the remedy", "content": problem});
    json!({"summary": summary, "parameters": [], "responses": responses})
}

fn produce(topic: &str, body: Option<&Value>) -> Value {
    let mut produce =
        operation(&format!("Publish one message to {topic}"), &json_answer(&named("Stored")));
    produce["parameters"] =
        json!([optional("header", "Weir-Key", &json!({"type": "string"}), "Its key.")]);
    let any =
        || json!({"content": {"application/json": {"schema": {}}, "application/octet-stream": {}}});
    produce["requestBody"] = body.map_or_else(any, json_body);
    produce
}

fn batch(topic: &str, body: Option<&Value>) -> Value {
    let results = json_answer(&bodies::list_of("results", &named("Stored")));
    let mut batch = operation(&format!("Publish several messages to {topic}, in order"), &results);
    let mut messages = bodies::list_of("messages", &bodies::incoming(body));
    messages["additionalProperties"] = false.into();
    batch["requestBody"] = json_body(&messages);
    batch
}

fn poll(topic: &str) -> Value {
    let mut page = json_answer(&bodies::list_of("messages", &named("Message")));
    page["200"]["content"]["text/event-stream"] = json!({});
    let mut poll = operation(&format!("Poll, replay or stream {topic}"), &page);
    let text = json!({"type": "string"});
    let place = "[0-9]{1,9}[:-][0-9]{1,18}";
    let cursor = json!({"type": "string", "pattern": format!("^({place}(,{place})*)?$")});
    let since = json!({"anyOf": [{"type": "string", "format": "date-time"}, bodies::duration()]});
    poll["parameters"] = json!([
        optional(
            "query",
            "max",
            &json!({"type": "integer", "minimum": 1, "maximum": u32::MAX}),
            "100 by default."
        ),
        optional(
            "query",
            "wait",
            &bodies::duration(),
            "How long to wait for the first; 5s by default."
        ),
        optional(
            "query",
            "cursor",
            &cursor,
            "Replay from the cursor of a page, or from after an id."
        ),
        optional(
            "query",
            "since",
            &since,
            "With no cursor, replay from a time, or from that long ago."
        ),
        optional("query", "body", &json!({"enum": ["auto", "base64"]}), "The form of bodies."),
        optional("header", "Weir-Client-Id", &text, "Read as a consumer that gets every message."),
    ]);
    poll
}

fn backends(OwnRoute { route, .. }: &OwnRoute<'_>) -> Value {
    let object = json!({"application/json": {"schema": {"type": "object"}}});
    let content = match route.output_encoding.unwrap_or_default() {
        OutputEncoding::Json | OutputEncoding::FastJson => object,
        OutputEncoding::JsonCollection => {
            json!({"application/json": {"schema": {"type": "array"}}})
        }
        _ => json!({"*/*": {}}),
    };
    let mut call = operation(
        "Call its backends",
        &json!({"200": {"description": "Their answer", "content": content}}),
    );
    let passed = [("query", &route.input_query_strings), ("header", &route.input_headers)];
    let passed = passed.into_iter().flat_map(|(place, names)| {
        let names = names.iter().filter(|name| *name != "*");
        names.map(move |name| optional(place, name, &json!({"type": "string"}), "Passed on."))
    });
    call["parameters"] = passed.collect();
    call
}
