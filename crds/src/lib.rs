//! Weir's resources, and what they require of brokers and sidecars. This crate does no I/O.
//!
//! Each module uses only those listed before it:
//!
//! | Module | Contains |
//! |---|---|
//! | [`expr`] | CEL expressions, templates and message schemas |
//! | [`resources`] | the four custom resources and their validation |
//! | [`config`] | what a sidecar must serve, and what a broker must hold |
//! | [`mod@resolve`] | the pure function from [`Resources`] to that configuration |

pub mod config;
pub mod expr;
mod released;
pub mod resolve;
pub mod resources;

pub use self::{
    config::root_key::RootKey,
    expr::suggest::did_you_mean,
    resolve::{Host, Labels, Resolution, Resources, SecretData, Workload, exposure_of, resolve},
    resources::{
        brokers::capabilities::{BrokerType, Capability},
        common::{
            duration::HumanDuration,
            fault::{Fault, Reason},
            id::{Id, Kind},
            sensitive::Sensitive,
            size::Size,
        },
    },
};
#[doc(hidden)]
pub use released::*;
