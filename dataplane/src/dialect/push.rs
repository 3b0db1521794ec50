//! Delivery by `POST`.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use http::{
    HeaderMap, HeaderName, HeaderValue, StatusCode,
    header::{AUTHORIZATION, RETRY_AFTER},
};
use parking_lot::Mutex;
use tokio::{net::TcpStream, task::JoinSet};
use tokio_util::{
    sync::{CancellationToken, DropGuard},
    task::TaskTracker,
};
use tracing::Instrument;
use weir_crds::{
    resources::{CloudEventsMode, MAX_ACK_TIMEOUT, PushDialect},
    sidecar::Push,
};

use super::{cloud_events, envelope, gravitee::webhook, oauth::Tokens};
use crate::{
    delivery::{Consumer, Delivery, Demand, Feed, Grants, Origin, Verdict},
    message::{Message, rfc3339},
    outbound,
    telemetry::traces::{self, TraceContext},
};

const POLL_WAIT: Duration = Duration::from_secs(30);
/// The pause while the application, or the broker, is away.
const PAUSE: Duration = Duration::from_millis(500);
/// How long the requests under way have when the sidecar stops.
const GRACE: Duration = Duration::from_secs(10);
/// An answer is read so that its connection can be used again, but only this far.
const MAX_ANSWER_BYTES: usize = 64 << 10;
/// Far more than servers take. The HTTP client panics once its map of headers cannot grow.
const MAX_HEADERS: usize = 5000;

/// One task for each consumer that has `push`.
#[derive(Default)]
pub(crate) struct Pushers {
    running: Mutex<Vec<(Arc<Consumer>, Push, DropGuard)>>,
    tasks: TaskTracker,
}

impl Pushers {
    /// Starts what is new and stops what is gone. A stopped pusher finishes its requests.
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
            client: outbound::client(&settings.url, ca)?,
            url: settings.url.parse().map_err(|error| format!("push.url is malformed: {error}"))?,
            consumer,
            settings,
            secret_headers,
        })
    }

    async fn run(self: Arc<Self>, stop: CancellationToken) {
        let concurrency = self.settings.concurrency;
        let mut feed = Feed::new(Arc::clone(&self.consumer), Origin::Live(None), concurrency);
        let mut attempts = JoinSet::new();
        let pushing = async {
            // While the application is away nothing is taken, so that another replica can have it.
            let mut is_away = true;
            while !feed.is_over() {
                // Below `AtLeastOnce` there are no leases for the feed's window to count.
                while let Some(reached) = if attempts.len() < concurrency {
                    attempts.try_join_next()
                } else {
                    attempts.join_next().await
                } {
                    is_away |= !reached.unwrap_or(true);
                }
                if std::mem::take(&mut is_away) {
                    self.await_listener().await;
                }
                let max = concurrency.saturating_sub(attempts.len());
                let Ok(deliveries) = feed.next(Demand { max, wait: POLL_WAIT }).await else {
                    tokio::time::sleep(PAUSE).await;
                    continue;
                };
                for delivery in deliveries {
                    attempts.spawn(Arc::clone(&self).attempt(delivery));
                }
            }
        };
        stop.run_until_cancelled(pushing).await;
        while attempts.join_next().await.is_some() {}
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
                    topic = self.topic,
                    "waiting for {address} to listen, to push to it"
                );
            }
            tokio::time::sleep(PAUSE).await;
        }
    }

    /// Posts one message and settles it. It tells whether the application was reached.
    async fn attempt(self: Arc<Self>, delivery: Delivery) -> bool {
        let (span, context) = self.consumer.process_span(&delivery);
        let verdict = self.post(&delivery, context).await;
        match &verdict {
            Verdict::Ack | Verdict::Extend(_) => {}
            Verdict::Return { .. } => traces::fail(&span, "Unreached".into(), ""),
            Verdict::Reject { reason, .. } => traces::fail(&span, "Refused".into(), reason),
            Verdict::Nack { reason, .. } => {
                traces::fail(&span, "Refused".into(), reason.as_deref().unwrap_or_default());
            }
        }
        // If this fails, the lease expires and the message comes again.
        let _ = self.consumer.settle(delivery.receipt.as_slice(), &verdict).instrument(span).await;
        !matches!(verdict, Verdict::Return { .. })
    }

    async fn post(&self, delivery: &Delivery, context: Option<TraceContext>) -> Verdict {
        let Some(mut request) = self.request(delivery, context) else {
            let reason = format!("it has over {MAX_HEADERS} headers, which is too many to push");
            return self.failure(delivery, &reason, None);
        };
        if let Some(tokens) = &self.tokens {
            match tokens.authorization().await {
                Ok(token) => {
                    request = request.headers([(AUTHORIZATION, token)].into_iter().collect());
                }
                Err(cause) => {
                    tracing::warn!(
                        topic = self.topic,
                        "push.oauth2.tokenUrl gives no token: {cause}"
                    );
                    return Verdict::Return { delay: 10 * PAUSE };
                }
            }
        }
        let response = match request.send().await {
            Ok(response) => response,
            Err(error) if error.is_connect() => {
                tracing::debug!(topic = self.topic, "cannot push: {}", outbound::describe(error));
                return Verdict::Return { delay: PAUSE };
            }
            Err(error) => {
                let reason =
                    format!("the application did not answer: {}", outbound::describe(error));
                return self.failure(delivery, &reason, None);
            }
        };
        let (status, asked) = (response.status(), retry_after(response.headers()));
        let _ = outbound::read(response, MAX_ANSWER_BYTES).await;
        if status.is_success() {
            return Verdict::Ack;
        }
        let reason = format!("the application answered {status}");
        if let (Some(tokens), StatusCode::UNAUTHORIZED) = (&self.tokens, status) {
            tokens.forget().await;
        } else if self.settings.dialect == PushDialect::Gravitee && webhook::is_final(status) {
            return Verdict::Reject {
                delay: self.settings.max_backoff.get(),
                reason: reason.into(),
            };
        }
        self.failure(delivery, &reason, asked)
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
        if let Some(context) = context {
            context.write_http(&mut headers);
        }
        let request = self.client.post(self.url.clone()).timeout(self.settings.timeout.get());
        let request = request.headers(headers).headers(self.secret_headers.clone());
        Some(request.body(message.body.unwrap_or_default()))
    }

    fn failure(&self, delivery: &Delivery, reason: &str, asked: Option<Duration>) -> Verdict {
        if self.consumer.is_draining() {
            return Verdict::Return { delay: PAUSE };
        }
        tracing::debug!(topic = self.topic, id = %delivery.record.place, "a push failed: {reason}");
        let doubled =
            self.settings.backoff.get().saturating_mul(2_u32.saturating_pow(delivery.count - 1));
        let backoff =
            doubled.min(self.settings.max_backoff.get()).mul_f64(1.0 - fastrand::f64() / 5.0);
        let delay = backoff.max(asked.unwrap_or_default()).min(MAX_ACK_TIMEOUT.get());
        Verdict::Nack { delay, reason: Some(reason.into()) }
    }
}

/// The headers that carry `message`, unless they are too many.
fn headers_of(message: &Message, dialect: PushDialect) -> Option<HeaderMap> {
    let headers = match dialect {
        PushDialect::Weir => envelope::seal(message),
        PushDialect::Gravitee => webhook::headers(message),
    };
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
    use crate::message::Header;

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
