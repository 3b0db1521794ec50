//! The test bed: real brokers, Weir's built binaries, and a client of its API.
//!
//! Every process that it starts ends with the test process, and shows its log if a test fails.
#![expect(
    clippy::unwrap_used,
    clippy::panic,
    clippy::missing_panics_doc,
    reason = "a panic is how the test bed fails a test"
)]

pub mod api;
pub mod backend;
pub mod broker;
pub mod certificates;
pub mod cluster;
pub mod disk;
pub mod durability;
pub mod kafka;
pub mod process;
pub mod proxy;
pub mod queues;
pub mod registry;
pub mod relay;
pub mod scratch;
mod shared_brokers;
pub mod stand_in;
pub mod streams;
pub mod telemetry;
pub mod tokens;
mod wait;
mod weir;
pub mod wire;

pub use self::{
    api::{Api, Response},
    broker::{Broker, Tenant},
    kafka::Kafka,
    wait::{Observation, Stopwatch, eventually, within},
    weir::{Project, Server, weir},
};
