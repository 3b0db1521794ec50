//! Upgrades a request to a WebSocket.

use axum::{RequestPartsExt, extract::WebSocketUpgrade};
use http::{HeaderMap, header::UPGRADE, request::Parts};

use super::body::max_bytes;
use crate::runtime::error::{ErrorKind, Result};

pub(crate) fn is_asked_for(headers: &HeaderMap) -> bool {
    headers.get(UPGRADE).is_some_and(|to| to.as_bytes().eq_ignore_ascii_case(b"websocket"))
}

/// WebSocket messages have the same size limit as bodies.
pub(crate) async fn accept(head: &mut Parts) -> Result<WebSocketUpgrade> {
    let upgrade = head.extract::<WebSocketUpgrade>().await.map_err(|refusal| {
        ErrorKind::BadInput.because(format!("the WebSocket handshake is malformed: {refusal}"))
    })?;
    Ok(upgrade.max_message_size(max_bytes()).max_frame_size(max_bytes()).read_buffer_size(8 << 10))
}
