//! Black-box tests that need no cluster. They are one binary, so that they share their brokers.
#![cfg(test)]

mod check;
#[macro_use]
mod conformance;
mod axual;
mod cdap;
mod dev;
mod dialects;
mod dmaap;
mod documents;
mod durability;
mod formats;
mod gateway;
mod gravitee;
mod init;
mod kafka_addressing;
mod kafka_adoption;
mod kafka_batches;
mod kafka_data;
mod kafka_groups;
mod kafka_handover;
mod kafka_memory;
mod kafka_positions;
mod kafka_secrets;
mod kafka_settings;
mod kafka_tokens;
mod limits;
mod manual;
mod mqtt;
mod native_api;
mod ordinary_input;
mod other_clients;
mod peers;
mod problem;
mod provision_faults;
mod provision_kafka;
mod rabbitmq;
mod refusals;
mod repository;
mod schemas;
mod solace;
mod telemetry;
mod terminal;
