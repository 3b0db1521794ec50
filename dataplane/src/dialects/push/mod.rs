//! Push delivery: each message is sent to the application by `POST`.

mod oauth;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, SystemTime},
};

use http::{
    HeaderMap, HeaderName, HeaderValue, StatusCode,
    header::{AUTHORIZATION, RETRY_AFTER},
};
use parking_lot::Mutex;
use tokio::{
    net::TcpStream,
    sync::{OwnedSemaphorePermit, Semaphore},
};
use tokio_util::{
    sync::{CancellationToken, DropGuard},
    task::TaskTracker,
};
use tracing::Instrument;
use weir_crds::{
    config::sidecar::Push,
    resources::{CloudEventsMode, MAX_ACK_TIMEOUT, PushDialect},
};

use self::oauth::Tokens;
use super::push_format;
use crate::{
    delivery::{
        Consumer, Delivery, Disposition, Grants, PollRequest, ReadFrom, Reader,
        push_health::{self, Answer, Attempt, FailureSource, PushHealth},
    },
    http::{cloud_events, envelope},
    runtime::{
        http_client,
        message::{Message, Place, Via, rfc3339},
        telemetry::traces::{self, TraceContext},
    },
};

const POLL_WAIT: Duration = Duration::from_secs(30);
/// The pause while the application or the broker is unreachable.
const PAUSE: Duration = Duration::from_millis(500);
/// The grace period for requests in flight when the sidecar stops.
const GRACE: Duration = Duration::from_secs(10);
/// A response is read up to this size, so that its connection can be reused.
const MAX_ANSWER_BYTES: usize = 64 << 10;
/// Far more than servers accept. The HTTP client panics once its map of headers cannot grow.
const MAX_HEADERS: usize = 5000;

/// One task for each consumer that has `push`.
#[derive(Default)]
pub(crate) struct Pushers {
    running: Mutex<Vec<(Arc<Consumer>, Push, DropGuard)>>,
    tasks: TaskTracker,
}

impl Pushers {
    /// Starts a pusher for each new consumer, and stops those of removed ones. A stopped pusher
    /// finishes its requests.
    pub(crate) fn configure(&self, grants: &Grants) {
        let mut running = self.running.lock();
        let mut earlier = std::mem::take(&mut *running);
        for (consumer, push) in grants.consumers().filter_map(|one| Some((one, one.push()?))) {
            let same = earlier.iter().position(|(c, p, _)| Arc::ptr_eq(c, consumer) && *p == push);
            if let Some(same) = same {
                running.push(earlier.swap_remove(same));
                continue;
            }
            let stop = CancellationToken::new();
            match Pusher::new(Arc::clone(consumer), push.clone()) {
                Ok(pusher) => drop(self.tasks.spawn(Arc::new(pusher).run(stop.clone()))),
                Err(cause) => tracing::error!(topic = %consumer.topic, "cannot push: {cause}"),
            }
            running.push((Arc::clone(consumer), push, stop.drop_guard()));
        }
    }

    pub(crate) async fn stop(&self) {
        self.running.lock().clear();
        self.tasks.close();
        let _ = tokio::time::timeout(GRACE, self.tasks.wait()).await;
    }
}

struct Pusher {
    consumer: Arc<Consumer>,
    settings: Push,
    topic: String,
    client: reqwest::Client,
    url: reqwest::Url,
    secret_headers: HeaderMap,
    tokens: Option<Tokens>,
    health: PushHealth,
    /// The application may not be listening.
    is_unreachable: AtomicBool,
}

/// Why a push did not succeed.
enum Failure {
    /// Nothing was sent.
    Unreachable {
        delay: Duration,
    },
    /// The dialect dead-letters the message at once.
    Final(String),
    Refused(Refusal),
}

struct Refusal {
    reason: String,
    answer: Answer,
    retry_after: Duration,
}

impl Pusher {
    fn new(consumer: Arc<Consumer>, settings: Push) -> Result<Self, String> {
        let mut secret_headers = HeaderMap::new();
        for (name, value) in &settings.headers {
            let unfit = || format!("the key {name:?} of its Secret cannot be a header; correct it");
            let mut value = HeaderValue::try_from(value.expose()).map_err(|_| unfit())?;
            value.set_sensitive(true);
            secret_headers.insert(HeaderName::try_from(name).map_err(|_| unfit())?, value);
        }
        let ca = settings.ca.as_deref();
        Ok(Self {
            tokens: settings.oauth2.clone().map(|oauth2| Tokens::new(oauth2, ca)).transpose()?,
            topic: consumer.topic.seen_from(&consumer.subscription.namespace),
            client: http_client::client(&settings.url, ca)?,
            url: settings.url.parse().map_err(|error| format!("push.url is malformed: {error}"))?,
            consumer,
            settings,
            secret_headers,
            health: PushHealth::default(),
            is_unreachable: true.into(),
        })
    }

