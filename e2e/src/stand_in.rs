//! Small HTTP servers that stand in for what is not Weir's: an application, and a schema registry.

use std::{
    net::SocketAddr,
    sync::{Arc, Mutex},
};

use axum::{
    Json, Router,
    body::Bytes,
    extract::{Path, State},
    http::{HeaderMap, Method, StatusCode, Uri, header::AUTHORIZATION},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use serde_json::{Value, json};
use tokio::{
    net::TcpListener,
    sync::{mpsc, oneshot},
};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::wait::PATIENCE;

/// Serves `router` until the guard is dropped.
pub async fn serve(address: SocketAddr, router: Router) -> DropGuard {
    let (listener, stop) = (TcpListener::bind(address).await.unwrap(), CancellationToken::new());
    tokio::spawn(
        axum::serve(listener, router)
            .with_graceful_shutdown(stop.clone().cancelled_owned())
            .into_future(),
    );
    stop.drop_guard()
}

/// An application whose every response the test supplies.
pub struct App {
    calls: mpsc::Receiver<Call>,
    _serving: DropGuard,
}

/// A request that waits for its answer. If it is dropped, the answer is 500.
#[derive(Debug)]
pub struct Call {
    /// Its method.
    pub method: Method,
    /// Its path and query.
    pub uri: Uri,
    /// Its headers.
    pub headers: HeaderMap,
    /// Its body.
    pub body: Bytes,
    reply: oneshot::Sender<Response>,
}

impl App {
    /// Starts to listen.
    pub async fn listen(address: SocketAddr) -> Self {
        let (sender, calls) = mpsc::channel(1000);
        let handle = async move |method, uri, headers, body| {
            let (reply, answer) = oneshot::channel();
            let _ = sender.send(Call { method, uri, headers, body, reply }).await;
            answer.await.unwrap_or_else(|_| StatusCode::INTERNAL_SERVER_ERROR.into_response())
        };
        Self { calls, _serving: serve(address, Router::new().fallback(handle)).await }
    }

    /// Waits for the next request.
    pub async fn next(&mut self) -> Call {
        let next = tokio::time::timeout(PATIENCE, self.calls.recv()).await;
        next.ok().flatten().unwrap_or_else(|| panic!("no request came"))
    }

    /// Whether no request is waiting.
    pub fn is_quiet(&self) -> bool {
        self.calls.is_empty()
    }
}

impl Call {
    /// The value of a header, which is empty if there is none.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| str::from_utf8(value.as_bytes()).unwrap())
    }

    /// Answers with a status and headers.
    pub fn answer(self, status: u16, headers: &[(&str, &str)]) {
        let response = Response::builder().status(status);
        let response =
            headers.iter().fold(response, |all, (name, value)| all.header(*name, *value));
        self.respond(response.body(axum::body::Body::empty()).unwrap());
    }

    /// Answers with anything.
    pub fn respond(self, response: impl IntoResponse) {
        let _ = self.reply.send(response.into_response());
    }
}

/// The part of Confluent's registry API that Weir and Confluent's serializers use, with the logins
/// and references that Apicurio lacks. Its one rule of compatibility is that an Avro record's new
/// field needs a default.
#[derive(Clone, Default)]
pub struct Registry(Arc<Mutex<Vec<(String, Value)>>>);

/// What the [`Registry`] wants as Basic authentication.
pub const REGISTRY_LOGIN: (&str, &str) = ("registrar", "stamp");

/// What it takes as a bearer token.
pub const REGISTRY_TOKEN: &str = "stamped-pass";

type Answer = Result<Json<Value>, (StatusCode, Json<Value>)>;

fn refuse(code: u16, message: &str) -> (StatusCode, Json<Value>) {
    let status = StatusCode::from_u16(if code > 999 { code / 100 } else { code }).unwrap();
    (status, Json(json!({"error_code": code, "message": message})))
}

impl Registry {
    /// Serves the schemas that it has, until the guard is dropped.
    pub async fn listen(&self, address: SocketAddr) -> DropGuard {
        let guard = async |request: axum::extract::Request| {
            let given = request.headers().get(AUTHORIZATION);
            let is_known = given.is_some_and(|login| {
                login == "Basic cmVnaXN0cmFyOnN0YW1w"
                    || *login == format!("Bearer {REGISTRY_TOKEN}")
            });
            if is_known { Ok(request) } else { Err(refuse(401, "Unauthorized")) }
        };
        let router = Router::new()
            .route("/schemas/ids/{id}", get(by_id))
            .route("/subjects/{subject}", post(look_up))
            .route("/subjects/{subject}/versions", post(register))
            .route("/subjects/{subject}/versions/{version}", get(version))
            .route("/compatibility/subjects/{subject}/versions/latest", post(check))
            .layer(axum::middleware::map_request(guard));
        serve(address, router.with_state(self.clone())).await
    }

