//! Converts another product's configuration into Weir's resources.

pub(crate) mod krakend;
