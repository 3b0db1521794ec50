//! The settings of the dialect `CDAP`.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::HumanDuration;

/// Options of CDAP's messaging service.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CdapSettings {
    /// Maps a CDAP namespace to the Kubernetes namespace whose declared Topics it shows. The
    /// endpoint's own namespace needs no entry.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub namespaces: BTreeMap<String, String>,
    /// How old a write pointer may be when it is published. With `0s` a pointer may be any number,
    /// and publishing stored payloads then searches the whole topic for them.
    #[serde(default = "default_transaction_lifetime")]
    pub transaction_lifetime: HumanDuration,
}

fn default_transaction_lifetime() -> HumanDuration {
    HumanDuration::seconds(25 * 3600)
}

impl Default for CdapSettings {
    fn default() -> Self {
        Self { namespaces: BTreeMap::new(), transaction_lifetime: default_transaction_lifetime() }
    }
}
