//! The request id, the transaction id and the client identifier.

use std::{collections::BTreeMap, fmt::Write};

use http::{HeaderMap, HeaderName, HeaderValue, request::Parts};
use ring::digest::{SHA256, digest};
use weir_crds::config::sidecar::Endpoint;

use super::query;
use crate::{
    gateway::template::RequestIds,
    http::dialect::{self, RequestContext},
};

const REQUEST_ID: &str = "X-Gravitee-Request-Id";
const TRANSACTION_ID: &str = "X-Gravitee-Transaction-Id";
const CLIENT_IDENTIFIER: &str = "X-Gravitee-Client-Identifier";
const MAX_ID_BYTES: usize = 128;

/// The header `name`, or else the query parameter. A blank value counts as missing.
fn given(head: &Parts, name: &str) -> Option<String> {
    let in_header = head.headers.get(name).map(|id| String::from_utf8_lossy(id.as_bytes()).into());
    let is_given = |id: &String| !id.trim().is_empty();
    in_header.filter(is_given).or_else(|| query::get(&head.uri, name).filter(is_given))
}

fn header(name: &str, value: &str) -> Option<(HeaderName, HeaderValue)> {
    Some((name.try_into().ok()?, value.try_into().ok()?))
}

pub(super) fn of_request(head: &Parts) -> RequestIds {
    let given = |name| {
        given(head, name).filter(|id| id.len() <= MAX_ID_BYTES && header(name, id).is_some())
    };
    let request = given(REQUEST_ID).unwrap_or_else(|| uuid::Uuid::new_v4().to_string());
    RequestIds { transaction: given(TRANSACTION_ID).unwrap_or_else(|| request.clone()), request }
}

pub(super) fn headers(ids: &RequestIds) -> HeaderMap {
    let both = [header(REQUEST_ID, &ids.request), header(TRANSACTION_ID, &ids.transaction)];
    both.into_iter().flatten().collect()
}

/// Derives the client identifiers of one endpoint's callers.
pub(super) struct Clients {
    /// The Subscription of the keyless plan.
    keyless: Option<String>,
    gravitee_ids: BTreeMap<String, String>,
}

/// Identifies the consumer that a caller reads as.
pub(super) struct Identifier {
    /// The identifier that the caller supplied, or else the derived one.
    shown: String,
    /// The client id within its Subscription. Without one it reads as the Subscription itself.
    pub(super) named: Option<String>,
}

impl Clients {
    pub(super) fn of(endpoint: &Endpoint) -> Self {
        let keyless = endpoint.settings.anonymous.clone();
        Self { keyless, gravitee_ids: endpoint.gravitee_ids.clone() }
    }

    /// A keyless caller's client id always ends in the hash of its own address, whatever it supplies.
    pub(super) fn identify(&self, context: &RequestContext, head: &Parts) -> Identifier {
        let wanted = dialect::wanted(&head.headers, "");
        let subscription = context.caller.clients().keys().find(|id| wanted.admits(id));
        let is_keyless = subscription.is_some_and(|id| self.keyless.as_ref() == Some(&id.name));
        let base = match subscription {
            _ if is_keyless => sha256(&context.address.to_string()),
            Some(id) => self.gravitee_ids.get(&id.name).unwrap_or(&id.name).clone(),
            None => String::new(),
        };
        // Clients send back the identifier from an earlier response.
        let supplied = given(head, CLIENT_IDENTIFIER);
        let own = supplied.as_deref().filter(|id| *id != base);
        let own = own.map(|id| id.strip_suffix(&format!("-{base}")).unwrap_or(id));
        let named = match own {
            Some(own) if is_keyless => Some(format!("{own}-{base}")),
            None if is_keyless => Some(base.clone()),
            own => own.map(str::to_owned),
        };
        Identifier { shown: supplied.unwrap_or(base), named }
    }
}

impl Identifier {
    pub(super) fn header(&self) -> Option<(HeaderName, HeaderValue)> {
        header(CLIENT_IDENTIFIER, &self.shown)
    }
}

fn sha256(text: &str) -> String {
    digest(&SHA256, text.as_bytes()).as_ref().iter().fold(String::new(), |mut hex, byte| {
        let _ = write!(hex, "{byte:02x}");
        hex
    })
}
