//! Reading the topics of a route for a client that sends no acknowledgements.
//!
//! Without a last event id, the client reads as its identifier's consumer and shares the messages.
//! With one, it replays the log from that point on its own. Only a replay leaves no gap, because
//! the client's lost connection may look alive for a while and keep taking the consumer's messages.

use std::{sync::Arc, time::Duration};

use futures::future::try_join_all;
use tokio::time::Instant;
use weir_crds::{
    expr::template::Template,
    resources::{Entrypoint, GraviteeSettings, Qos, Route},
};

use super::{Call, event_id, failure::Failure, item::Item};
use crate::{
    delivery::{Consumer, Cursor, Delivery, Disposition, PollRequest, ReadFrom, Reader, Seek},
    gateway::template::TopicTemplate,
    runtime::{
        error::Result,
        message::{Message, Place, Via},
    },
};

/// How long one of several topics is polled before the next. Polling all at once could take more
/// messages than were asked for.
const TURN: Duration = Duration::from_millis(50);

/// What a `consume` route reads.
pub(super) struct Sources {
    topics: TopicTemplate,
    routing_key: Option<Template>,
}

/// How a client wants to read.
pub(super) struct ReadOptions<'a> {
    pub(super) entrypoint: Entrypoint,
    pub(super) settings: Option<&'a GraviteeSettings>,
    pub(super) last_id: Option<&'a str>,
    /// The most messages that it holds unconfirmed.
    pub(super) window: usize,
}

/// When it is dropped at `AtLeastOnce`, unconfirmed messages are delivered again.
pub(super) struct Reading {
    topics: Vec<Topic>,
    turn: usize,
    routing_key: Option<String>,
    encodes_ids: bool,
}

struct Topic {
    consumer: Arc<Consumer>,
    name: Arc<str>,
    reader: Reader,
    /// The position after everything read so far. `None` at the QoS levels that have no ids.
    cursor: Option<Cursor>,
    /// Where its replay began, if it is one.
    resumed_at: Option<Cursor>,
    unconfirmed: Vec<String>,
}

impl Sources {
    pub(super) fn of(route: &Route, home: &str) -> Result<Option<Self>, String> {
        let Some(consume) = &route.consume else { return Ok(None) };
        let routing_key = consume.routing_key.as_deref().map(Template::parse).transpose()?;
        Ok(Some(Self { topics: TopicTemplate::new(&consume.topic, home)?, routing_key }))
    }

    /// Fails unless every topic can be read now. It takes no message yet.
    pub(super) async fn open(
        &self,
        call: &Call,
        options: ReadOptions<'_>,
    ) -> Result<Reading, Failure> {
        let last_id =
            options.last_id.filter(|id| !id.is_empty()).map(event_id::read).transpose()?;
        let routing_key = self.routing_key.as_ref().map(|key| call.scope().routing_key(key));
        let routing_key = routing_key.transpose().map_err(Failure::of_override)?;
        // Messages that a reader skips are consumed, so each routing key needs its own consumer.
        let client = match (&routing_key, &call.client.named) {
            (Some(key), named) => Some(format!("{key} {}", named.as_deref().unwrap_or_default())),
            (None, named) => named.clone(),
        };
        let mut entries = Vec::new();
        for topic in call.topics(&self.topics, &Message::default())? {
            let entry = call.context.caller.consumer(call.wanted(&topic))?;
            check_qos(options.entrypoint, entry)?;
            entries.push(entry);
        }
        let topics = entries.into_iter().map(async |entry| {
            let consumer = entry.polled_as(client.as_deref()).await?;
            let name = consumer.name_on_broker();
            let given = last_id.as_ref().map(|all| all.get(&name).cloned().unwrap_or_default());
            Topic::open(consumer, name, given, options.window).await
        });
        Ok(Reading {
            topics: try_join_all(topics).await?,
            turn: 0,
            routing_key,
            encodes_ids: options.settings.is_none_or(|own| own.encode_message_id != Some(false)),
        })
    }
}

/// Gravitee's compatibility table. The two strict levels depend on the last event id, and so need a
/// log.
fn check_qos(entrypoint: Entrypoint, consumer: &Consumer) -> Result<(), Failure> {
    let qos = consumer.qos();
    let fits = match (entrypoint, qos) {
        (Entrypoint::HttpGet, Qos::None) => false,
        (_, Qos::None | Qos::Auto) => true,
        (Entrypoint::HttpGet | Entrypoint::Sse, _) => consumer.keeps_log(),
        (Entrypoint::HttpPost | Entrypoint::WebSocket, _) => false,
    };
    fits.then_some(()).ok_or_else(|| {
        Failure::incompatible_qos(format!(
            "{entrypoint:?} cannot read {} at qos: {qos:?}; set qos: Auto in the Subscription {}",
            consumer.topic, consumer.subscription
        ))
    })
}

