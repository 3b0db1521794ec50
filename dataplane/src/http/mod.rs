//! HTTP building blocks that the dialects share, and the trait that each dialect implements.

pub(crate) mod accept;
pub(crate) mod body;
pub(crate) mod budget;
pub(crate) mod cloud_events;
pub(crate) mod dialect;
pub(crate) mod envelope;
#[cfg(test)]
mod fuzz;
pub(crate) mod upgrade;
pub(crate) mod xml;
