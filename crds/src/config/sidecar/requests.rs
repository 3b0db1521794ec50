//! The requests that a sidecar sends to the operator.

use serde::{Deserialize, Serialize};

use crate::{
    HumanDuration, Id,
    resources::{Access, Properties},
};

/// Takes a [`Request`] as JSON, with the same token as the stream, and answers with a
/// `Result<(), Denial>` as JSON.
pub const REQUEST_PATH: &str = "/v1/requests";

/// Something that only the operator can do.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Request {
    /// Register a named consumer, or renew it so that it does not expire.
    Client {
        /// The Subscription that it belongs to.
        subscription: Id,
        /// The Topic that it reads.
        topic: Id,
        /// The client id that the caller gave.
        id: String,
        /// The start position of a new consumer. It overrides the entry's `startFrom`.
        #[serde(default, rename = "startFrom", skip_serializing_if = "Option::is_none")]
        start_from: Option<crate::resources::StartFrom>,
    },
    /// Store what a caller has asked for over REST.
    Provision {
        /// The ApiEndpoint that was called.
        endpoint: Id,
        /// The Subscription that the caller acts as.
        caller: Id,
        /// The requested change.
        change: Change,
    },
}

/// What a caller may ask for over REST. A topic's `name` is the one that callers know.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase")]
#[expect(missing_docs, reason = "the fields are those of the resources' `origin`")]
pub enum Change {
    /// Create a topic.
    CreateTopic(NewTopic),
    /// Replace a topic's retention and properties.
    UpdateTopic { name: String, retention: HumanDuration, properties: Properties },
    /// Delete a topic with its messages.
    DeleteTopic { name: String },
    /// Grant or revoke another caller's access to a topic.
    SetAccess { name: String, subscription: String, access: Access, is_allowed: bool },
    /// Create an API key.
    CreateKey { key_id: String, properties: Properties },
    /// Replace the properties of the caller's own key.
    UpdateKey { key_id: String, properties: Properties },
    /// Delete the caller's own key.
    DeleteKey { key_id: String },
}

impl Change {
    /// The name of the Subscription that it gives access to a topic.
    pub fn new_member(&self) -> Option<&str> {
        match self {
            Self::SetAccess { subscription, is_allowed: true, .. } => Some(subscription),
            _ => None,
        }
    }
}

/// A topic as a caller asks for it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct NewTopic {
    /// The name that callers use.
    pub name: String,
    /// Whether it belongs to the caller. Otherwise every caller of the endpoint may use it.
    pub is_owned: bool,
    /// The broker's default if absent.
    pub partitions: Option<i32>,
    /// The endpoint's default if absent.
    pub retention: Option<HumanDuration>,
    /// Metadata from the caller.
    pub properties: Properties,
}
