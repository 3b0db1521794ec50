//! The output of the resolver: each sidecar's configuration, and each broker's desired state.

pub mod desired;
pub(crate) mod names;
pub(crate) mod root_key;
pub mod sidecar;
