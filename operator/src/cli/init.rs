//! `weir init`: writes a starter manifest.

use std::{
    fs::File,
    io::{ErrorKind, Write},
    path::PathBuf,
};

use anyhow::{Context, bail};
use clap::ValueHint;

use super::{complain, print};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The file to write, which must not exist; - prints it
    #[arg(default_value = "weir.yaml", value_hint = ValueHint::FilePath)]
    file: PathBuf,
    /// The type of broker to declare
    #[arg(long, value_enum, ignore_case = true, default_value = "embedded")]
    broker: Starter,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Starter {
    Embedded,
    Kafka,
    Rabbitmq,
    Mqtt,
    Solace,
}

impl Starter {
    fn manifests(self) -> &'static str {
        match self {
            Self::Embedded => include_str!("../../../examples/quickstart/weir.yaml"),
            Self::Kafka => include_str!("../../../examples/kafka/weir.yaml"),
            Self::Rabbitmq => include_str!("../../../examples/rabbitmq/weir.yaml"),
            Self::Mqtt => include_str!("../../../examples/mqtt/weir.yaml"),
            Self::Solace => include_str!("../../../examples/solace/weir.yaml"),
        }
    }
}

pub(super) fn run(Args { file, broker }: &Args) -> anyhow::Result<()> {
    if file.as_os_str() == "-" {
        return Ok(print(broker.manifests().trim_end())?);
    }
    let file = if file.is_dir() { file.join("weir.yaml") } else { file.clone() };
    let name = file.display();
    match File::create_new(&file).and_then(|mut new| new.write_all(broker.manifests().as_bytes())) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            bail!("{name} already exists; name another file")
        }
        written => written.with_context(|| format!("cannot write {name}"))?,
    }
    let first = if *broker == Starter::Embedded {
        ""
    } else {
        "put your broker's address and password in it, and "
    };
    complain(format_args!("Wrote {name}. Now {first}run: weir dev -f {name}"));
    Ok(())
}
