//! What a sidecar may ask of the operator.

use serde::{Deserialize, Serialize};

use crate::Id;

/// Takes a [`Request`] as JSON, with the same token as the stream, and answers with a
/// `Result<(), Denial>` as JSON.
pub const REQUEST_PATH: &str = "/v1/requests";

/// Something that only the operator can do.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Request {
    /// Admit a consumer that a caller has named, or keep it from expiring.
    Client {
        /// The Subscription that it belongs to.
        subscription: Id,
        /// The Topic that it reads.
        topic: Id,
        /// What the caller calls it.
        id: String,
    },
}

/// Why a [`Request`] was not granted. Each text is fit to show to the caller.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Denial {
    /// The resources do not allow it.
    Forbidden(String),
    /// They allow no more.
    OverLimit(String),
    /// It may be granted in a moment.
    Later(String),
}
