//! Types that all four resources use: ids, faults, units, selectors and status conditions.

pub(super) mod access;
pub(crate) mod denial;
pub(crate) mod duration;
pub(crate) mod fault;
pub(crate) mod id;
pub(super) mod selector;
pub(crate) mod sensitive;
pub(crate) mod size;
pub(super) mod status;
