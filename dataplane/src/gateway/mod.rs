//! Routes that call backends: one engine, which each dialect drives in its own [`GatewayOptions`].
//!
//! A [`Pipe`] has each [`backend`] called, which is an HTTP [`service`] or a [`topic`]. Their
//! answers are decoded, shaped, merged and encoded as [`data`].

mod backend;
mod breaker;
mod data;
mod failure;
mod forward;
mod merge;
mod pipeline;
mod profile;
mod service;
pub(crate) mod template;
mod topic;
mod transport;
mod url;

pub(crate) use self::{
    failure::Failure,
    pipeline::{Outcome, Pipe},
    profile::GatewayOptions,
};
