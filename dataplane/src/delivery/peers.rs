//! Passing a verdict on to the replica that holds the lease.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use bytes::Bytes;
use http::{Request, StatusCode, header::CONTENT_TYPE};
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::{TokioExecutor, TokioTimer},
};
use serde::{Deserialize, Serialize};
use weir_crds::{Id, resources::MAX_ACK_TIMEOUT};

use super::{MAX_REASON_BYTES, Verdict};
use crate::{
    broker::CONFIRM_TIMEOUT,
    error::{ErrorKind, Result},
};

/// Takes a [`PeerRequest`] on the admin port, and answers with the indexes of the receipts that
/// failed. The receipts' signatures are its authority.
pub(crate) const PEER_PATH: &str = "/peer/v1/settle";

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_ANSWER_BYTES: usize = 1 << 20;

#[derive(Serialize, Deserialize)]
pub(crate) struct PeerRequest {
    pub(super) subscription: Id,
    pub(super) topic: Id,
    pub(super) verdict: Verdict,
    pub(super) receipts: Vec<String>,
}

impl Verdict {
    /// Within the limits of the API, since whoever holds a receipt can pose as a replica.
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
            Self::Nack { delay, reason } => {
                Self::Nack { delay: short(delay), reason: reason.map(brief) }
            }
        }
    }
}

pub(super) struct Peers {
    /// Where the others reach this replica.
    pub(super) address: Option<SocketAddr>,
    client: Client<HttpConnector, Full<Bytes>>,
}

type Cause = Box<dyn std::error::Error + Send + Sync>;

impl Peers {
    pub(super) fn new(address: Option<SocketAddr>) -> Self {
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        connector.set_connect_timeout(Some(CONNECT_TIMEOUT));
        let mut client = Client::builder(TokioExecutor::new());
        client.pool_timer(TokioTimer::new()).pool_max_idle_per_host(8);
        Self { address, client: client.build(connector) }
    }

    /// The indexes of the receipts that `replica` did not settle, which is all if it is gone.
    pub(super) async fn settle(
        &self,
        replica: SocketAddr,
        asked: &PeerRequest,
    ) -> Result<Vec<usize>> {
        let call =
            tokio::time::timeout(CONFIRM_TIMEOUT + CONNECT_TIMEOUT, self.call(replica, asked));
        match call.await.unwrap_or_else(|elapsed| Err(elapsed.into())) {
            Ok(Some(failed)) => Ok(failed),
            Ok(None) => Ok((0..asked.receipts.len()).collect()),
            Err(cause) => Err(ErrorKind::OutcomeUnknown.because(format!(
                "the replica at {replica}, which holds the lease, did not confirm ({cause}); retry"
            ))),
        }
    }

    async fn call(&self, to: SocketAddr, asked: &PeerRequest) -> Result<Option<Vec<usize>>, Cause> {
        let request = Request::post(format!("http://{to}{PEER_PATH}"))
            .header(CONTENT_TYPE, "application/json")
            .body(serde_json::to_vec(asked)?.into())?;
        let response = match self.client.request(request).await {
            Err(error) if error.is_connect() => return Ok(None),
            response => response?,
        };
        let status = response.status();
        let body = Limited::new(response.into_body(), MAX_ANSWER_BYTES).collect().await?.to_bytes();
        match status {
            StatusCode::OK => Ok(Some(serde_json::from_slice(&body)?)),
            // Something else has its address now.
            StatusCode::NOT_FOUND => Ok(None),
            _ => Err(String::from_utf8_lossy(&body).into()),
        }
    }
}
