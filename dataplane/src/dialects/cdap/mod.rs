//! The CDAP dialect: its messaging service as documented under `/v3`, and as CDAP's own client uses
//! it under `/v1`.
//!
//! All state is in the topic (see [`marks`]), so every replica gives the same responses.

mod avro;
mod encoding;
mod failure;
#[cfg(test)]
mod fuzz;
mod ids;
mod journal;
mod json;
mod marks;
mod poll;
mod publish;
mod rollbacks;
mod topics;
mod transaction;
mod wire;

use std::sync::Arc;

use axum::{
    body::Body,
    extract::Request,
    response::{IntoResponse, Response},
};
use http::request::Parts;
use weir_crds::{Id, config::sidecar::ListedTopic, resources::CdapSettings};

use self::{failure::Failure, rollbacks::Rollbacks, wire::Flavor};
use super::topic_directory::{TopicDirectory, TopicName};
use crate::{
    http::dialect::{Dialect, Handler, Mount, RequestContext, Setup},
    runtime::error::{Error, ErrorKind, Result},
};

type HandlerResult = Result<Response, Failure>;

pub(super) struct Cdap(pub(super) CdapSettings);

impl Dialect for Cdap {
    fn mounts(&self, setup: &mut Setup<'_>) -> Vec<Mount> {
        let (directory, rollbacks) =
            (TopicDirectory::new(setup), setup.cache.get((), Rollbacks::default));
        let api = Arc::new(Service { directory, settings: self.0.clone(), rollbacks });
        setup
            .endpoint
            .base_paths
            .iter()
            .flat_map(|base| Mount::under(base, Arc::clone(&api)))
            .collect()
    }

    fn refuse(&self, error: Error, _: &Parts) -> Response {
        Failure::from(error).into_response()
    }

    /// CDAP's own services send an `Authorization` that only CDAP can check.
    fn shares_credential_headers(&self) -> bool {
        true
    }
}

struct Service {
    directory: TopicDirectory,
    settings: CdapSettings,
    rollbacks: Arc<Rollbacks>,
}

/// A request within one of CDAP's namespaces.
struct Call<'a> {
    service: &'a Service,
    context: RequestContext,
    head: &'a Parts,
    flavor: Flavor,
    namespace: &'a str,
}

impl Handler for Service {
    async fn handle(&self, context: RequestContext, request: Request) -> Response {
        let (head, body) = request.into_parts();
        self.serve(context, &head, body).await.into_response()
    }
}

impl Service {
    async fn serve(&self, context: RequestContext, head: &Parts, body: Body) -> HandlerResult {
        let no_route = || {
            let cause = format!("there is no route {:?}; correct it", head.uri.path());
            Err(ErrorKind::NotFound.because(cause).into())
        };
        let segments = self.directory.segments(head.uri.path())?;
        let path: Vec<&str> = segments.iter().map(AsRef::as_ref).collect();
        let [version, "namespaces", namespace, "topics", rest @ ..] = path.as_slice() else {
            return no_route();
        };
        check_name("namespace", namespace)?;
        let flavor = if *version == "v1" { Flavor::Service } else { Flavor::Guide };
        let call = Call { service: self, context, head, flavor, namespace };
        match (head.method.as_str(), rest) {
            ("GET", []) => Ok(call.list_topics()),
            ("PUT", [topic]) => call.create_topic(topic, body).await,
            ("GET", [topic]) => call.show_topic(topic),
            ("DELETE", [topic]) => call.delete_topic(topic).await,
            ("PUT", [topic, "properties"]) => call.update_topic(topic, body).await,
            ("POST", [topic, "publish"]) => call.publish(topic, body).await,
            ("POST", [topic, "store"]) => call.store(topic, body).await,
            ("POST", [topic, "rollback"]) => call.roll_back(topic, body).await,
            ("POST", [topic, "poll"]) => call.poll(topic, body).await,
            (method, [] | [_] | [_, "properties" | "publish" | "store" | "rollback" | "poll"]) => {
                let cause = format!("this path does not take {method}; use another method");
                Err(ErrorKind::WrongMethod.because(cause).into())
            }
            _ => no_route(),
        }
    }
}

impl Call<'_> {
    fn directory(&self) -> &TopicDirectory {
        &self.service.directory
    }

    /// The Kubernetes namespace whose declared Topics this CDAP namespace shows.
    fn declared_in(&self) -> Option<&String> {
        let home = &self.directory().endpoint.id.namespace;
        let mapped = self.service.settings.namespaces.get(self.namespace);
        mapped.or((home == self.namespace).then_some(home))
    }

    fn topic_name(&self, name: &str) -> TopicName {
        let declared = self.declared_in().map(|namespace| Id::new(namespace, name));
        TopicName { declared, dynamic: format!("{}/{name}", self.namespace) }
    }

    /// A declared Topic may have a name that CDAP would refuse.
    fn topic(&self, name: &str) -> Result<&ListedTopic> {
        self.directory().find(&self.context.caller, &self.topic_name(name)).map_err(|error| {
            let is_free = error.kind == ErrorKind::NotFound;
            check_name("topic", name).err().filter(|_| is_free).unwrap_or(error)
        })
    }
}

fn check_name(what: &str, name: &str) -> Result<()> {
    if !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c)) {
        return Ok(());
    }
    let cause = format!("{name:?} cannot be a {what}; use only letters, digits, _ and -");
    Err(ErrorKind::BadInput.because(cause))
}
