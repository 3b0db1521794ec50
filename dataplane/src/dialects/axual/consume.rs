//! Axual's consume service.

use std::{sync::Arc, time::Duration};

use axum::{
    Json,
    response::{IntoResponse, Response},
};
use http::{HeaderMap, header::CACHE_CONTROL};
use serde_json::{Value, json};
use tokio::sync::Mutex;
use weir_crds::{expr::schema::Part, resources::StartFrom};

use super::{
    Call, headers,
    instances::Name,
    wire::{self, DataType},
};
use crate::{
    delivery::{AvroSubject, Consumer, Delivery, Disposition, PollRequest},
    runtime::{
        error::{ErrorKind, Result},
        message::Record,
    },
};

/// The headers hold Java integers.
const MAX_NUMBER: u32 = i32::MAX.unsigned_abs();
const MAX_WAIT: Duration = Duration::from_mins(5);

/// The consumer of one UUID, configured by the headers of its first call.
pub(super) struct Instance {
    key: DataType,
    value: DataType,
    commits_after_read: bool,
    start_from: Option<StartFrom>,
    /// The receipts of the last batch, kept until the next call. The lock also serializes calls.
    uncommitted: Mutex<Vec<String>>,
}

impl Instance {
    fn new(headers: &HeaderMap) -> Result<Self> {
        let header = |name| headers::text(headers, name);
        let strategies = [("AFTER_READ", true), ("NEXT_CONSUME", false)];
        let starts = [("EARLIEST", StartFrom::Earliest), ("LATEST", StartFrom::Latest)];
        Ok(Self {
            key: header("AXUAL-KEY-TYPE")?.one_of(&DataType::NAMES)?.required()?,
            value: header("AXUAL-VALUE-TYPE")?.one_of(&DataType::NAMES)?.required()?,
            commits_after_read: header("AXUAL-COMMIT-STRATEGY")?.one_of(&strategies)?.required()?,
            start_from: header("AXUAL-AUTO-OFFSET-RESET")?.one_of(&starts)?.optional(),
            uncommitted: Mutex::default(),
        })
    }

    /// The schemas of keys and of values. It fails where Avro is asked of a stream that has none.
    fn schemas(&self, consumer: &Consumer) -> Result<[Option<AvroSubject>; 2]> {
        let of = |part, wanted: DataType| match consumer.avro(part) {
            None if wanted.is_avro() => Err(wire::no_schema(part, ErrorKind::BadInput)),
            found => Ok(found),
        };
        Ok([of(Part::Key, self.key)?, of(Part::Value, self.value)?])
    }

    async fn show(
        &self,
        call: &Call<'_>,
        [keys, values]: &[Option<AvroSubject>; 2],
        record: &Record,
    ) -> Result<Value> {
        let (stored, shown, cluster) = (record.stored(), &record.message, &call.proxy.cluster);
        let key = self.key.show(keys.as_ref(), stored.key.as_ref(), shown.key.as_ref()).await?;
        let value =
            self.value.show(values.as_ref(), stored.body.as_ref(), shown.body.as_ref()).await?;
        // The same on every delivery, so that clients can detect a duplicate.
        let hash = blake3::hash(format!("{} {}", call.topic, record.place).as_bytes());
        let id =
            uuid::Builder::from_custom_bytes(*hash.as_bytes().first_chunk().unwrap_or(&[0; 16]));
        let (partition, offset) = record.place.in_log().unzip();
        Ok(json!({
            "messageId": id.into_uuid().to_string(),
            "produceTimestamp": record.timestamp,
            "partition": partition,
            "offset": offset,
            "produceCluster": cluster,
            "consumeCluster": cluster,
            "keyMessage": key,
            "valueMessage": value,
        }))
    }
}

pub(super) async fn serve(call: &Call<'_>) -> Result<Response> {
    let entry = call.context.caller.consumer(call.wanted())?;
    let header = |name| headers::text(&call.head.headers, name);
    let uuid = header("AXUAL-CONSUMER-UUID")?.required()?;
    let application = header("AXUAL-APPLICATION-ID")?.required()?;
    let version = header("AXUAL-APPLICATION-VERSION")?.optional();
    let demand = PollRequest {
        max: header("AXUAL-MAX-MESSAGES-RETURNED")?.number(1..=MAX_NUMBER)?.or(500) as usize,
        wait: header("AXUAL-POLLING-TIMEOUT-MS")?.millis(0..=MAX_NUMBER, 10_000)?.min(MAX_WAIT),
    };
    let wants_offsets = header("AXUAL-GET-OFFSETS")?.one_of(&[("TRUE", true), ("FALSE", false)])?;
    let new = Instance::new(&call.head.headers)?;
    new.schemas(entry)?;
    tracing::debug!(application, version, uuid, topic = call.topic, "an Axual consumer polls");

    let group = call.group(application);
    let name = Name { topic: entry.topic.clone(), group: group.clone(), uuid: uuid.to_owned() };
    let instance = call.proxy.consumers.get(&entry.subscription, name, new)?;
    let consumer: Arc<Consumer> = if entry.group() == group {
        entry.polled_as(None).await?
    } else {
        entry.client_from(&group, instance.start_from).await?
    };
    let schemas = instance.schemas(&consumer)?;

    let mut uncommitted = instance.uncommitted.lock().await;
    settle(&consumer, &uncommitted, Disposition::Ack).await?;
    uncommitted.clear();
    let mut position = None;
    if wants_offsets.or(false) {
        position = Some(consumer.position().await?);
    }
    let (mut messages, mut receipts) = (Vec::new(), Vec::new());
    for Delivery { record, receipt, .. } in consumer.poll(demand).await? {
        messages.push(instance.show(call, &schemas, &record).await?);
        position.as_mut().map(|position| position.advance_past(&record.place));
        receipts.extend(receipt);
    }
    if instance.commits_after_read {
        // If the commit fails the batch may come again. If it was stored, this is its only delivery.
        let _ = settle(&consumer, &receipts, Disposition::Ack).await;
    } else {
        // The leases last as long as the instance, and end with it.
        let idle = call.proxy.settings.idle().get();
        settle(&consumer, &receipts, Disposition::Extend(Some(idle))).await?;
        *uncommitted = receipts;
    }

    let mut answer = json!({"cluster": call.proxy.cluster, "messages": messages});
    if let Some(position) = position {
        let offset = |(partition, offset)| json!({"partition": partition, "offset": offset});
        answer["offsets"] = position.iter().map(offset).collect();
    }
    Ok(([(CACHE_CONTROL, "no-store")], Json(answer)).into_response())
}

/// A lost lease is not an error here: its message is delivered again.
async fn settle(consumer: &Consumer, receipts: &[String], disposition: Disposition) -> Result<()> {
    if !receipts.is_empty() {
        consumer.settle(receipts, &disposition).await?;
    }
    Ok(())
}
