//! Consuming a durable queue.

use std::sync::Arc;

use fe2o3_amqp::{
    Receiver,
    link::{RecvError, delivery::DeliveryInfo},
};
use futures::FutureExt;
use weir_crds::sidecar::Consumer;

use super::{
    codec,
    connection::{Connection, failed},
};
use crate::{
    broker::queue::{Confirmation, Feed, Inbox, Opening},
    error::{Error, Result},
};

pub(super) struct QueueFeed {
    receiver: Receiver,
    connection: Arc<Connection>,
    inbox: Inbox<DeliveryInfo>,
    topic: String,
    window: u32,
    unacknowledged: u32,
}

impl QueueFeed {
    pub(super) async fn open(
        connection: Arc<Connection>,
        consumer: &Consumer,
        opening: &Opening<DeliveryInfo>,
    ) -> Result<Self> {
        let window = opening.window.into();
        let mut receiver = connection.receiver(&consumer.group).await?;
        receiver.set_credit(window).await.map_err(failed)?;
        let (inbox, topic) = (opening.inbox.clone(), consumer.source.name.clone());
        Ok(Self { receiver, connection, inbox, topic, window, unacknowledged: 0 })
    }
}

impl Feed for QueueFeed {
    type Ack = DeliveryInfo;

    async fn run(&mut self) -> Error {
        loop {
            match self.receiver.recv().await {
                Ok(delivery) => {
                    let (ack, message) = delivery.into_parts();
                    self.unacknowledged += 1;
                    self.inbox.put(codec::decode(message, &self.topic), Some(ack));
                }
                Err(RecvError::MessageDecode(error)) => {
                    let topic = &self.topic;
                    tracing::warn!(
                        topic,
                        "a malformed message stays in its queue: {}",
                        error.source
                    );
                }
                Err(error) => return failed(error),
            }
        }
    }

    async fn acknowledge(&mut self, acks: Vec<DeliveryInfo>) -> Result<Confirmation> {
        if !acks.is_empty() {
            let count = u32::try_from(acks.len()).unwrap_or(u32::MAX);
            self.unacknowledged = self.unacknowledged.saturating_sub(count);
            self.receiver.accept_all(acks).await.map_err(failed)?;
        }
        let credit = self.window.saturating_sub(self.unacknowledged);
        self.receiver.set_credit(credit).await.map_err(failed)?;
        let connection = Arc::clone(&self.connection);
        Ok(async move { connection.round_trip().await }.boxed())
    }

    async fn close(self) {
        let _ = self.receiver.detach().await;
        self.connection.close().await;
    }
}
