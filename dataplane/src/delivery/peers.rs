//! Forwards acks and other dispositions to the replica that holds the lease.
//!
//! A request is JSON, signed as a whole with the Subscription's key in the header [`SIGNATURE`].
//! Sidecars of release 0.1 neither send nor check that header, and answer with bare indexes.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use bytes::Bytes;
use http::{HeaderName, Request, StatusCode, header::CONTENT_TYPE};
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::{TokioExecutor, TokioTimer},
};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;
use weir_crds::{Id, resources::MAX_ACK_TIMEOUT};

use super::{
    Disposition, MAX_REASON_BYTES, ReceiptError, receipt::Signer, session::FailedReceipts,
};
use crate::{
    broker::CONFIRM_TIMEOUT,
    runtime::{
        error::{ErrorKind, Result},
        limits,
        message::now_millis,
    },
};

/// Takes a [`PeerRequest`] on the admin port, and answers with a [`PeerAnswer`].
pub(crate) const PEER_PATH: &str = "/peer/v1/settle";
pub(crate) const SIGNATURE: HeaderName = HeaderName::from_static("weir-signature");

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_ANSWER_BYTES: usize = 1 << 20;
/// How old a signed request may be. It leaves room for the clocks of two nodes to differ.
const MAX_AGE_MILLIS: u64 = 5 * 60_000;

#[derive(Serialize, Deserialize)]
pub(crate) struct PeerRequest {
    pub(super) subscription: Id,
    pub(super) topic: Id,
    #[serde(rename = "verdict")]
    pub(super) disposition: Disposition,
    pub(super) receipts: Vec<String>,
    /// When it was sent, in Unix milliseconds.
    #[serde(default)]
    pub(super) sent: i64,
}

/// The receipts that settled nothing, by their indexes.
#[derive(Serialize, Deserialize)]
#[serde(untagged)]
pub(crate) enum PeerAnswer {
    Bare(Vec<usize>),
    Explained(FailedReceipts),
}

impl Disposition {
    /// Clamps the values to the API's limits, since a request may be unsigned.
    pub(super) fn bounded(self) -> Self {
        let short = |span: Duration| span.min(MAX_ACK_TIMEOUT.get());
        let brief = |text: Arc<str>| text[..text.floor_char_boundary(MAX_REASON_BYTES)].into();
        match self {
            Self::Ack => Self::Ack,
            Self::Extend(timeout) => Self::Extend(timeout.map(short)),
            Self::Return { delay } => Self::Return { delay: short(delay) },
            Self::Reject { delay, reason } => {
                Self::Reject { delay: short(delay), reason: brief(reason) }
            }
            Self::Nack { delay, backoff, reason } => {
                Self::Nack { delay: short(delay), backoff, reason: reason.map(brief) }
            }
        }
    }
}

pub(super) struct Peers {
    /// Where the others reach this replica.
    pub(super) address: Option<SocketAddr>,
    client: Client<HttpConnector, Full<Bytes>>,
    /// When this sidecar started, or last took an unsigned request.
    unsigned_at: Mutex<Instant>,
}

type Cause = Box<dyn std::error::Error + Send + Sync>;

/// An error response from a replica. That replica logs the cause, such as an unreachable broker.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct PeerFailure(String);

impl Peers {
    pub(super) fn new(address: Option<SocketAddr>) -> Self {
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        connector.set_connect_timeout(Some(CONNECT_TIMEOUT));
        let mut client = Client::builder(TokioExecutor::new());
        client.pool_timer(TokioTimer::new()).pool_max_idle_per_host(8);
        Self { address, client: client.build(connector), unsigned_at: Instant::now().into() }
    }

    /// Fails unless `request`, which came as `body`, is from a replica that has `signer`'s key.
    pub(super) fn authenticate(
        &self,
        request: &PeerRequest,
        body: &[u8],
        signature: Option<&[u8]>,
        signer: &Signer,
    ) -> Result<()> {
        let cause = match signature {
            Some(signature) if !signer.is_request_signed(body, signature) => {
                "its signature is wrong; replicas must have the same configuration"
            }
            Some(_) if request.sent.abs_diff(now_millis()) > MAX_AGE_MILLIS => {
                "it was signed more than 5 minutes from now; set the clocks of the nodes"
            }
            Some(_) => return Ok(()),
            None => {
                let mut last = self.unsigned_at.lock();
                if last.elapsed() < limits::get().unsigned_peer_window.get() {
                    if request.receipts.iter().any(|receipt| signer.read(receipt).is_some()) {
                        *last = Instant::now();
                    }
                    return Ok(());
                }
                "it is not signed; upgrade the sidecar that sent it, or raise --unsigned-peer-window"
            }
        };
        tracing::warn!(topic = %request.topic, "a request from another replica is refused: {cause}");
        Err(ErrorKind::Forbidden.because(format!("the request is refused: {cause}")))
    }