    async fn run(self: Arc<Self>, stop: CancellationToken) {
        let concurrency = self.settings.concurrency;
        // A failed push frees its concurrency slot at once. It keeps its lease until it is known
        // whether the message or the application is at fault.
        let window = concurrency + push_health::REFUSAL_STREAK;
        let mut reader = Reader::new(Arc::clone(&self.consumer), ReadFrom::Live(None), window);
        let (requests, attempts) = (Arc::new(Semaphore::new(concurrency)), TaskTracker::new());
        let pushing = async {
            while !reader.is_over() {
                drop(requests.acquire().await);
                // While the application is unreachable nothing is fetched, so that another replica
                // can deliver the messages.
                if self.is_unreachable.swap(false, Ordering::Relaxed) {
                    self.await_listener().await;
                }
                let max = if self.health.pace().await { 1 } else { requests.available_permits() };
                let Ok(deliveries) = reader.next(PollRequest { max, wait: POLL_WAIT }).await else {
                    tokio::time::sleep(PAUSE).await;
                    continue;
                };
                for delivery in deliveries {
                    let Ok(request) = Arc::clone(&requests).acquire_owned().await else { return };
                    let attempt = self.health.begin(&delivery);
                    attempts.spawn(Arc::clone(&self).push(delivery, attempt, request));
                }
            }
        };
        stop.run_until_cancelled(pushing).await;
        attempts.close();
        attempts.wait().await;
    }

    async fn await_listener(&self) {
        let (host, port) =
            (self.url.host_str().unwrap_or_default(), self.url.port_or_known_default());
        let address = format!("{host}:{}", port.unwrap_or_default());
        let mut is_logged = false;
        while !matches!(
            tokio::time::timeout(10 * PAUSE, TcpStream::connect(&address)).await,
            Ok(Ok(_))
        ) {
            if !std::mem::replace(&mut is_logged, true) {
                tracing::info!(
                    subscription = %self.consumer.subscription, topic = %self.consumer.topic,
                    "waiting for {address} to listen, to push to it"
                );
            }
            tokio::time::sleep(PAUSE).await;
        }
    }

    /// Posts one message and settles it.
    async fn push(
        self: Arc<Self>,
        delivery: Delivery,
        attempt: Attempt,
        request: OwnedSemaphorePermit,
    ) {
        let (span, context) = self.consumer.process_span(&delivery);
        let disposition = match self.post(&delivery, context).await {
            Ok(()) => {
                if self.health.succeed(attempt, &delivery) {
                    tracing::info!(subscription = %self.consumer.subscription, topic = %self.consumer.topic, "the application accepts pushes again");
                }
                Disposition::Ack
            }
            Err(Failure::Unreachable { delay }) => {
                traces::fail(&span, "Unreached".into(), "");
                self.is_unreachable.store(true, Ordering::Relaxed);
                self.health.cancel(attempt);
                Disposition::Return { delay }
            }
            Err(Failure::Final(reason)) => {
                traces::fail(&span, "Refused".into(), &reason);
                self.health.cancel(attempt);
                self.log_failure(&delivery, &reason);
                Disposition::Reject {
                    delay: self.settings.max_backoff.get(),
                    reason: reason.into(),
                }
            }
            Err(Failure::Refused(refusal)) => {
                traces::fail(&span, "Refused".into(), &refusal.reason);
                drop(request);
                self.disposition_of(&delivery, attempt, refusal).await
            }
        };
        // If this fails, the lease expires and the message comes again.
        let _ =
            self.consumer.settle(delivery.receipt.as_slice(), &disposition).instrument(span).await;
    }

    async fn post(
        &self,
        delivery: &Delivery,
        context: Option<TraceContext>,
    ) -> Result<(), Failure> {
        let refused = |reason, answer, retry_after: Option<Duration>| {
            let retry_after = retry_after.unwrap_or_default().min(MAX_ACK_TIMEOUT.get());
            Failure::Refused(Refusal { reason, answer, retry_after })
        };
        let Some(mut request) = self.request(delivery, context) else {
            let reason = format!("it has over {MAX_HEADERS} headers, which is too many to push");
            return Err(refused(reason, Answer::InvalidMessage, None));
        };
        if let Some(tokens) = &self.tokens {
            let token = tokens.authorization().await.map_err(|cause| {
                tracing::warn!(
                    subscription = %self.consumer.subscription, topic = %self.consumer.topic,
                    "push.oauth2.tokenUrl returned no token: {cause}"
                );
                Failure::Unreachable { delay: 10 * PAUSE }
            })?;
            request = request.headers([(AUTHORIZATION, token)].into_iter().collect());
        }
        let response = request.send().await.map_err(|error| {
            let (is_connect_error, reason) = (error.is_connect(), http_client::describe(error));
            if !is_connect_error {
                return refused(
                    format!("the application did not answer: {reason}"),
                    Answer::Unclear,
                    None,
                );
            }
            tracing::warn!(
                subscription = %self.consumer.subscription, topic = %self.consumer.topic,
                reason,
                "the application cannot be reached, so pushes wait; check that it serves push.url"
            );
            Failure::Unreachable { delay: PAUSE }
        })?;
        let (status, asked) = (response.status(), retry_after(response.headers()));
        let _ = http_client::read(response, MAX_ANSWER_BYTES).await;
        if status.is_success() {
            return Ok(());
        }
        let reason = format!("the application answered {status}");
        if let (Some(tokens), StatusCode::UNAUTHORIZED) = (&self.tokens, status) {
            tokens.forget().await;
        } else if (push_format(self.settings.dialect).is_final)(status) {
            return Err(Failure::Final(reason));
        }
        let answer = match status.as_u16() {
            400 | 409 | 413 | 415 | 422 => Answer::InvalidMessage,
            429 => Answer::SlowDown,
            502 | 503 => Answer::Unavailable,
            _ => Answer::Unclear,
        };
        Err(refused(reason, answer, asked))
    }

