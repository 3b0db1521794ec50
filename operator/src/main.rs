//! `weir`: the operator, and the commands that work on manifests without a cluster.

mod cli;
mod cluster;
mod import;
#[cfg(test)]
mod layers;
mod local;
mod manifest;
mod provision;
#[cfg(test)]
mod released_api;
mod terminal;

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    cli::Command::parse().run().unwrap_or_else(|error| {
        cli::complain(format_args!("error: {error:#}"));
        ExitCode::FAILURE
    })
}
