//! The routes of ApiEndpoints.

use std::{collections::BTreeMap, sync::Arc};

use axum::{
    extract::Request,
    response::{IntoResponse, Response},
};
use http::{HeaderValue, Method, header::ALLOW};
use percent_encoding::percent_decode_str;
use weir_crds::{Id, resources::Route, sidecar::Endpoint, template::Template};

use super::{
    native::{self, Call, Problem, Settling},
    template::Scope,
};
use crate::delivery::{Caller, Grants};

#[derive(Default)]
pub(super) struct Routes(BTreeMap<&'static str, matchit::Router<Target>>);

struct Target {
    caller: Arc<Caller>,
    topic: String,
    action: Action,
}

enum Action {
    Produce { key: Option<Template> },
    Poll,
    Settle(Settling),
}

/// The route that a request matched.
pub(super) struct Found<'a> {
    target: &'a Target,
    placeholders: Vec<(String, Vec<u8>)>,
}

impl Routes {
    pub(super) fn new(grants: &Grants, endpoints: &[Endpoint]) -> Self {
        let mut routes = Self::default();
        for Endpoint { id, subscriptions, routes: declared } in endpoints {
            let caller = Arc::new(grants.caller(|caller| subscriptions.contains(caller)));
            for route in declared {
                if let Err(cause) = routes.add(route, &id.namespace, &caller) {
                    tracing::warn!(endpoint = %id, "{} is not served: {cause}", route.path);
                }
            }
        }
        routes
    }

    fn add(&mut self, route: &Route, home: &str, caller: &Arc<Caller>) -> Result<(), String> {
        let mut insert = |method, path: &str, topic: &str, action| {
            let topic = Id::parse(topic, home).to_string();
            let target = Target { caller: Arc::clone(caller), topic, action };
            self.0.entry(method).or_default().insert(path, target).map_err(|e| e.to_string())
        };
        let method = route.method().as_str();
        if let Some(produce) = &route.produce {
            let key = produce.key.as_deref().map(Template::parse).transpose()?;
            insert(method, &route.path, &produce.topic, Action::Produce { key })?;
        }
        if let Some(consume) = &route.consume {
            insert(method, &route.path, &consume.topic, Action::Poll)?;
            for (verb, settling) in Settling::ALL {
                let path = format!("{}/{verb}", route.path.trim_end_matches('/'));
                insert("POST", &path, &consume.topic, Action::Settle(settling))?;
            }
        }
        Ok(())
    }

    /// Gives nothing for a path that is left to the native API.
    pub(super) fn find(&self, method: &Method, path: &str) -> Option<Result<Found<'_>, Response>> {
        if let Some(matched) = self.0.get(method.as_str()).and_then(|paths| paths.at(path).ok()) {
            let decode =
                |(name, value): (&str, _)| (name.to_owned(), percent_decode_str(value).collect());
            let placeholders = matched.params.iter().map(decode).collect();
            return Some(Ok(Found { target: matched.value, placeholders }));
        }
        if path.starts_with(native::ROOT) {
            return None;
        }
        let others = self.0.iter().filter(|(_, paths)| paths.at(path).is_ok());
        let allowed = others.map(|(method, _)| *method).collect::<Vec<_>>().join(", ");
        let allowed = HeaderValue::try_from(allowed).ok().filter(|allowed| !allowed.is_empty())?;
        Some(Err(([(ALLOW, allowed)], Problem::wrong_method(method)).into_response()))
    }
}

impl Found<'_> {
    pub(super) async fn serve(self, request: Request) -> Response {
        let Target { caller, topic, action } = self.target;
        let call = Call::new(Arc::clone(caller), topic.clone(), request);
        match action {
            Action::Produce { key } => {
                native::produce(call, |head, subscription, message| {
                    if let Some(key) = key {
                        let scope = Scope {
                            head,
                            placeholders: &self.placeholders,
                            subscription,
                            topic,
                            message,
                        };
                        message.key = Some(scope.fill(key)?);
                    }
                    Ok(())
                })
                .await
            }
            Action::Poll => native::consume(call).await,
            Action::Settle(settling) => native::settle(call, *settling).await,
        }
        .into_response()
    }
}
