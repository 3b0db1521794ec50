//! Why the operator refused a request from a sidecar.

use serde::{Deserialize, Serialize};

/// Why a request was not granted. Each text is fit to show to the caller.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Denial {
    /// The resources do not allow it.
    Forbidden(String),
    /// It is wrong in itself.
    Invalid(String),
    /// What it would make exists.
    Exists(String),
    /// What it would change does not exist.
    Missing(String),
    /// They allow no more.
    OverLimit(String),
    /// It may be granted in a moment.
    Later(String),
}
