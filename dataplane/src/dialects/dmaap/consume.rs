//! DMaaP's poll. The API has no acknowledgements, so messages are consumed once the response is
//! sent.

use std::{
    convert::Infallible,
    hash::Hash,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use axum::{
    body::{Body, HttpBody},
    response::IntoResponse,
};
use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, EXPIRES, PRAGMA};
use hyper::body::{Frame, SizeHint};
use tokio::time::Instant;
use weir_crds::{
    HumanDuration,
    resources::{DmaapSettings, RateLimit},
};

use super::{
    Call, HandlerResult,
    failure::{Failure, Step},
    filter::Filter,
    publish::TRANSACTION_ID,
};
use crate::{
    delivery::{Consumer, Delivery, Disposition, PollRequest},
    dialects::topic_directory,
    http::dialect::Setup,
    runtime::{error::Result, token_bucket::Buckets},
};

const DEFAULT_LIMIT: usize = 4096;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_TIMEOUT: Duration = Duration::from_mins(5);
/// Clients give up at their timeout, so an empty response is sent this much earlier.
const MARGIN: Duration = Duration::from_millis(500);
/// The minutes over which empty polls are counted.
const WINDOW: i32 = 5;
/// The response is written in chunks of this size, no faster than the client reads.
const PIECE_BYTES: usize = 64 << 10;

impl Call<'_> {
    /// `in_path` is `timeout=…`, where that is written as a last segment.
    pub(super) async fn consume(
        &self,
        name: &str,
        group: &str,
        id: &str,
        in_path: Option<&str>,
    ) -> HandlerResult {
        let (directory, caller) = (self.directory(), &self.context.caller);
        let failed = |error| Step::CONSUME.failed(error);
        let topic = directory.find(caller, &self.topic_name(name));
        let topic = topic.map_err(|error| Step::CONSUME.not_found(error, name))?;
        let entry = topic_directory::consumer(caller, topic).map_err(failed)?;
        let filter = self.parameter("filter").filter(|_| self.service.settings.filters);
        let filter = filter.filter(|text| !text.is_empty()).map(|text| Filter::parse(&text));
        let filter = filter.transpose().map_err(Failure::bad_json)?.map(Arc::new);

        let (polls, poller) =
            (&self.service.empty_polls, (&entry.subscription, &topic.id, group, id));
        polls.count(poller)?;
        let consumer = directory.client(entry, group).await.map_err(failed)?;
        let (max, deadline) = (self.limit(), self.context.began + self.wait(in_path));
        let mut poll_body = PollBody { consumer, receipts: Vec::new(), unsent: Bytes::new() };
        let texts = poll_body.fill(max, deadline, filter).await.map_err(failed)?;
        if !texts.is_empty() {
            polls.forget(poller);
        }
        poll_body.unsent = serde_json::Value::from(texts).to_string().into();

        let headers = [
            (CONTENT_TYPE, "application/json"),
            (CACHE_CONTROL, "no-store, no-cache, must-revalidate"),
            (PRAGMA, "no-cache"),
            (EXPIRES, "0"),
        ];
        let transaction = self.transaction_id(topic).map(|id| [(TRANSACTION_ID, id)]);
        Ok((headers, transaction, Body::new(poll_body)).into_response())
    }

    fn limit(&self) -> usize {
        match self.parameter("limit").and_then(|limit| limit.parse::<i32>().ok()) {
            None | Some(0) => DEFAULT_LIMIT,
            Some(limit) => limit.try_into().unwrap_or(0),
        }
    }

    fn wait(&self, in_path: Option<&str>) -> Duration {
        let in_path = in_path.and_then(|last| Some(last.split_once('=')?.1.to_owned()));
        let millis = self.parameter("timeout").or(in_path).and_then(|ms| ms.parse::<i64>().ok());
        let timeout = millis.map(|millis| Duration::from_millis(millis.try_into().unwrap_or(0)));
        let timeout = timeout.unwrap_or(DEFAULT_TIMEOUT).min(MAX_TIMEOUT);
        timeout.saturating_sub(MARGIN).max(MARGIN)
    }
}

/// A response body. Its messages are acknowledged once all of it is written to the connection, and
/// are delivered again if it is dropped earlier.
struct PollBody {
    consumer: Arc<Consumer>,
    receipts: Vec<String>,
    unsent: Bytes,
}

impl PollBody {
    /// Waits until some messages match, and returns their texts.
    async fn fill(
        &mut self,
        max: usize,
        deadline: Instant,
        filter: Option<Arc<Filter>>,
    ) -> Result<Vec<String>> {
        if max == 0 {
            return Ok(Vec::new());
        }
        loop {
            let wait = deadline.saturating_duration_since(Instant::now());
            let deliveries = self.consumer.poll(PollRequest { max, wait }).await?;
            let mut texts: Vec<_> = deliveries.iter().map(text).collect();
            self.receipts = deliveries.into_iter().filter_map(|one| one.receipt).collect();
            let Some(filter) = filter.clone().filter(|_| !texts.is_empty()) else {
                return Ok(texts);
            };
            // The filter comes from the caller, and may be slow.
            let apply_filter =
                move || texts.into_iter().filter(|text| filter.matches(text)).collect();
            texts = tokio::task::spawn_blocking(apply_filter).await?;
            if !texts.is_empty() || Instant::now() >= deadline {
                return Ok(texts);
            }
            self.consumer.settle(&std::mem::take(&mut self.receipts), &Disposition::Ack).await?;
        }
    }

    fn settle(&mut self, disposition: Disposition) {
        if self.receipts.is_empty() {
            return;
        }
        let (consumer, receipts) = (Arc::clone(&self.consumer), std::mem::take(&mut self.receipts));
        tokio::spawn(async move {
            if let Err(error) = consumer.settle(&receipts, &disposition).await {
                tracing::warn!(topic = %consumer.topic, "messages will come again: {error}");
            }
        });
    }
}

fn text(delivery: &Delivery) -> String {
    String::from_utf8_lossy(delivery.record.message.body.as_deref().unwrap_or_default())
        .into_owned()
}

impl HttpBody for PollBody {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        let length = self.unsent.len().min(PIECE_BYTES);
        let piece = self.unsent.split_to(length);
        if self.unsent.is_empty() {
            self.settle(Disposition::Ack);
        }
        Poll::Ready((length > 0).then(|| Ok(Frame::data(piece))))
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.unsent.len() as u64)
    }
}

impl Drop for PollBody {
    fn drop(&mut self) {
        self.settle(Disposition::Return { delay: Duration::ZERO });
    }
}

/// Counts each consumer's polls since the last that gave it a message.
pub(super) struct EmptyPolls(Option<Arc<Buckets>>);

impl EmptyPolls {
    pub(super) fn new(settings: &DmaapSettings, setup: &mut Setup<'_>) -> Self {
        let rate = settings.max_empty_polls_per_minute;
        let limit = RateLimit {
            rate,
            every: Some(HumanDuration::seconds(60)),
            burst: Some(rate.saturating_mul(WINDOW)),
        };
        let key = ("empty polls", &setup.endpoint.id, rate);
        Self((rate > 0).then(|| setup.cache.get(key, || Buckets::new(&limit))))
    }

    fn count(&self, poller: impl Hash) -> Result<(), Failure> {
        let taken = self.0.as_ref().map_or(Ok(()), |buckets| buckets.take(poller));
        taken.map_err(|wait| Failure::busy_polling(wait.as_secs() + 1))
    }

    fn forget(&self, poller: impl Hash) {
        if let Some(buckets) = &self.0 {
            buckets.refill(poller);
        }
    }
}
