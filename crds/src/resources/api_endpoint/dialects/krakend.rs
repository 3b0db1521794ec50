//! The settings of the dialect `KrakenD`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{
    Fault,
    resources::{ensure, is_default, schemas::any_object},
};

/// Options of KrakenD's router.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct KrakendSettings {
    /// Send the text of an error as the body, which is otherwise empty.
    #[serde(default, skip_serializing_if = "is_default")]
    pub return_error_message: bool,
    /// Redirect a path that matches once a trailing slash is added or removed. True by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub redirect_trailing_slash: Option<bool>,
    /// Redirect a path that matches once `//` and `..` are removed, or case is ignored. True by
    /// default.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub redirect_fixed_path: Option<bool>,
    /// Answer 405, not 404, for a path that has routes for other methods. True by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub method_not_allowed: Option<bool>,
    /// The JSON body of a 404.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "any_object")]
    pub not_found_body: Option<Value>,
    /// The JSON body of a 405.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "any_object")]
    pub method_not_allowed_body: Option<Value>,
    /// Answer `{"message":"pong"}` to anybody under `/__debug/`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub debug_endpoint: bool,
}

pub(super) fn check_path(path: &str) -> Result<(), Fault> {
    let is_reserved = matches!(path.split('/').nth(1), Some("__health" | "__debug"));
    ensure(!is_reserved, "path", "KrakenD reserves this path; change it")
}
