//! Paths from earlier releases, kept so that other crates still compile. New code does not use them.

pub use crate::{
    config::desired,
    expr::{self as expression, schema, template},
};

#[doc(hidden)]
pub mod made {
    pub use crate::resolve::dynamic::*;
}

#[doc(hidden)]
pub mod sidecar {
    pub use crate::config::sidecar::*;
}
