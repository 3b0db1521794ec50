//! The durability test under faults, which a seeded schedule injects while producers go at full speed.

mod dedicated_broker;
mod footprint;
mod injector;

use std::time::{Duration, Instant};

use fastrand::Rng;

pub use self::footprint::Footprint;
use self::injector::FaultInjector;
use super::{DurabilityAudit, Load};
use crate::{Broker, eventually, wait::PATIENCE};

/// How much a run does.
#[derive(Clone, Copy, Debug)]
pub struct Size {
    /// At least so many are confirmed.
    pub messages: usize,
    /// They come in rounds, each of which has every kind of fault once.
    pub faults: usize,
    /// The longest that a replica or a connection is kept unavailable.
    pub longest_outage: Duration,
    /// No fault begins after this, even if messages and faults are left.
    pub time_limit: Duration,
    /// Each holds a replica of every partition.
    pub kafka_nodes: usize,
}

/// What a run found.
#[derive(Debug)]
pub struct Report {
    /// How many were injected.
    pub faults: usize,
    /// What became of the messages.
    pub audit: DurabilityAudit,
    /// One replica's, under load before the first fault.
    pub first: Footprint,
    /// The most of each figure, of those measured after each fault.
    pub most: Footprint,
    /// At rest after the run.
    pub last: Footprint,
}

/// Runs the durability test on a broker of its own, and logs each fault on standard error.
///
/// It panics, showing every process's log, if a promise is broken, if traffic does not come back
/// after a fault, or if a sidecar ends, panics or leaks. The `seed` decides the schedule, and not
/// the timing.
pub async fn run(broker: Broker, size: Size, seed: u64) -> Report {
    let mut injector = FaultInjector::start(broker, &size).await;
    let (load, mut random) = (Load::start(injector.apis(), seed), Rng::with_seed(seed));
    let (began, share) = (Instant::now(), size.messages.div_ceil(size.faults + 1));
    load.send_at_full_speed(share, share).await;
    load.recover().await;
    let first = injector.footprint().await;

    let (mut most, mut round, mut faults) = (first, Vec::new(), 0);
    while faults < size.faults && began.elapsed() < size.time_limit {
        faults += 1;
        if round.is_empty() {
            round = injector.faults();
            random.shuffle(&mut round);
        }
        // Most outages are short, and some outlast the leases and the brokers' own timeouts.
        let outage = size.longest_outage.mul_f64(random.f64().powi(3).max(0.02));
        let fault = round.pop().unwrap();
        load.send_at_full_speed(share, random.usize(..=share / 2)).await;
        eprintln!("{broker:?}, {:.0?}: fault {faults}, {fault:?} ({outage:.1?})", began.elapsed());
        injector.inject(fault, outage, &mut random).await;
        load.recover().await;
        let (held, DurabilityAudit { duplicated, repeated_after_ack, .. }) =
            (injector.footprint().await, load.audit());
        let repeated = repeated_after_ack.len();
        eprintln!("{broker:?}: {duplicated} duplicated, {repeated} after a 204; {held:.0?}");
        most = most.max(held);
    }

    let audit = load.finish(PATIENCE).await;
    assert_eq!(audit.check(broker), Ok(()), "{broker:?} with the seed {seed}");
    assert!(most.fits_a_pod(), "{most:?}");
    let what = format!("tasks and descriptors to be back to {first:?}");
    let last = eventually(&what, async || {
        let now = injector.footprint().await;
        if now.is_back_to(first) { Ok(now) } else { Err(now) }
    });
    Report { last: last.await, faults, audit, first, most }
}
