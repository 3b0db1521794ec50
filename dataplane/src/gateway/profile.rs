//! Where the dialects want the engine to differ.

use std::time::Duration;

use http::{HeaderValue, StatusCode};
use weir_crds::resources::Route;

/// The release whose behaviour is followed, as its headers name it.
pub(crate) const KRAKEND_VERSION: &str = "Version 2.13";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Manner {
    Weir,
    KrakenD,
}

impl Manner {
    pub(super) fn is_success(self, status: StatusCode) -> bool {
        match self {
            Self::Weir => status.is_success(),
            Self::KrakenD => matches!(status, StatusCode::OK | StatusCode::CREATED),
        }
    }

    pub(super) fn max_redirects(self) -> usize {
        match self {
            Self::Weir => 0,
            Self::KrakenD => 10,
        }
    }

    pub(super) fn user_agent(self) -> HeaderValue {
        HeaderValue::from_static(match self {
            Self::Weir => concat!("Weir/", env!("CARGO_PKG_VERSION")),
            Self::KrakenD => "KrakenD Version 2.13",
        })
    }

    /// KrakenD gives a merge 85% of the timeout, and concurrent calls 75%.
    pub(super) fn time_for_backends(self, timeout: Duration, route: &Route) -> Duration {
        match self {
            Self::KrakenD if route.concurrent_calls.is_some_and(|calls| calls > 1) => {
                timeout * 75 / 100
            }
            Self::KrakenD if route.backends.len() > 1 => timeout * 85 / 100,
            _ => timeout,
        }
    }

    /// Whether a slower backend's key wins, in place of a later one's.
    pub(super) fn merges_by_arrival(self) -> bool {
        self == Self::KrakenD
    }

    /// Whether an answer with nothing in it is as good as any other.
    pub(super) fn accepts_empty(self) -> bool {
        self == Self::Weir
    }

    /// Whether JSON is written as Go does it: compact and sorted throughout, with `<`, `>` and `&`
    /// escaped. Otherwise what was not reshaped is copied as it came.
    pub(super) fn rewrites_json(self) -> bool {
        self == Self::KrakenD
    }
}

#[cfg(test)]
mod tests {
    use weir_crds::resources::Backend;

    use super::*;

    #[test]
    fn only_krakend_keeps_a_share_of_the_timeout_back() {
        for (backends, calls, share) in [(1, 1, 100), (2, 1, 85), (1, 2, 75), (2, 2, 75)] {
            let backends = vec![Backend::default(); backends];
            let route = Route { backends, concurrent_calls: Some(calls), ..Route::default() };
            let seconds = |manner: Manner| {
                manner.time_for_backends(Duration::from_secs(100), &route).as_secs()
            };
            assert_eq!((seconds(Manner::KrakenD), seconds(Manner::Weir)), (share, 100));
        }
    }
}
