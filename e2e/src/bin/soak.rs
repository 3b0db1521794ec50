//! The ledger test at length: `e2e/run soak`. `docs/durability.md` has the method.

use std::{
    process::ExitCode,
    time::{Duration, Instant},
};

use clap::Parser;
use weir_e2e::{
    Broker,
    ledger::{self, Footprint, Report, Size},
};

/// Runs the ledger test on several brokers side by side, and prints a table of what it found.
#[derive(Parser)]
#[command(bin_name = "e2e/run soak")]
struct Args {
    /// The brokers to run on; by default all
    #[arg(ignore_case = true)]
    brokers: Vec<Broker>,
    /// How many messages each must confirm
    #[arg(long, default_value_t = 1_000_000)]
    messages: usize,
    /// How many faults each gets
    #[arg(long, default_value_t = 100)]
    faults: usize,
    /// The longest that a replica or a connection is kept away
    #[arg(long, default_value = "15s", value_parser = humantime::parse_duration)]
    longest_outage: Duration,
    /// Begin no fault after this long, and audit what has run by then
    #[arg(long, value_parser = humantime::parse_duration)]
    time_limit: Option<Duration>,
    /// What decides the schedule of faults
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

fn main() -> ExitCode {
    let Args { mut brokers, messages, faults, longest_outage, time_limit, seed } = Args::parse();
    if brokers.is_empty() {
        brokers = <Broker as clap::ValueEnum>::value_variants().to_vec();
    }
    let time_limit = time_limit.unwrap_or(Duration::MAX);
    let size = Size { messages, faults, longest_outage, time_limit, kafka_nodes: 3 };
    println!(
        "| Broker | Confirmed | Faults | Lost | Duplicated | Of them after a 204 | Dead-lettered \
         | Unconfirmed | Memory, MB | Tasks | Descriptors | Minutes |\n|---|{}",
        "--:|".repeat(11)
    );
    let runs =
        brokers.into_iter().map(|broker| std::thread::spawn(move || soak(broker, size, seed)));
    let failures = runs.collect::<Vec<_>>().into_iter().filter_map(|run| run.join().err()).count();
    if failures == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

#[tokio::main(flavor = "current_thread")]
async fn soak(broker: Broker, size: Size, seed: u64) {
    let began = Instant::now();
    let Report { faults, audit, first, most, last } = ledger::run(broker, size, seed).await;
    let counts = [
        audit.confirmed,
        faults,
        audit.lost.len(),
        audit.duplicated,
        audit.duplicated_after_ack,
        audit.dead_lettered,
        audit.unconfirmed,
    ];
    let course =
        |of: fn(Footprint) -> f64| format!("{:.0}, {:.0}, {:.0}", of(first), of(most), of(last));
    println!(
        "| {broker:?} | {} | {} | {} | {} | {:.0} |",
        counts.map(|count| count.to_string()).join(" | "),
        course(|held| held.megabytes),
        course(|held| held.tasks),
        course(|held| held.descriptors),
        began.elapsed().as_secs_f64() / 60.0,
    );
}
