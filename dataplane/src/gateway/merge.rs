//! Merges the responses of a route's backends.

use weir_crds::resources::{Route, StaticWhen};

use super::{
    Failure, GatewayOptions,
    backend::BackendData,
    data::{self, Node, Object},
    topic::Lease,
};
use crate::http::budget::Reservation;

pub(super) struct Merge<'a> {
    route: &'a Route,
    pieces: Vec<BackendData>,
    failures: Vec<(usize, Failure)>,
    unpublished: usize,
}

pub(super) struct Merged {
    /// `None` if the backends only published.
    pub(super) data: Option<Object>,
    pub(super) is_complete: bool,
    /// The size of the response that it was parsed from.
    pub(super) size: usize,
    pub(super) leases: Vec<Lease>,
    _held: Vec<Reservation>,
}

impl<'a> Merge<'a> {
    pub(super) fn new(route: &'a Route) -> Self {
        let unpublished = route.backends.iter().filter(|backend| backend.produce.is_some()).count();
        Self { route, pieces: Vec::new(), failures: Vec::new(), unpublished }
    }

    /// The keys of later pieces win.
    pub(super) fn add(&mut self, index: usize, result: Result<BackendData, Failure>) {
        match result {
            Ok(piece) => {
                self.unpublished -= usize::from(self.publishes(index));
                self.pieces.push(piece);
            }
            Err(failure) => self.failures.push((index, failure)),
        }
    }

    fn publishes(&self, index: usize) -> bool {
        self.route.backends.get(index).is_some_and(|backend| backend.produce.is_some())
    }

    /// A route that publishes succeeds only if the broker confirmed the message, whatever the other
    /// backends did.
    pub(super) fn finish(
        mut self,
        options: &'static GatewayOptions,
    ) -> Result<Merged, Vec<Failure>> {
        let has_failed = !self.failures.is_empty();
        let is_whole = |piece: &BackendData| {
            piece.is_complete && (piece.data.is_some() || options.accepts_empty)
        };
        let is_complete = !has_failed && self.pieces.iter().all(is_whole);
        let fixed = self.route.static_data.as_ref().filter(|fixed| match fixed.when {
            StaticWhen::Always => true,
            StaticWhen::Success => !has_failed,
            StaticWhen::Errored => has_failed,
            StaticWhen::Complete => is_complete,
            StaticWhen::Incomplete => !is_complete,
        });
        if self.unpublished > 0 || (self.pieces.is_empty() && fixed.is_none()) {
            let mut failures = std::mem::take(&mut self.failures);
            failures.sort_by_key(|(index, _)| (!self.publishes(*index), *index));
            let mut failures: Vec<_> = failures.into_iter().map(|(_, failure)| failure).collect();
            if failures.is_empty() {
                failures.push(Failure::of_backend(
                    "the sequence ended before its message was published",
                ));
            }
            return Err(failures);
        }

        let (mut data, mut size, mut leases, mut held) =
            (None::<Object>, 0, Vec::new(), Vec::new());
        for piece in self.pieces {
            if let Some(mut more) = piece.data {
                data.get_or_insert_default().append(&mut more);
            }
            size += piece.size;
            leases.extend(piece.lease);
            held.extend(piece.held);
        }
        if !has_failed {
            data = data.map(|data| data::flatmap(data, &self.route.flatmap));
        }
        if let Some(fixed) = fixed {
            data.get_or_insert_default()
                .append(&mut Node::Raw(fixed.data.to_string().into()).into_object());
        }
        let has_data = data.as_ref().is_some_and(|data| !data.is_empty());
        let is_complete = is_complete && (has_data || options.accepts_empty);
        Ok(Merged { data, is_complete, size, leases, _held: held })
    }
}
