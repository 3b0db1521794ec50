//! Rules that keep the names and defaults of the products that Weir replaces.

pub(super) mod gravitee;
