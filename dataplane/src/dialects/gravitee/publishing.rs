//! Gravitee's HTTP POST entrypoint, and the publishing that it shares with WebSockets.

use std::sync::Arc;

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures::future::join_all;
use http::{StatusCode, header};
use weir_crds::{
    HumanDuration,
    resources::{HttpPostEntrypoint, Route},
};

use super::{API_KEY, Call, failure::Failure};
use crate::{
    gateway::template::MessageTemplate,
    http::body,
    runtime::{
        error::ErrorKind,
        message::{Header, Message},
    },
};

/// Where a `produce` route publishes.
pub(super) struct PublishTarget {
    publication: MessageTemplate,
    timeout: Option<HumanDuration>,
}

impl PublishTarget {
    pub(super) fn of(route: &Route, home: &str) -> Result<Option<Arc<Self>>, String> {
        let Some(produce) = &route.produce else { return Ok(None) };
        let publication = MessageTemplate::new(produce, home)?;
        Ok(Some(Arc::new(Self { publication, timeout: route.timeout })))
    }

    /// Fails if it is already clear, without a message, that `call` cannot publish here.
    pub(super) fn check(&self, call: &Call) -> Result<(), Failure> {
        if !self.publication.topic.reads_message() {
            for topic in call.topics(&self.publication.topic, &Message::default())? {
                call.context.caller.producer(call.wanted(&topic))?;
            }
        }
        Ok(())
    }

    /// Publishes to every topic of the route, or to none if the caller lacks a grant on any.
    pub(super) async fn publish(&self, call: &Call, message: Message) -> Result<(), Failure> {
        let mut sends = Vec::new();
        for topic in call.topics(&self.publication.topic, &message)? {
            let producer = call.context.caller.producer(call.wanted(&topic))?;
            let (scope, mut message) =
                (call.scope().acting(&producer.subscription, &topic), message.clone());
            let completed = self.publication.complete(&scope, &mut message);
            completed.map_err(Failure::of_override)?;
            sends.push(producer.publish_one(message));
        }
        let sending = join_all(sends);
        let results = match self.timeout {
            Some(timeout) => tokio::time::timeout(timeout.get(), sending).await.map_err(|_| {
                ErrorKind::OutcomeUnknown.because(format!(
                    "the route's timeout of {timeout} passed, so the outcome is unknown"
                ))
            })?,
            None => sending.await,
        };
        Ok(results.into_iter().try_for_each(|result| result.map(drop))?)
    }
}

pub(super) async fn post(
    target: &PublishTarget,
    settings: &HttpPostEntrypoint,
    call: &Call,
    body: Body,
) -> Result<Response, Failure> {
    let whole = body::read(&call.head.headers, body).await?;
    let mut message = Message { body: Some(whole.bytes.clone()), ..Message::default() };
    if settings.request_headers_to_message {
        let secrets = [header::AUTHORIZATION, header::PROXY_AUTHORIZATION, header::COOKIE, API_KEY];
        let mut headers = call.head.headers.clone();
        body::forget_coding(&mut headers);
        let headers = headers.iter().filter(|(name, _)| !secrets.contains(name));
        message.headers.extend(headers.map(|(name, value)| {
            Header::new(name.to_string(), Bytes::copy_from_slice(value.as_bytes()))
        }));
    }
    target.publish(call, message).await?;
    Ok(StatusCode::ACCEPTED.into_response())
}
