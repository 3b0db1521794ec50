//! The entrypoint HTTP GET. A page is sent as it fills, so a late failure keeps the status 200.

mod format;

use std::{convert::Infallible, time::Duration};

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};
use futures::{StreamExt, stream};
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use tokio::time::Instant;
use weir_crds::resources::{Entrypoint, GraviteeSettings};

use self::format::{Format, Pagination};
use super::{
    Call,
    failure::Failure,
    item::{Parts, Shown},
    query,
    reading::{ReadOptions, Reading, Sources},
};
use crate::runtime::error::{ErrorKind, Result};

const DEFAULT_COUNT: usize = 500;
/// Extra time for the client to read a page after its time limit.
const SENDING_TIME: Duration = Duration::from_secs(30);

pub(super) async fn open(
    sources: &Sources,
    settings: &GraviteeSettings,
    call: &Call,
) -> Result<Response, Failure> {
    let (own, uri) = (&settings.http_get, &call.head.uri);
    let format = Format::wanted_by(&call.head.headers)?;
    let limit = query::get(uri, "limit").filter(|limit| !limit.is_empty());
    let asked = limit.as_deref().map_or(Ok(usize::MAX), str::parse).map_err(|_| {
        ErrorKind::BadInput.because("limit is not a number of messages; give a whole number")
    })?;
    let most = own.messages_limit_count.and_then(|count| count.try_into().ok());
    let count = asked.min(most.unwrap_or(DEFAULT_COUNT));

    let cursor = query::get(uri, "cursor");
    let options = ReadOptions {
        entrypoint: Entrypoint::HttpGet,
        settings: Some(settings),
        last_id: cursor.as_deref(),
        window: count,
    };
    let page = Page {
        reading: sources.open(call, options).await?,
        format,
        parts: Parts { headers: own.headers_in_payload, metadata: own.metadata_in_payload },
        count,
        limit,
        deadline: Instant::now() + own.duration().get(),
        sent: 0,
        is_closed: false,
    };
    let pieces =
        stream::iter([format.opening().to_owned()]).chain(stream::unfold(page, Page::next));
    let headers = [(CONTENT_TYPE, format.media_type()), (CACHE_CONTROL, "no-store")];
    Ok((headers, Body::from_stream(pieces.map(Ok::<_, Infallible>))).into_response())
}

struct Page {
    reading: Reading,
    format: Format,
    parts: Parts,
    count: usize,
    /// As the caller wrote it.
    limit: Option<String>,
    deadline: Instant,
    sent: usize,
    is_closed: bool,
}

impl Page {
    /// The next chunk of the body. Only a complete page is acknowledged, since a partial one cannot
    /// be parsed.
    async fn next(mut self) -> Option<(String, Self)> {
        if self.is_closed {
            // If this fails, the messages are delivered again.
            let _ = self.reading.confirm().await;
            return None;
        }
        let (mut piece, mut failure) = (String::new(), None);
        if self.sent < self.count && Instant::now() < self.deadline {
            failure = self.fill(&mut piece).await.err().map(Failure::from);
        }
        self.is_closed = piece.is_empty() || failure.is_some();
        if self.is_closed {
            let pagination = self.reading.last_id();
            let pagination =
                pagination.map(|next_cursor| Pagination { next_cursor, limit: self.limit.take() });
            let error = failure.as_ref().map(Shown::of_failure);
            self.format.close(&mut piece, error.as_ref(), pagination.as_ref());
        }
        Some((piece, self))
    }

    async fn fill(&mut self, piece: &mut String) -> Result<()> {
        let items = self.reading.next(self.count - self.sent, self.deadline).await?;
        for item in &items {
            self.format.item(piece, &item.show(self.parts), self.sent == 0);
            self.sent += 1;
        }
        let left = self.deadline.saturating_duration_since(Instant::now());
        self.reading.hold(items.len(), left + SENDING_TIME).await
    }
}
