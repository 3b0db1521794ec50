//! Reads one Solace queue over an AMQP link with manual credit.

use fe2o3_amqp::{
    Receiver,
    link::{RecvError, delivery::DeliveryInfo},
};

use super::{
    codec::Incoming,
    connection::{Connection, failed},
};
use crate::runtime::error::Result;

/// Credit cannot be taken back safely, so it is given in small parts.
const MAX_CREDIT: u32 = 100;

/// The handle for settling a delivery.
pub(super) enum Ack {
    Message(DeliveryInfo),
    Copy(DeliveryInfo),
}

pub(super) struct QueueReader {
    receiver: Receiver,
    queue: String,
}

impl QueueReader {
    pub(super) async fn open(connection: &Connection, queue: &str) -> Result<Self> {
        Ok(Self { receiver: connection.receiver(queue).await?, queue: queue.to_owned() })
    }

    /// Cancel-safe.
    pub(super) async fn next(&mut self) -> Result<(DeliveryInfo, Incoming)> {
        loop {
            match self.receiver.recv().await {
                Ok(delivery) => return Ok(delivery.into_parts()),
                // It stays unsettled, which takes no credit from the others.
                Err(RecvError::MessageDecode(error)) => tracing::warn!(
                    queue = self.queue,
                    "a message is not valid AMQP ({}), and stays in its queue while the others are \
                     delivered; correct its publisher, and delete it on the broker",
                    error.source
                ),
                Err(error) => return Err(failed(error)),
            }
        }
    }

    /// Sets the link's credit to `count`, unless it still has half of that.
    pub(super) async fn grant_credit(&mut self, count: usize) -> Result<()> {
        let credit = u32::try_from(count).unwrap_or(u32::MAX).min(MAX_CREDIT);
        if self.receiver.credit() < credit.div_ceil(2) {
            self.receiver.set_credit(credit).await.map_err(failed)?;
        }
        Ok(())
    }

    pub(super) async fn accept(&self, deliveries: Vec<DeliveryInfo>) -> Result<()> {
        if deliveries.is_empty() {
            return Ok(());
        }
        self.receiver.accept_all(deliveries).await.map_err(failed)
    }

    pub(super) async fn release(&self, deliveries: Vec<DeliveryInfo>) -> Result<()> {
        self.receiver.release_all(deliveries).await.map_err(failed)
    }

    pub(super) async fn close(self) {
        let _ = self.receiver.detach().await;
    }
}