    async fn disposition_of(
        &self,
        delivery: &Delivery,
        attempt: Attempt,
        refusal: Refusal,
    ) -> Disposition {
        let Refusal { reason, answer, retry_after } = refusal;
        if self.consumer.is_draining() {
            self.health.cancel(attempt);
            return Disposition::Return { delay: PAUSE };
        }
        let is_last = self.consumer.max_deliveries().is_some_and(|max| delivery.count >= max);
        // By default a lease is longer than the request timeout by a ninth.
        let max_wait = (self.settings.timeout.get() / 18).min(Duration::from_secs(1));
        let failure = push_health::Failure { delivery, answer, is_last, max_wait };
        match self.health.fail(attempt, failure).await {
            FailureSource::Message => {
                self.log_failure(delivery, &reason);
                Disposition::Nack { delay: retry_after, backoff: true, reason: Some(reason.into()) }
            }
            FailureSource::Application(delay) => {
                tracing::warn!(
                    subscription = %self.consumer.subscription, topic = %self.consumer.topic,
                    reason,
                    "every push is failing, so single messages are sent until one succeeds, and no \
                     failure is counted; check the application at push.url"
                );
                Disposition::Return { delay: delay.max(retry_after) }
            }
            FailureSource::Overload(delay) => {
                tracing::warn!(
                    subscription = %self.consumer.subscription, topic = %self.consumer.topic,
                    reason,
                    "the application is overloaded, so pushes slow down and these failures are not \
                     counted; lower push.concurrency, or add replicas"
                );
                Disposition::Return { delay: delay.max(retry_after) }
            }
        }
    }

    fn log_failure(&self, delivery: &Delivery, reason: &str) {
        tracing::warn!(
            subscription = %self.consumer.subscription, topic = %self.consumer.topic, id = %delivery.record.place, reason,
            "a push failed, which counts against its message; see the application's log"
        );
    }

    fn request(
        &self,
        Delivery { record, count, .. }: &Delivery,
        context: Option<TraceContext>,
    ) -> Option<reqwest::RequestBuilder> {
        let message = match self.settings.cloud_events {
            None => record.message.clone(),
            Some(CloudEventsMode::Binary) => cloud_events::to_binary(record, &self.topic),
            Some(CloudEventsMode::Structured) => cloud_events::to_structured(record, &self.topic),
        };
        let mut headers = headers_of(&message, self.settings.dialect)?;
        for (name, value) in [
            ("weir-id", record.place.to_string()),
            ("weir-topic", self.topic.clone()),
            ("weir-timestamp", rfc3339(record.timestamp).to_string()),
            ("weir-delivery-count", count.to_string()),
        ] {
            let _ = HeaderValue::try_from(value).map(|value| headers.try_insert(name, value));
        }
        let (name, received) = match &record.place {
            Place::Log { partition, .. } => ("weir-received-partition", &partition.to_string()),
            Place::Queue { via: Via::RoutingKey(key), .. } => ("weir-received-routing-key", key),
            Place::Queue { via: Via::BrokerTopic(topic), .. } => ("weir-received-topic", topic),
        };
        let _ = envelope::percent_encoded(received).map(|value| headers.try_insert(name, value));
        if let Some(context) = context {
            context.write_http(&mut headers);
        }
        let request = self.client.post(self.url.clone()).timeout(self.settings.timeout.get());
        let request = request.headers(headers).headers(self.secret_headers.clone());
        Some(request.body(message.body.unwrap_or_default()))
    }
}

/// The headers that carry `message`, or `None` if there are too many.
fn headers_of(message: &Message, dialect: PushDialect) -> Option<HeaderMap> {
    let headers = (push_format(dialect).headers)(message);
    (headers.len() <= MAX_HEADERS).then_some(headers)
}

fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(RETRY_AFTER)?.to_str().ok()?;
    let until = || httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok();
    text.parse().ok().map(Duration::from_secs).or_else(until)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::message::Header;

    #[test]
    fn a_message_whose_headers_would_fill_the_map_is_not_posted() {
        let with = |count: usize| Message {
            headers: (0..count).map(|index| Header::new(format!("h{index}"), "v")).collect(),
            ..Message::default()
        };
        for dialect in [PushDialect::Weir, PushDialect::Gravitee] {
            assert!(headers_of(&with(100), dialect).is_some());
            assert!(headers_of(&with(30_000), dialect).is_none());
        }
    }
}