    /// The receipts that `replica` did not settle, which is all if it is gone.
    pub(super) async fn settle(
        &self,
        replica: SocketAddr,
        asked: &PeerRequest,
        signer: &Signer,
    ) -> Result<FailedReceipts> {
        let calling = self.call(replica, asked, signer);
        let call = tokio::time::timeout(CONFIRM_TIMEOUT + CONNECT_TIMEOUT, calling).await;
        let (cause, result) = match call.unwrap_or_else(|elapsed| Err(elapsed.into())) {
            Ok(Some(PeerAnswer::Explained(refused))) => return Ok(refused),
            Ok(Some(PeerAnswer::Bare(indexes))) => {
                return Ok(indexes
                    .into_iter()
                    .map(|index| (index, ReceiptError::Unknown))
                    .collect());
            }
            Ok(None) => {
                let all = (0..asked.receipts.len()).map(|index| (index, ReceiptError::Unreachable));
                ("no sidecar answers there".to_owned(), Ok(all.collect()))
            }
            Err(cause) => {
                let detail = format!(
                    "the replica at {replica}, which holds the lease, did not confirm ({cause}); retry"
                );
                let result = Err(ErrorKind::OutcomeUnknown.because(detail));
                if cause.is::<PeerFailure>() {
                    return result;
                }
                (cause.to_string(), result)
            }
        };
        tracing::warn!(
            topic = %asked.topic, %replica, reason = cause,
            "the replica that holds a lease cannot be reached, so its message may come again; if \
             that pod is running, let replicas reach each other's admin port"
        );
        result
    }

    async fn call(
        &self,
        to: SocketAddr,
        asked: &PeerRequest,
        signer: &Signer,
    ) -> Result<Option<PeerAnswer>, Cause> {
        let body = serde_json::to_vec(asked)?;
        let request = Request::post(format!("http://{to}{PEER_PATH}"))
            .header(CONTENT_TYPE, "application/json")
            .header(SIGNATURE, signer.sign_request(&body))
            .body(body.into())?;
        let response = match self.client.request(request).await {
            Err(error) if error.is_connect() => return Ok(None),
            response => response?,
        };
        let status = response.status();
        let body = Limited::new(response.into_body(), MAX_ANSWER_BYTES).collect().await?.to_bytes();
        match status {
            StatusCode::OK => Ok(Some(serde_json::from_slice(&body)?)),
            // Another server has the replica's address now.
            StatusCode::NOT_FOUND => Ok(None),
            _ => Err(PeerFailure(String::from_utf8_lossy(&body).into()).into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn unsigned_requests_are_taken_only_while_a_rollout_lasts() {
        let (id, peers) = (Id::new("shop", "orders"), Peers::new(None));
        let signer = Signer::new(&"key".to_owned().into(), &id);
        let receipt = super::super::receipt::Receipt { replica: None, session: 1, lease: 1 };
        let request = |receipt: String, sent| PeerRequest {
            subscription: id.clone(),
            topic: id.clone(),
            disposition: Disposition::Ack,
            receipts: vec![receipt],
            sent,
        };
        let (real, forged) = (request(signer.write(receipt), 0), request("forged".into(), 0));
        for (unsigned, is_taken) in [(&real, true), (&real, true), (&forged, true), (&real, false)]
        {
            tokio::time::advance(Duration::from_mins(40)).await;
            assert_eq!(peers.authenticate(unsigned, b"", None, &signer).is_ok(), is_taken);
        }
        let signature = signer.sign_request(b"body");
        for (body, age, is_taken) in
            [(b"body", 0, true), (b"Body", 0, false), (b"body", 400, false)]
        {
            let signed = request(String::new(), now_millis() - age * 1000);
            let checked = peers.authenticate(&signed, body, Some(signature.as_bytes()), &signer);
            assert_eq!(checked.is_ok(), is_taken);
        }
    }
}
