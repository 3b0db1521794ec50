//! The task that reads and writes one holding place.
//!
//! A slot is written before the index counts it, and deleted after the index has dropped it. A
//! crash can thus leave a slot beyond the count, but its original has not been acknowledged.

use std::{collections::BTreeSet, ops::Range};

use tokio::{
    sync::{mpsc, watch},
    time::Instant,
};

use super::{BACKLOG_LIMIT, HoldingConnection, Request, Status, format::Topics, slots::Slots};
use crate::{
    broker::{
        mqtt::{
            group_state::{HoldingIndex, index_message},
            session::Ack,
        },
        queue::{held_copy::HeldCopy, no_holding_place},
    },
    runtime::{error::Result, net::NetError},
};

/// How many slots are read at once. AWS IoT allows a connection 50 subscriptions.
pub(super) const PAGE: u16 = 48;
/// The same, while their messages are kept in order to be written again.
const REWRITTEN_PAGE: u16 = 8;
/// Enough for a full backlog plus the most waiting messages that a session can have.
const MAX_COPIES: usize = 5 * BACKLOG_LIMIT / 2;
const MAX_TRIMMED: u32 = 5000;

pub(super) struct Task {
    connected: HoldingConnection,
    topics: Topics,
    slots: Slots,
    /// The slots that were found at the start, and have not been read yet.
    unlisted: Range<u32>,
    /// The index as last stored on the broker.
    index: HoldingIndex,
    user: Option<String>,
    status: watch::Sender<Status>,
}

impl Task {
    pub(super) fn new(
        connected: HoldingConnection,
        found: Option<HoldingIndex>,
        own: HoldingIndex,
    ) -> (Self, watch::Receiver<Status>) {
        let (user, index) = (own.user.clone(), found.unwrap_or(own));
        let (topics, slots) =
            (Topics::new(&connected.group, connected.session), Slots::new(index.slots));
        let (status, watched) = watch::channel(Status { used: slots.used(), ..Status::default() });
        (Self { connected, topics, slots, unlisted: 0..index.slots, index, user, status }, watched)
    }

    pub(super) async fn run(mut self, mut requests: mpsc::Receiver<Request>) {
        loop {
            let (used, is_listed) = (self.slots.used(), self.unlisted.is_empty());
            self.status.send_modify(|status| (status.used, status.is_listed) = (used, is_listed));
            let done = tokio::select! {
                request = requests.recv() => match request {
                    Some(request) => self.serve(request).await,
                    None => return,
                },
                () = std::future::ready(()), if !is_listed => self.list_page().await,
            };
            if let Err(error) = done {
                return self.connected.client.fail(error).await;
            }
        }
    }

    async fn serve(&mut self, request: Request) -> Result<(), NetError> {
        match request {
            Request::Store(copies, reply) => drop(reply.send(self.store(copies).await?)),
            Request::Remove(slots, reply) => {
                self.free(slots).await?;
                let _ = reply.send(());
            }
            Request::Read(slots) => {
                for page in slots.chunks(PAGE.into()) {
                    self.read(page.iter().copied().collect(), false).await?;
                }
            }
            Request::Trim => {
                let trimmed = self.slots.trim(MAX_TRIMMED);
                self.write_index().await?;
                let deletions = trimmed.map(|slot| self.topics.deletion(slot));
                self.connected.client.publish_all(deletions.collect::<Vec<_>>()).await?;
            }
        }
        Ok(())
    }

    /// Mosquitto withholds a retained message once its writer may no longer publish it. So what
    /// another user wrote is written again, after which that user can be deleted.
    async fn list_page(&mut self) -> Result<(), NetError> {
        let rewrites = self.index.user != self.user;
        let size = if rewrites { REWRITTEN_PAGE } else { PAGE };
        let page = self.unlisted.by_ref().take(size.into()).collect();
        self.read(page, rewrites).await?;
        self.write_index().await
    }

    async fn read(&mut self, slots: BTreeSet<u32>, rewrites: bool) -> Result<(), NetError> {
        let HoldingConnection { client, reader, group, .. } = &mut self.connected;
        let page = reader.read(client, slots, rewrites).await?;
        let mut again = page.messages.unwrap_or_default();
        for message in &mut again {
            (message.dup, message.retain) = (false, true);
        }
        client.publish_all(again).await?;
        if !page.absent.is_empty() {
            tracing::warn!(
                group,
                count = page.absent.len(),
                "messages were skipped, since the broker removed them while they waited; raise the \
                 Topic's retention, and the broker's limits on retained messages"
            );
        }
        page.free.into_iter().for_each(|slot| self.slots.release(slot));
        self.free(page.absent.into_iter().collect()).await
    }

    async fn free(&mut self, slots: Vec<u32>) -> Result<(), NetError> {
        let messages = slots.iter().map(|slot| self.topics.free(*slot)).collect::<Vec<_>>();
        self.connected.client.publish_all(messages).await?;
        for slot in slots {
            self.slots.release(slot);
        }
        Ok(())
    }

    async fn store(&mut self, copies: Vec<HeldCopy>) -> Result<Vec<Result<()>>, NetError> {
        let HoldingConnection { client, group, expiry, .. } = &self.connected;
        let name = super::holding_filter(group);
        if self.slots.used() >= MAX_COPIES {
            self.record_failure();
            return Ok(vec![Err(no_holding_place(&name, "it is full")); copies.len()]);
        }
        let mut sent = Vec::with_capacity(copies.len());
        for held in copies {
            let slot = self.slots.take();
            sent.push((
                slot,
                client.start_publish(self.topics.copy(slot, &held, *expiry)).await,
                held,
            ));
        }
        let (mut results, mut stored, mut refused) = (Vec::new(), Vec::new(), Vec::new());
        for (slot, answer, held) in sent {
            match async { answer?.await }.await {
                Ok(()) => {
                    stored.push((slot, held));
                    results.push(Ok(()));
                }
                Err(NetError::Refused(reason)) => {
                    refused.push(slot);
                    results.push(Err(no_holding_place(&name, reason)));
                    self.record_failure();
                }
                Err(error) => return Err(error),
            }
        }
        self.free(refused).await?;
        self.write_index().await?;
        let HoldingConnection { inbox, session, .. } = &self.connected;
        for (slot, held) in stored {
            inbox.put_copy(held, Ack::Copy { session: *session, slot });
        }
        Ok(results)
    }

    fn record_failure(&self) {
        self.status.send_modify(|status| status.failed_at = Some(Instant::now()));
    }

    async fn write_index(&mut self) -> Result<(), NetError> {
        let user = if self.unlisted.is_empty() { &self.user } else { &self.index.user };
        if (self.slots.count(), user) == (self.index.slots, &self.index.user) {
            return Ok(());
        }
        (self.index.slots, self.index.user) = (self.slots.count(), user.clone());
        let HoldingConnection { client, group, session, .. } = &self.connected;
        let index = Some(&self.index).filter(|index| index.slots > 0);
        client.publish(index_message(group, *session, index)).await
    }
}
