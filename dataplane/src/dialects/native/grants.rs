//! Finds the consumer or Subscription that a request to consume names.

use std::sync::Arc;

use http::HeaderName;

use super::{Call, query::Parameters};
use crate::{
    delivery::{Consumer, TopicRef},
    runtime::error::Result,
};

const CLIENT_ID: HeaderName = HeaderName::from_static("weir-client-id");

pub(super) fn wanted<'a>(call: &'a Call, parameters: &'a Parameters) -> TopicRef<'a> {
    let wanted = call.wanted();
    TopicRef { subscription: wanted.subscription.or(parameters.subscription.as_deref()), ..wanted }
}

/// The consumer that a request reads from.
pub(super) async fn consumer(call: &Call, parameters: &Parameters) -> Result<Arc<Consumer>> {
    let entry = call.caller.consumer(wanted(call, parameters))?;
    if parameters.seek()?.is_some() {
        return Ok(Arc::clone(entry));
    }
    let named = call.head.headers.get(CLIENT_ID).map(|id| String::from_utf8_lossy(id.as_bytes()));
    entry
        .polled_as(named.as_deref().or(parameters.client_id.as_deref()).filter(|id| !id.is_empty()))
        .await
}
