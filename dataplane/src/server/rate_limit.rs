//! The rate limits of an endpoint or a route.

use std::{sync::Arc, time::Duration};

use http::request::Parts;
use weir_crds::resources::{CallerKey, CallerRateLimit, RateLimit};

use crate::{
    http::dialect::RequestContext,
    runtime::{
        error::{Error, ErrorKind},
        reload_cache::ReloadCache,
        token_bucket::{Bucket, Buckets},
    },
};

/// An error, and how long to wait before retrying.
type Checked = Result<(), (Error, Duration)>;

#[derive(Clone)]
pub(super) struct RateLimits {
    all: Option<Arc<Bucket>>,
    each: Option<(Arc<Buckets>, CallerRateLimit)>,
}

impl RateLimits {
    /// The buckets of `owner` survive a reload as long as their settings are unchanged.
    pub(super) fn new(
        owner: &str,
        all: Option<&RateLimit>,
        each: Option<&CallerRateLimit>,
        cache: &mut ReloadCache,
    ) -> Self {
        Self {
            all: all.map(|limit| cache.get((owner, limit), || Bucket::new(limit))),
            each: each
                .map(|spec| (cache.get((owner, spec), || Buckets::new(&spec.limit)), spec.clone())),
        }
    }

    /// Per-caller limits are checked first, so that a caller over its limit uses none of the shared
    /// one.
    pub(super) fn check(levels: [&Self; 2], context: &RequestContext, head: &Parts) -> Checked {
        levels.iter().try_for_each(|level| level.check_caller(context, head))?;
        let mut shared = levels.iter().filter_map(|level| level.all.as_ref());
        shared.try_for_each(|bucket| bucket.take()).map_err(|wait| {
            (
                ErrorKind::Overloaded
                    .because("its callers are over this route's rate limit; retry later"),
                wait,
            )
        })
    }

    fn check_caller(&self, context: &RequestContext, head: &Parts) -> Checked {
        let Some((buckets, CallerRateLimit { by, name, .. })) = &self.each else { return Ok(()) };
        let name = name.as_deref().unwrap_or_default();
        let named = |value: Option<&[u8]>| {
            value.filter(|value| !value.is_empty()).map(|value| buckets.take(value)).ok_or_else(
                || {
                    let cause = format!("the rate limit identifies callers by {name}; send it");
                    (ErrorKind::SlowDown.because(cause), Duration::ZERO)
                },
            )
        };
        let taken = match by {
            CallerKey::Subscription => buckets.take(context.caller.clients().keys().next()),
            CallerKey::Address => buckets.take(context.address),
            CallerKey::Header => named(head.headers.get(name).map(http::HeaderValue::as_bytes))?,
            CallerKey::Placeholder => named(context.placeholder(name))?,
        };
        taken.map_err(|wait| {
            (ErrorKind::SlowDown.because("this caller is over its rate limit; slow down"), wait)
        })
    }
}
