//! The API of Axual's REST Proxy: produce, consume and schema lookup.

mod consume;
mod exception;
mod headers;
mod instances;
mod produce;
mod schema;
mod wire;

use std::sync::Arc;

use axum::{body::Body, extract::Request, response::Response};
use http::{Method, request::Parts};
use weir_crds::{Id, resources::AxualSettings};

use self::instances::Instances;
use crate::{
    delivery::TopicRef,
    http::dialect::{Dialect, Handler, Mount, Protection, RequestContext, Setup},
    runtime::error::{Error, ErrorKind, Result},
};

pub(super) struct Axual;

impl Dialect for Axual {
    fn mounts(&self, setup: &mut Setup<'_>) -> Vec<Mount> {
        let endpoint = setup.endpoint;
        let settings = endpoint.settings.axual.clone().unwrap_or_default();
        let limits = (&endpoint.id, settings.idle(), settings.max_instances);
        let proxy = Arc::new(Proxy {
            producers: setup.cache.get(limits, || Instances::new(&settings)),
            consumers: setup.cache.get(limits, || Instances::new(&settings)),
            cluster: settings.cluster.clone().unwrap_or_else(|| endpoint.id.name.clone()),
            home: endpoint.id.namespace.clone(),
            settings,
        });
        let mut mounts = Vec::new();
        for base in &endpoint.base_paths {
            let services: &[_] = if base.ends_with("/schema") {
                &[(Method::POST, Service::Schema)]
            } else {
                &[(Method::POST, Service::Produce), (Method::GET, Service::Consume)]
            };
            mounts.extend(services.iter().map(|(method, service)| Mount {
                method: Some(method.clone()),
                path: format!("{base}/{{environment}}/{{stream}}"),
                protection: Protection::Full,
                handler: Arc::new((Arc::clone(&proxy), *service)),
            }));
        }
        mounts
    }

    fn refuse(&self, error: Error, head: &Parts) -> Response {
        exception::respond(&error, head)
    }

    fn shares_credential_headers(&self) -> bool {
        true
    }
}

/// What the calls of one endpoint share.
struct Proxy {
    settings: AxualSettings,
    home: String,
    cluster: String,
    producers: Arc<Instances<produce::Instance>>,
    consumers: Arc<Instances<consume::Instance>>,
}

#[derive(Clone, Copy)]
enum Service {
    Produce,
    Consume,
    Schema,
}

/// A request about one stream.
struct Call<'a> {
    proxy: &'a Proxy,
    context: &'a RequestContext,
    head: &'a Parts,
    environment: &'a str,
    stream: &'a str,
    /// Its Topic, as `namespace/name`.
    topic: String,
}

impl<'a> Call<'a> {
    fn new(proxy: &'a Proxy, context: &'a RequestContext, head: &'a Parts) -> Result<Self> {
        let segment = |name| context.placeholder(name).and_then(|bytes| str::from_utf8(bytes).ok());
        let [environment, stream] =
            ["environment", "stream"].map(|it| segment(it).unwrap_or_default());
        let AxualSettings { environments, topic_pattern, .. } = &proxy.settings;
        let own = (environments.is_empty() && environment == proxy.home).then_some(&proxy.home);
        let namespace = environments.get(environment).or(own).ok_or_else(|| {
            ErrorKind::NotFound.because(format!(
                "there is no environment {environment:?}; correct it, or add it to the \
                 ApiEndpoint's axual.environments"
            ))
        })?;
        let name = fill(topic_pattern.as_deref(), environment, ("{topic}", stream));
        let topic = context.caller.topic_called(namespace, &name);
        let topic = topic.unwrap_or_else(|| Id::new(namespace, name)).to_string();
        Ok(Self { proxy, context, head, environment, stream, topic })
    }

    fn wanted(&self) -> TopicRef<'_> {
        crate::http::dialect::wanted(&self.head.headers, &self.topic)
    }

    /// The name of the group of `application`.
    fn group(&self, application: &str) -> String {
        let pattern = self.proxy.settings.group_pattern.as_deref();
        fill(pattern, self.environment, ("{group}", application))
    }
}

/// The caller's value is substituted last, so it is never mistaken for a placeholder.
fn fill(pattern: Option<&str>, environment: &str, (placeholder, value): (&str, &str)) -> String {
    pattern.unwrap_or(placeholder).replace("{environment}", environment).replace(placeholder, value)
}

impl Handler for (Arc<Proxy>, Service) {
    async fn handle(&self, context: RequestContext, request: Request) -> Response {
        let ((proxy, service), (head, body)) = (self, request.into_parts());
        let served = async { service.serve(&Call::new(proxy, &context, &head)?, body).await };
        served.await.unwrap_or_else(|error| exception::respond(&error, &head))
    }
}

impl Service {
    async fn serve(self, call: &Call<'_>, body: Body) -> Result<Response> {
        match self {
            Self::Produce => produce::serve(call, body).await,
            Self::Consume => consume::serve(call).await,
            Self::Schema => schema::serve(call, body).await,
        }
    }
}
