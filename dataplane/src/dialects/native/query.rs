//! The query parameters of a consume request.

use std::time::{Duration, SystemTime};

use axum::extract::Query;
use http::Uri;
use serde::Deserialize;
use weir_crds::HumanDuration;

use super::wire::Bodies;
use crate::{
    delivery::{PollRequest, Seek},
    runtime::error::{ErrorKind, Result},
};

const DEFAULT_DEMAND: PollRequest = PollRequest { max: 100, wait: Duration::from_secs(5) };
/// Larger values are capped at this.
const MAX_DEMAND: PollRequest = PollRequest { max: 1000, wait: Duration::from_mins(5) };

/// What a request asks for, within the limits and with the defaults.
pub(super) fn demand(max: Option<usize>, wait: Option<HumanDuration>) -> PollRequest {
    PollRequest {
        max: max.unwrap_or(DEFAULT_DEMAND.max).min(MAX_DEMAND.max),
        wait: wait.map_or(DEFAULT_DEMAND.wait, HumanDuration::get).min(MAX_DEMAND.wait),
    }
}

/// A browser cannot add headers to a stream's request, so the query can carry them instead.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Parameters {
    max: Option<usize>,
    wait: Option<HumanDuration>,
    cursor: Option<String>,
    since: Option<String>,
    #[serde(default)]
    pub(super) body: Bodies,
    pub(super) client_id: Option<String>,
    pub(super) subscription: Option<String>,
}

impl Parameters {
    pub(super) fn of(uri: &Uri) -> Result<Self> {
        Query::try_from_uri(uri).map(|Query(parameters)| parameters).map_err(|error| {
            let cause =
                std::error::Error::source(&error).map(ToString::to_string).unwrap_or_default();
            ErrorKind::BadInput.because(format!("{cause}; write the query as ?max=100&wait=5s"))
        })
    }

    pub(super) fn demand(&self) -> PollRequest {
        demand(self.max, self.wait)
    }

    /// Where to replay from, if that is asked for.
    pub(super) fn seek(&self) -> Result<Option<Seek>> {
        let since = self.since.as_deref().map(millis).transpose();
        let cursor = self.cursor.as_deref().map(str::parse).transpose();
        // A client that pages adds the cursor to the query that it began with.
        let seek = since.and_then(|since| Ok(cursor?.map(Seek::From).or(since.map(Seek::Since))));
        seek.map_err(|cause| ErrorKind::BadInput.because(cause))
    }
}

/// Parses a timestamp, or a duration before now.
fn millis(since: &str) -> Result<i64, String> {
    if let Ok(ago) = since.parse::<HumanDuration>() {
        let then = SystemTime::now().checked_sub(ago.get());
        let then = then.and_then(|then| then.duration_since(SystemTime::UNIX_EPOCH).ok());
        return Ok(then.and_then(|then| then.as_millis().try_into().ok()).unwrap_or_default());
    }
    // An unescaped `+` in a query arrives as a space.
    let time = since.replace(' ', "+").parse::<jiff::Timestamp>();
    time.map(jiff::Timestamp::as_millisecond).map_err(|_| {
        format!(
            "since={since:?} is not a time; write one as 2026-01-31T12:00:00Z, or as 15m for 15 minutes ago"
        )
    })
}
