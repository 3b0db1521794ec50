//! A Subscription's fields for clients that move from Gravitee.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Consume, PushDialect, Qos};

/// The client's former identity in Gravitee.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct GraviteeSubscription {
    /// The UUID of the client's subscription in Gravitee. Its groups, queues, shared subscriptions
    /// and connections keep Gravitee's names, and so keep their positions. On a Broker in another
    /// namespace this works only if the `guestPrefix` is empty.
    #[schemars(regex(pattern = r"^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$"))]
    pub subscription_id: String,
}

impl Consume {
    /// Its `qos`, except that Gravitee's webhook treats `Auto` as `AtLeastOnce`.
    pub(crate) fn effective_qos(&self) -> Qos {
        let is_webhook =
            self.push.as_ref().is_some_and(|push| push.dialect == PushDialect::Gravitee);
        if is_webhook && self.qos == Qos::Auto { Qos::AtLeastOnce } else { self.qos }
    }
}