    /// The manifests `broker`, with the registry at `address` and a Secret for it.
    pub fn added_to(broker: &str, address: SocketAddr) -> String {
        let spec =
            format!("spec: {{schemaRegistry: {{url: 'http://{address}', secretName: registry}}, ");
        let login = [("username", REGISTRY_LOGIN.0), ("password", REGISTRY_LOGIN.1)];
        broker.replace("spec: {", &spec) + &crate::broker::secret("registry", &login)
    }

    /// The subject of each schema, in the order of their ids.
    pub fn subjects(&self) -> Vec<String> {
        self.0.lock().unwrap().iter().map(|(subject, _)| subject.clone()).collect()
    }

    fn find(&self, subject: &str, schema: &Value) -> Option<Value> {
        let index =
            self.0.lock().unwrap().iter().position(|(s, known)| s == subject && known == schema)?;
        let mut found = schema.clone();
        let version = self.versions(subject).iter().position(|known| known == schema)? + 1;
        (found["subject"], found["id"]) = (json!(subject), json!(index + 1));
        found["version"] = json!(version);
        Some(found)
    }

    fn versions(&self, subject: &str) -> Vec<Value> {
        let all = self.0.lock().unwrap();
        all.iter().filter(|(known, _)| known == subject).map(|(_, schema)| schema.clone()).collect()
    }

    fn is_compatible(&self, subject: &str, schema: &Value) -> Option<bool> {
        let latest = &self.versions(subject).pop()?;
        let fields =
            |schema: &Value| parsed(schema)["fields"].as_array().cloned().unwrap_or_default();
        let is_old = |field: &Value| fields(latest).iter().any(|old| old["name"] == field["name"]);
        Some(fields(schema).iter().all(|field| is_old(field) || field.get("default").is_some()))
    }
}

/// The text of `schema` as JSON, which is null for Protobuf.
fn parsed(schema: &Value) -> Value {
    schema["schema"].as_str().unwrap().parse().unwrap_or_default()
}

/// A request's schema, with its type and references, in the form that is kept.
fn schema_in(body: &[u8]) -> Value {
    let request: Value = serde_json::from_slice(body).unwrap();
    // A registry parses a schema, so it takes `{"type": "string"}` for `"string"`.
    let is_avro = request["schemaType"].as_str().is_none_or(|language| language == "AVRO");
    let mut schema = match parsed(&request) {
        _ if !is_avro => json!({"schema": request["schema"], "schemaType": request["schemaType"]}),
        avro if avro == json!({"type": avro["type"]}) => {
            json!({"schema": avro["type"].to_string()})
        }
        avro => json!({"schema": avro.to_string()}),
    };
    schema["references"] = request["references"].as_array().cloned().unwrap_or_default().into();
    schema
}

async fn by_id(State(registry): State<Registry>, Path(id): Path<usize>) -> Answer {
    let all = registry.0.lock().unwrap();
    let (_, schema) =
        all.get(id.wrapping_sub(1)).ok_or_else(|| refuse(40403, "Schema not found"))?;
    Ok(Json(schema.clone()))
}

async fn version(
    State(registry): State<Registry>,
    Path((subject, version)): Path<(String, String)>,
) -> Answer {
    let all = registry.versions(&subject);
    let wanted = version.parse().map_or(all.last(), |number: usize| all.get(number - 1));
    let found = wanted.and_then(|schema| registry.find(&subject, schema));
    found.map(Json).ok_or_else(|| refuse(40401, "Subject not found"))
}

async fn look_up(
    State(registry): State<Registry>,
    Path(subject): Path<String>,
    body: Bytes,
) -> Answer {
    registry
        .find(&subject, &schema_in(&body))
        .map(Json)
        .ok_or_else(|| refuse(40403, "Schema not found"))
}

async fn check(
    State(registry): State<Registry>,
    Path(subject): Path<String>,
    body: Bytes,
) -> Answer {
    let is_compatible = registry.is_compatible(&subject, &schema_in(&body));
    Ok(Json(
        json!({"is_compatible": is_compatible.ok_or_else(|| refuse(40401, "Subject not found"))?}),
    ))
}

async fn register(
    State(registry): State<Registry>,
    Path(subject): Path<String>,
    body: Bytes,
) -> Answer {
    let schema = schema_in(&body);
    if registry.find(&subject, &schema).is_none() {
        if registry.is_compatible(&subject, &schema) == Some(false) {
            return Err(refuse(
                409,
                "Schema being registered is incompatible with an earlier schema",
            ));
        }
        registry.0.lock().unwrap().push((subject.clone(), schema.clone()));
    }
    Ok(Json(registry.find(&subject, &schema).unwrap()))
}
