//! Weir's resources, and what they ask of brokers and sidecars. Nothing here does I/O.
//!
//! [`resolve()`] turns a set of [`Resources`] into the [`desired`] state of each broker and the
//! [`sidecar`] configuration of each workload. The operator and `weir dev` both go through it.

mod capabilities;
pub mod desired;
pub mod expression;
mod fault;
mod id;
pub mod made;
mod resolve;
pub mod resources;
pub mod schema;
mod sensitive;
pub mod sidecar;
mod size;
mod span;
pub mod template;

pub use capabilities::{BrokerType, Capability};
pub use fault::{Fault, Reason, did_you_mean};
pub use id::{Id, Kind};
pub use resolve::{
    Host, Labels, Resolution, Resources, RootKey, SecretData, Workload, exposure_of, resolve,
};
pub use sensitive::Sensitive;
pub use size::Size;
pub use span::Span;
