//! The durability test at length: `e2e/run soak`. `docs/durability.md` has the method.

use std::{
    process::ExitCode,
    time::{Duration, Instant},
};

use clap::{Parser, ValueEnum};
use weir_e2e::{
    Broker,
    durability::{
        faults::{self, Footprint},
        ordinary_life::{self, Settings},
    },
};

/// Runs the durability test on several brokers side by side, first under faults and then through
/// ordinary life, and prints a table of what each found.
#[derive(Parser)]
#[command(bin_name = "e2e/run soak")]
struct Args {
    /// The brokers to run on; by default all
    #[arg(ignore_case = true)]
    brokers: Vec<Broker>,
    /// Run this mix alone
    #[arg(long)]
    only: Option<Mix>,
    /// How many messages each must confirm under faults
    #[arg(long, default_value_t = 1_000_000)]
    messages: usize,
    /// How many faults each gets
    #[arg(long, default_value_t = 100)]
    faults: usize,
    /// The longest that a replica or a connection is kept unavailable
    #[arg(long, default_value = "15s", value_parser = humantime::parse_duration)]
    longest_outage: Duration,
    /// How many rounds of ordinary life each gets, under each of its settings
    #[arg(long, default_value_t = 5)]
    rounds: usize,
    /// How many messages gather behind the failing key in each round
    #[arg(long, default_value_t = 3_000)]
    hot_messages: usize,
    /// Begin no fault or round this long after its mix began, and audit what has run by then
    #[arg(long, value_parser = humantime::parse_duration)]
    time_limit: Option<Duration>,
    /// What decides the schedules; by default a new one
    #[arg(long)]
    seed: Option<u64>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Mix {
    Faults,
    OrdinaryLife,
}

fn main() -> ExitCode {
    let args = Args::parse();
    let Args { messages, faults, longest_outage, rounds, hot_messages, .. } = args;
    let brokers = if args.brokers.is_empty() { Broker::value_variants() } else { &args.brokers };
    let time_limit = args.time_limit.unwrap_or(Duration::MAX);
    let seed = args.seed.unwrap_or_else(|| fastrand::u64(..1_000_000));
    println!("To repeat this schedule, give --seed {seed}");
    let mut failures = 0;
    if args.only != Some(Mix::OrdinaryLife) {
        let size = faults::Size { messages, faults, longest_outage, time_limit, kafka_nodes: 3 };
        print_head(
            "Confirmed | Faults | Lost | Duplicated | Again after a 204 | Dead-lettered | Of them \
             healthy | Unconfirmed | Memory, MB | Tasks | Descriptors",
        );
        failures += in_parallel(brokers.iter().copied(), |broker| with_faults(broker, size, seed));
    }
    if args.only != Some(Mix::Faults) {
        let size = ordinary_life::Size { rounds, hot_messages, time_limit };
        print_head(
            "Settings | Confirmed | Rounds | Duplicated | Again after a 204 | Leased twice | \
             Dead-lettered | Expired | Unconfirmed",
        );
        let runs = brokers.iter().flat_map(|&it| Settings::of(it).iter().map(move |&of| (it, of)));
        failures += in_parallel(runs, |(broker, of)| in_ordinary_life(broker, of, size, seed));
    }
    if failures == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn print_head(columns: &str) {
    let rules = "--:|".repeat(columns.split('|').count() + 1);
    println!("\n| Broker | {columns} | Minutes |\n|---|{rules}");
}

/// Gives each of `runs` a thread, prints the row that it ends with, and gives how many failed.
fn in_parallel<T: Send>(runs: impl Iterator<Item = T>, run: impl Fn(T) -> String + Sync) -> usize {
    let timed = &|input| {
        let (began, row) = (Instant::now(), run(input));
        println!("| {row} | {:.0} |", began.elapsed().as_secs_f64() / 60.0);
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> = runs.map(|input| scope.spawn(move || timed(input))).collect();
        threads.into_iter().filter_map(|thread| thread.join().err()).count()
    })
}

fn cells(counts: &[usize]) -> String {
    counts.iter().map(usize::to_string).collect::<Vec<_>>().join(" | ")
}

#[tokio::main(flavor = "current_thread")]
async fn with_faults(broker: Broker, size: faults::Size, seed: u64) -> String {
    let faults::Report { faults, audit, first, most, last } = faults::run(broker, size, seed).await;
    let counts = cells(&[
        audit.confirmed,
        faults,
        audit.lost.len(),
        audit.duplicated,
        audit.repeated_after_ack.len(),
        audit.dead_lettered,
        audit.healthy_dead_letters.len(),
        audit.unconfirmed,
    ]);
    let over_time =
        |of: fn(Footprint) -> f64| format!("{:.0}, {:.0}, {:.0}", of(first), of(most), of(last));
    format!(
        "{broker:?} | {counts} | {} | {} | {}",
        over_time(|held| held.megabytes),
        over_time(|held| held.tasks),
        over_time(|held| held.descriptors),
    )
}

#[tokio::main(flavor = "current_thread")]
async fn in_ordinary_life(
    broker: Broker,
    settings: Settings,
    size: ordinary_life::Size,
    seed: u64,
) -> String {
    let ordinary_life::Report { rounds, audit } =
        ordinary_life::run(broker, settings, size, seed).await;
    let counts = cells(&[
        audit.confirmed,
        rounds,
        audit.duplicated,
        audit.repeated_after_ack.len(),
        audit.leased_twice.len(),
        audit.dead_lettered,
        audit.expired,
        audit.unconfirmed,
    ]);
    format!("{broker:?} | {settings:?} | {counts}")
}
