//! The API of ONAP's DMaaP Message Router.

mod batch;
mod consume;
mod failure;
mod filter;
#[cfg(test)]
mod fuzz;
mod keys;
mod publish;
mod signature;
mod topics;

use std::sync::Arc;

use axum::{
    Json,
    body::Body,
    extract::Request,
    response::{Html, IntoResponse, Response},
};
use http::request::Parts;
use serde::de::DeserializeOwned;
use serde_json::Value;
use weir_crds::{
    Id,
    resources::{Access, DmaapSettings},
};

use self::{
    consume::EmptyPolls,
    failure::{Failure, Step},
};
use super::topic_directory::{TopicDirectory, TopicName};
use crate::{
    http::{
        body,
        dialect::{Credential, Dialect, Handler, Mount, Protection, RequestContext, Setup},
    },
    runtime::error::{Error, ErrorKind, Result},
};

type HandlerResult = Result<Response, Failure>;

pub(super) struct Dmaap(pub(super) DmaapSettings);

impl Dialect for Dmaap {
    fn mounts(&self, setup: &mut Setup<'_>) -> Vec<Mount> {
        let (directory, empty_polls) =
            (TopicDirectory::new(setup), EmptyPolls::new(&self.0, setup));
        let api = Arc::new(Service { directory, settings: self.0.clone(), empty_polls });
        let bases = setup.endpoint.base_paths.iter();
        // The documentation also uses `/topic`. Deeper paths are left to other dialects.
        let singular =
            bases.clone().filter_map(|base| base.strip_suffix("/topics")).map(|root| Mount {
                method: None,
                path: format!("{root}/topic/{{name}}"),
                protection: Protection::Full,
                handler: Arc::clone(&api) as _,
            });
        bases.flat_map(|base| Mount::under(base, Arc::clone(&api))).chain(singular).collect()
    }

    fn refuse(&self, error: Error, _: &Parts) -> Response {
        Step::ANY.failed(error).into_response()
    }

    fn take_credential(&self, head: &mut Parts) -> Result<Option<Credential>> {
        signature::take(&mut head.headers, self.0.signature_leeway.get())
    }

    /// Clients send their old installation's login even when none is required.
    fn shares_credential_headers(&self) -> bool {
        true
    }
}

struct Service {
    directory: TopicDirectory,
    settings: DmaapSettings,
    empty_polls: EmptyPolls,
}

/// An authenticated request.
struct Call<'a> {
    service: &'a Service,
    context: RequestContext,
    head: &'a Parts,
}

impl Handler for Service {
    async fn handle(&self, context: RequestContext, request: Request) -> Response {
        let (head, body) = request.into_parts();
        Call { service: self, context, head: &head }.serve(body).await.into_response()
    }
}

impl Call<'_> {
    async fn serve(&self, body: Body) -> HandlerResult {
        let segments = self.directory().segments(self.head.uri.path())?;
        let mut path: Vec<&str> = segments.iter().map(AsRef::as_ref).collect();
        if path.starts_with(&["dmaap", "v1"]) {
            path.drain(..2);
        }
        let method = self.head.method.as_str();
        let wrong_method = || {
            let cause = format!("this path does not take {method}; use another method");
            Err(ErrorKind::WrongMethod.because(cause).into())
        };
        match (method, path.as_slice()) {
            ("POST", ["events", topic] | ["events", "transaction", topic]) => {
                self.publish(topic, body).await
            }
            ("GET", ["events", topic, group, id]) => self.consume(topic, group, id, None).await,
            ("GET", ["events", topic, group, id, last]) if last.starts_with("timeout=") => {
                self.consume(topic, group, id, Some(last)).await
            }
            ("GET", ["events", _] | ["events", _, _]) => Err(Failure::incomplete_poll()),

            ("GET", ["topics"]) => Ok(self.list_topics()),
            ("GET", ["topics", "listAll"]) => Ok(self.list_topics_in_full()),
            ("POST", ["topics" | "topic", "create"]) => self.create_topic(body).await,
            ("GET", ["topics" | "topic", topic]) => self.show_topic(topic),
            ("DELETE", ["topics" | "topic", topic]) => self.delete_topic(topic).await,
            (_, ["topics", topic, list @ ("producers" | "consumers"), rest @ ..])
                if rest.len() < 2 =>
            {
                let access = if *list == "producers" { Access::Produce } else { Access::Consume };
                match (method, rest) {
                    ("GET", []) => self.show_acl(topic, access),
                    ("PUT", [user]) => self.set_access(topic, access, user, true).await,
                    ("DELETE", [user]) => self.set_access(topic, access, user, false).await,
                    _ => wrong_method(),
                }
            }

            ("GET", ["apiKeys"]) => Ok(self.list_keys()),
            ("POST", ["apiKeys", "create"]) => self.create_key(body).await,
            ("GET", ["apiKeys", key]) => self.show_key(key),
            ("PUT" | "PATCH", ["apiKeys", key]) => self.update_key(key, body).await,
            ("DELETE", ["apiKeys", key]) => self.delete_key(key).await,

            (
                _,
                ["topics" | "apiKeys"]
                | ["events" | "topics" | "topic" | "apiKeys", _]
                | ["events", _, _]
                | ["events", _, _, _],
            ) => wrong_method(),
            _ => {
                let cause = format!("there is no route {:?}; correct it", self.head.uri.path());
                Err(ErrorKind::NotFound.because(cause).into())
            }
        }
    }

    fn directory(&self) -> &TopicDirectory {
        &self.service.directory
    }

    fn topic_name(&self, name: &str) -> TopicName {
        let declared = Id::parse(name, &self.directory().endpoint.id.namespace);
        TopicName { declared: Some(declared), dynamic: name.to_owned() }
    }

    /// The first query parameter called `name`, ignoring case.
    fn parameter(&self, name: &str) -> Option<String> {
        let mut all = form_urlencoded::parse(self.head.uri.query()?.as_bytes());
        Some(all.find(|(given, _)| given.eq_ignore_ascii_case(name))?.1.into_owned())
    }

    async fn json<T: DeserializeOwned>(&self, body: Body) -> Result<T, Failure> {
        let whole = body::read(&self.head.headers, body).await?;
        crate::runtime::json::parse(crate::runtime::json::without_bom(&whole.bytes))
            .map_err(Failure::bad_json)
    }
}

fn json(value: &Value) -> Response {
    Json(value).into_response()
}

/// The Message Router labels its plain-text responses as HTML, and some of them echo the caller's
/// input.
fn sentence(text: &str) -> Response {
    Html(quick_xml::escape::escape(text).into_owned()).into_response()
}
