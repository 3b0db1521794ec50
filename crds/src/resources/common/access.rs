//! The two kinds of access to a topic.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A way to use a topic.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Access {
    /// Write to it.
    Produce,
    /// Read from it.
    Consume,
}
