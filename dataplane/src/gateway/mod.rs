//! The API gateway: routes that call backends. A dialect adjusts it with [`GatewayOptions`].
//!
//! A [`Pipeline`] calls each [`backend`], which is an HTTP [`service`] or a [`topic`]. Their responses
//! are parsed, reshaped, merged and encoded as [`data`].

mod backend;
mod breaker;
mod call;
mod data;
mod failure;
mod forward;
mod merge;
mod options;
mod pipeline;
mod service;
pub(crate) mod template;
mod topic;
mod transport;
mod url;

pub(crate) use self::{
    failure::Failure,
    options::GatewayOptions,
    pipeline::{Outcome, Pipeline},
};
