//! Black-box tests that need no cluster. They are one binary, so that they share one Kafka.
#![cfg(test)]

mod check;
mod conformance;
mod dev;
mod kafka_data;
mod native_api;
mod provision_faults;
mod provision_kafka;
mod quickstart;