impl Topic {
    async fn open(
        consumer: Arc<Consumer>,
        name: String,
        given: Option<Cursor>,
        window: usize,
    ) -> Result<Self> {
        let (mut cursor, mut origin) = (None, ReadFrom::Live(None));
        if matches!(consumer.qos(), Qos::AtLeastOnce | Qos::AtMostOnce) {
            // An id lists every partition from the start, or resuming would skip the idle ones.
            let mut start = consumer.position().await?;
            if let Some(mut given) = given {
                given.retain_partitions_of(&start);
                given.fill_from(&start);
                (start, origin) = (given.clone(), ReadFrom::Replay(Seek::From(given)));
            }
            cursor = Some(start);
        }
        let resumed_at = cursor.clone().filter(|_| matches!(origin, ReadFrom::Replay(_)));
        if resumed_at.is_none() {
            consumer.poll(PollRequest { max: 0, wait: Duration::ZERO }).await?;
        }
        let reader = Reader::new(Arc::clone(&consumer), origin, window);
        Ok(Self {
            consumer,
            name: name.into(),
            reader,
            cursor,
            resumed_at,
            unconfirmed: Vec::new(),
        })
    }
}

impl Reading {
    /// Whether the sidecar is stopping.
    pub(super) fn is_over(&self) -> bool {
        self.topics.iter().any(|topic| topic.reader.is_over())
    }

    /// Where to resume after all that has been read.
    pub(super) fn last_id(&self) -> Option<String> {
        let cursors = self.topics.iter().filter_map(|one| Some((&*one.name, one.cursor.as_ref()?)));
        Some(event_id::write(cursors, self.encodes_ids)).filter(|id| !id.is_empty())
    }

    /// Up to `max` messages as soon as there are any, or none at `deadline`.
    pub(super) async fn next(&mut self, max: usize, deadline: Instant) -> Result<Vec<Item>> {
        loop {
            let left = deadline.saturating_duration_since(Instant::now());
            let wait = if self.topics.len() == 1 { left } else { left.min(TURN) };
            self.turn = (self.turn + 1) % self.topics.len();
            let deliveries = self.topics[self.turn].reader.next(PollRequest { max, wait }).await?;
            let items: Vec<_> = deliveries.into_iter().filter_map(|one| self.admit(one)).collect();
            let Topic { reader, cursor, resumed_at, .. } = &mut self.topics[self.turn];
            // A replay has also advanced past the messages that the filter dropped.
            if resumed_at.is_some() && !reader.is_over() {
                *cursor = Some(reader.cursor().clone());
            }
            if !items.is_empty() || Instant::now() >= deadline || self.is_over() {
                return Ok(items);
            }
        }
    }

    fn admit(&mut self, Delivery { record, receipt, cursor, .. }: Delivery) -> Option<Item> {
        let topic = &mut self.topics[self.turn];
        topic.unconfirmed.extend(receipt);
        if topic.resumed_at.is_some() {
            topic.cursor = cursor;
        } else if let Some(cursor) = &mut topic.cursor {
            cursor.advance_past(&record.place);
        }
        let topic = Arc::clone(&topic.name);
        let is_wanted = match (&self.routing_key, &record.place) {
            (Some(pattern), Place::Queue { via: Via::RoutingKey(key), .. }) => {
                weir_crds::config::sidecar::routing_key_matches(pattern, key)
            }
            _ => true,
        };
        is_wanted.then(|| Item { id: self.last_id(), topic, record })
    }

    /// Extends the leases of the last `count` messages by `time`.
    pub(super) async fn hold(&mut self, count: usize, time: Duration) -> Result<()> {
        let Topic { consumer, unconfirmed, .. } = &self.topics[self.turn];
        let newest = &unconfirmed[unconfirmed.len().saturating_sub(count)..];
        if !newest.is_empty() {
            consumer.settle(newest, &Disposition::Extend(Some(time))).await?;
        }
        Ok(())
    }

    /// Acknowledges everything read so far. Call it once that is written to the connection.
    pub(super) async fn confirm(&mut self) -> Result<()> {
        for Topic { consumer, cursor, resumed_at, unconfirmed, .. } in &mut self.topics {
            if let Some((from, to)) = resumed_at.as_ref().zip(cursor.as_ref()) {
                consumer.mark_replayed(from, to).await;
            } else if !unconfirmed.is_empty() {
                consumer.settle(&std::mem::take(unconfirmed), &Disposition::Ack).await?;
            }
        }
        Ok(())
    }
}
