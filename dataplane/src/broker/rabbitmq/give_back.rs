//! Moves the messages of a holding queue back to the queue that they came from.

use lapin::{
    Channel, Confirmation, ExchangeKind,
    options::{
        BasicAckOptions, BasicGetOptions, BasicPublishOptions, ConfirmSelectOptions,
        ExchangeDeclareOptions, ExchangeDeleteOptions, QueueBindOptions,
    },
    types::{FieldTable, ShortString},
};
use tokio::time::timeout;
use weir_crds::config::sidecar::{Consumer, RabbitMqConnection};

use super::{codec, connect};
use crate::{
    broker::CONFIRM_TIMEOUT,
    runtime::{
        message::{Place, Via},
        net::NetError,
    },
};

/// Empties the holding queue of `queue` into `queue`, for its other consumers.
///
/// Each message keeps its id, routing key and properties. A copy is removed only once RabbitMQ has
/// confirmed the message, so a failure may repeat one and loses none.
pub async fn return_held(settings: &RabbitMqConnection, queue: &str) -> Result<(), NetError> {
    let connection = connect(settings, "weir-provisioner").await?;
    let holding = Consumer::holding_queue_of(queue);
    // The default exchange would replace each routing key.
    let exchange = ShortString::truncated(format!("{holding}:return"));
    let frame_max = connection.configuration().frame_max() as usize;
    let moving = async {
        let channel = in_time(connection.create_channel()).await?;
        in_time(channel.confirm_select(ConfirmSelectOptions::default())).await?;
        let (kind, none) = (ExchangeKind::Fanout, FieldTable::default);
        let options = ExchangeDeclareOptions { durable: true, ..ExchangeDeclareOptions::default() };
        in_time(channel.exchange_declare(exchange.clone(), kind, options, none())).await?;
        let (to, options) = (ShortString::truncated(queue), QueueBindOptions::default());
        in_time(channel.queue_bind(to, exchange.clone(), "".into(), options, none())).await?;
        while move_one(&channel, &holding, &exchange, frame_max).await? {}
        in_time(channel.exchange_delete(exchange.clone(), ExchangeDeleteOptions::default())).await
    };
    let moved = moving.await;
    let _ = in_time(connection.close(200, "done".into())).await;
    moved.map_err(|cause| {
        NetError::Refused(format!("cannot move the messages of {holding} back to {queue}: {cause}"))
    })
}

/// Returns whether there was a message to move.
async fn move_one(
    channel: &Channel,
    holding: &str,
    exchange: &ShortString,
    frame_max: usize,
) -> Result<bool, String> {
    let getting = channel.basic_get(ShortString::truncated(holding), BasicGetOptions::default());
    let Some(got) = in_time(getting).await? else { return Ok(false) };
    let tag = got.delivery.delivery_tag;
    let record = codec::decode_copy(got.delivery).into_record();
    let record = record.ok_or("a newer release wrote one of them; upgrade Weir")?;
    let Place::Queue { id, via: Via::RoutingKey(key) } = &record.place else {
        return Err("one of them is not from RabbitMQ; remove it".to_owned());
    };
    let encoded = codec::encode(&record.message, frame_max).map_err(|error| error.to_string())?;
    let properties = (encoded.properties.with_message_id(ShortString::truncated(id)))
        .with_timestamp(record.timestamp.unsigned_abs() / 1000);
    let (key, options) =
        (ShortString::truncated(key), BasicPublishOptions { mandatory: true, immediate: false });
    let sending = channel.basic_publish(exchange.clone(), key, options, &encoded.body, properties);
    if !matches!(in_time(in_time(sending).await?).await?, Confirmation::Ack(None)) {
        return Err("RabbitMQ did not take one; see whether the queue is full".to_owned());
    }
    in_time(channel.basic_ack(tag, BasicAckOptions::default())).await.map(|()| true)
}

async fn in_time<T>(call: impl Future<Output = lapin::Result<T>>) -> Result<T, String> {
    let answer = timeout(CONFIRM_TIMEOUT, call).await.map_err(|_| "RabbitMQ does not answer")?;
    answer.map_err(|error| error.to_string())
}
