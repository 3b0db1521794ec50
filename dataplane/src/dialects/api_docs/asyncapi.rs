//! Builds the AsyncAPI document. Operations are named from the caller's side: producing is `send`.

use serde_json::{Map, Value, json};
use weir_crds::{expr::template::RoutePath, resources::NATIVE_PATH};

use super::{Components, TopicAccess, VisibleApi, info, topic_access};

pub(super) fn document(visible: &VisibleApi<'_>) -> Value {
    let mut api = Builder::default();
    for (name, used) in visible.native.map(topic_access).unwrap_or_default().into_values() {
        let path = format!("{NATIVE_PATH}/{name}/messages");
        api.add(&name.replace('/', "_"), &path, ("POST", "GET"), used);
    }
    for (index, own) in visible.routes.iter().enumerate() {
        let used = match (&own.route.produce, &own.route.consume) {
            (Some(to), _) => TopicAccess { consumes: false, ..own.access_of(&to.topic) },
            (_, Some(of)) => TopicAccess { produces: false, ..own.access_of(&of.topic) },
            _ => continue,
        };
        // No topic's name has an upper-case letter.
        let method = own.route.method().as_str();
        api.add(&format!("Route{index}"), &own.route.path, (method, method), used);
    }
    json!({
        "asyncapi": "3.0.0",
        "info": info(),
        "channels": api.channels,
        "operations": api.operations,
        "components": {"schemas": api.components.0},
    })
}

#[derive(Default)]
struct Builder {
    channels: Map<String, Value>,
    operations: Map<String, Value>,
    components: Components,
}

impl Builder {
    fn add(
        &mut self,
        name: &str,
        path: &str,
        (sending, receiving): (&str, &str),
        used: TopicAccess,
    ) {
        if !used.produces && !used.consumes {
            return;
        }
        let message = match used.body {
            Some(schema) => {
                json!({"contentType": "application/json", "payload": self.components.add(name, schema)})
            }
            None => json!({"description": "Any bytes."}),
        };
        let placeholders = RoutePath::parse(path).unwrap_or_default().placeholders.into_iter();
        let parameters: Map<_, _> = placeholders
            .filter(|name| name != RoutePath::REST)
            .map(|name| (name, json!({})))
            .collect();
        let address = path.replace("{*", "{");
        let channel =
            json!({"address": address, "parameters": parameters, "messages": {"message": message}});
        self.channels.insert(name.to_owned(), channel);
        for (action, method, is_allowed) in
            [("send", sending, used.produces), ("receive", receiving, used.consumes)]
        {
            if is_allowed {
                let channel = json!({"$ref": format!("#/channels/{name}")});
                let operation = json!({"action": action, "channel": channel, "bindings": {"http": {"method": method}}});
                self.operations.insert(format!("{action}.{name}"), operation);
            }
        }
    }
}
