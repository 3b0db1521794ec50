//! Taking each receipt to the session that holds its lease, here or on another replica.

use std::{collections::BTreeMap, net::SocketAddr};

use futures::future::join_all;
use tracing::Instrument;

use super::{
    Consumer, PeerRequest, Refusal, Verdict, consumer_spans, receipt::Receipt, session::Refused,
    spans,
};
use crate::runtime::{error::Result, message::now_millis};

impl Consumer {
    pub(super) fn made(&self, receipt: &str) -> bool {
        self.plan().signer.read(receipt).is_some()
    }

    /// Applies `verdict` to each receipt, on whichever replica holds its lease, and gives those
    /// that settled nothing. An ack or a nack is durable when this returns, and repeating an ack is
    /// harmless.
    pub(crate) async fn settle(&self, receipts: &[String], verdict: &Verdict) -> Result<Refused> {
        let span = consumer_spans::settle(&self.plan(), verdict, receipts.len());
        let settling = self.settle_at(receipts, verdict, |at| at != self.shared.peers.address);
        settling.instrument(span.clone()).await.inspect_err(|error| spans::fail(&span, error))
    }

    pub(super) async fn settle_here(
        &self,
        receipts: &[String],
        verdict: &Verdict,
    ) -> Result<Refused> {
        self.settle_at(receipts, verdict, |_| false).await
    }

    async fn settle_at(
        &self,
        receipts: &[String],
        verdict: &Verdict,
        is_elsewhere: impl Fn(Option<SocketAddr>) -> bool,
    ) -> Result<Refused> {
        let signer = self.plan().signer.clone();
        let mut failed = Vec::new();
        let mut holders: BTreeMap<_, (Vec<usize>, Vec<u64>)> = BTreeMap::new();
        for (index, text) in receipts.iter().enumerate() {
            let Some(Receipt { replica, session, lease }) = signer.read(text) else {
                failed.push((index, Refusal::Foreign));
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
                    verdict: verdict.clone(),
                    receipts: indexes.iter().map(|index| receipts[*index].clone()).collect(),
                    sent: now_millis(),
                };
                self.shared.peers.settle(peer, &request, &signer).await?
            } else {
                self.shared.sessions.settle(session, leases, verdict.clone()).await?
            };
            Ok(lost.into_iter().filter_map(|(at, why)| Some((*indexes.get(at)?, why))).collect())
        });
        for lost in join_all(settling).await {
            let lost: Result<Refused> = lost;
            failed.extend(lost?);
        }
        failed.sort_unstable();
        Ok(failed)
    }
}
