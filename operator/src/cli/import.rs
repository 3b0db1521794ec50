//! `weir import`: converts another product's configuration.

use std::path::PathBuf;

use clap::ValueHint;

use super::{complain, print};
use crate::{
    import::krakend,
    manifest::{FileLimits, ProductConfig},
};

#[derive(clap::Subcommand)]
pub(crate) enum Product {
    /// Convert a KrakenD configuration to Weir's resources, and list what does not carry over
    Krakend {
        /// The configuration, as JSON or YAML, or - for standard input
        #[arg(value_hint = ValueHint::FilePath)]
        file: PathBuf,
        #[command(flatten)]
        options: krakend::Options,
        #[command(flatten)]
        limits: FileLimits,
    },
}

pub(super) fn run(Product::Krakend { file, options, limits }: &Product) -> anyhow::Result<()> {
    let imported = krakend::import(&ProductConfig::read(file, *limits)?, options)?;
    imported.notes.iter().for_each(complain);
    Ok(print(imported.manifests.trim_end())?)
}
