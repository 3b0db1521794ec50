//! Black-box tests that need no cluster. They are one binary, so that they share their brokers.
#![cfg(test)]

mod check;
mod conformance;
mod dev;
mod documents;
mod gateway;
mod kafka_data;
mod manual;
mod mqtt;
mod native_api;
mod other_clients;
mod provision_faults;
mod provision_kafka;
mod rabbitmq;
mod refusals;
mod solace;
mod terminal;
