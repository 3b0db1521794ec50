//! Routes each receipt to the session that holds its lease, on this replica or another.

use std::{collections::BTreeMap, net::SocketAddr};

use futures::future::join_all;
use tracing::Instrument;

use super::{Consumer, spans};
use crate::{
    delivery::{
        Disposition, PeerRequest, ReceiptError, receipt::Receipt, session::FailedReceipts,
        spans::fail,
    },
    runtime::{error::Result, message::now_millis},
};

impl Consumer {
    pub(in crate::delivery) fn issued(&self, receipt: &str) -> bool {
        self.config().signer.read(receipt).is_some()
    }

    /// Applies `disposition` to each receipt, on whichever replica holds its lease, and returns
    /// those that settled nothing. An ack or a nack is durable when this returns, and repeating an
    /// ack is harmless.
    pub(crate) async fn settle(
        &self,
        receipts: &[String],
        disposition: &Disposition,
    ) -> Result<FailedReceipts> {
        let span = spans::settle(&self.config(), disposition, receipts.len());
        let settling = self.settle_at(receipts, disposition, |at| at != self.shared.peers.address);
        settling.instrument(span.clone()).await.inspect_err(|error| fail(&span, error))
    }

    pub(in crate::delivery) async fn settle_here(
        &self,
        receipts: &[String],
        disposition: &Disposition,
    ) -> Result<FailedReceipts> {
        self.settle_at(receipts, disposition, |_| false).await
    }

    async fn settle_at(
        &self,
        receipts: &[String],
        disposition: &Disposition,
        is_elsewhere: impl Fn(Option<SocketAddr>) -> bool,
    ) -> Result<FailedReceipts> {
        let signer = self.config().signer.clone();
        let mut failed = Vec::new();
        let mut holders: BTreeMap<_, (Vec<usize>, Vec<u64>)> = BTreeMap::new();
        for (index, text) in receipts.iter().enumerate() {
            let Some(Receipt { replica, session, lease }) = signer.read(text) else {
                failed.push((index, ReceiptError::Foreign));
                continue;
            };
            let peer = replica.filter(|_| is_elsewhere(replica));
            let (indexes, leases) = holders.entry((peer, session)).or_default();
            indexes.push(index);
            leases.push(lease);
        }
        let settling = holders.into_iter().map(async |((peer, session), (indexes, leases))| {
            let lost = if let Some(peer) = peer {
                let request = PeerRequest {
                    subscription: self.subscription.clone(),
                    topic: self.topic.clone(),
                    disposition: disposition.clone(),
                    receipts: indexes.iter().map(|index| receipts[*index].clone()).collect(),
                    sent: now_millis(),
                };
                self.shared.peers.settle(peer, &request, &signer).await?
            } else {
                self.shared.sessions.settle(session, leases, disposition.clone()).await?
            };
            Ok(lost.into_iter().filter_map(|(at, why)| Some((*indexes.get(at)?, why))).collect())
        });
        for lost in join_all(settling).await {
            let lost: Result<FailedReceipts> = lost;
            failed.extend(lost?);
        }
        failed.sort_unstable();
        Ok(failed)
    }
}
