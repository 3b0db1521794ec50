//! The sidecar against its baselines: `e2e/run bench [PART...]`. `docs/performance.md` has the method.
#![expect(clippy::unwrap_used, clippy::panic, reason = "a panic is how a benchmark fails")]

mod backends;
mod baseline;
mod chart;
mod consuming;
mod embedded;
mod kafka;
mod load;
mod queues;
mod report;

use weir_e2e::{Broker, scratch};

use self::report::Report;

const PARTS: [&str; 6] = ["produce", "consume", "rabbitmq", "mqtt", "embedded", "backends"];

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let args: Vec<_> = std::env::args().skip(1).collect();
    let args: Vec<_> = args.iter().map(String::as_str).collect();
    if let ["baseline", args @ ..] = &*args {
        return baseline::run(args).await;
    }
    let mut report = Report::start();
    let mut log = None;
    for part in if args.is_empty() { &PARTS } else { &*args } {
        if matches!(*part, "produce" | "consume") && log.is_none() {
            log = Some(kafka::Fixture::start().await);
        }
        log.take_if(|_| !matches!(*part, "produce" | "consume"));
        match (*part, &log) {
            ("produce", Some(fixture)) => kafka::produce(fixture, &mut report).await,
            ("consume", Some(fixture)) => consuming::consume(fixture, &mut report).await,
            ("rabbitmq", _) => queues::produce(Broker::RabbitMq, &mut report).await,
            ("mqtt", _) => queues::produce(Broker::Mqtt, &mut report).await,
            ("embedded", _) => embedded::produce(&mut report).await,
            ("backends", _) => backends::call(&mut report).await,
            _ => panic!("there is no part {part:?}; name some of {PARTS:?}, or `operator`"),
        }
    }
    report.finish(&scratch::cache().join("performance.svg"));
}
