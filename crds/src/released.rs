//! Paths from earlier releases, kept so that other crates still compile. New code does not use them.

pub use crate::{
    config::desired,
    expr::{self as expression, schema, template},
    resources::common::duration::HumanDuration as Span,
};

#[doc(hidden)]
pub mod made {
    pub use crate::resolve::dynamic::{DynamicResources as Made, Edit};
}

#[doc(hidden)]
pub mod sidecar {
    pub use crate::config::sidecar::{CallerCredentials as Proofs, ConnectOptions as Entrance, *};
}

#[doc(hidden)]
impl sidecar::Catalog {
    pub fn made(
        &self,
        name: &str,
    ) -> Option<(&sidecar::ListedTopic, &crate::resources::TopicOrigin)> {
        self.dynamic_topic(name)
    }
}
