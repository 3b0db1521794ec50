//! Black-box tests that need no cluster. They are one binary, so that they share one Kafka.
#![cfg(test)]

mod check;
mod dev;
mod provision_faults;
mod provision_kafka;
