//! A custody beside a simulated broker.
