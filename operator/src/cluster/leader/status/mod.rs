//! Keeps the status and the finalizers of every resource current.
//!
//! [`builder`] computes them without I/O, and [`writer`] stores whatever differs.

mod builder;
mod finalizers;
mod rotation;
pub(super) mod writer;
