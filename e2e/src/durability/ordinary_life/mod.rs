//! The durability test with no fault: slow and pausing workers, a hot key that fails, a failing application,
//! scaling out and in, and retention.

mod deployment;
mod settings;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use fastrand::Rng;
use tokio::time::sleep;

use self::deployment::Deployment;
pub use self::settings::Settings;
use super::{
    DurabilityAudit, Load,
    application::{Application, Health},
    producer::Producer,
    shared::Pace,
    traffic::{EXPIRING, KEYED, RETENTION, Traffic, UNORDERED},
};
use crate::{Broker, eventually, scratch, wait::PATIENCE};

/// Longer than the 10 s after which a replica gives its share back, and than a poll's wait.
const PAUSE: Duration = Duration::from_secs(13);
/// Far longer than a message's retries would last, were its failures counted.
const OUTAGE: Duration = Duration::from_secs(10);
/// What each episode begins with on each topic.
const BURST: usize = 100;
/// With this and a burst or two, no queue reaches the 1,000 messages that Mosquitto keeps.
const MAX_BACKLOG: usize = 400;
/// The topics whose workers the episodes change.
const AFFECTED_TOPICS: [&str; 2] = [UNORDERED, KEYED];

/// How much a run does.
#[derive(Clone, Copy, Debug)]
pub struct Size {
    /// Each has every episode once.
    pub rounds: usize,
    /// How many messages gather behind the failing key in each.
    pub hot_messages: usize,
    /// No round begins after this.
    pub time_limit: Duration,
}

/// What a run found.
#[derive(Debug)]
pub struct Report {
    /// How many were run.
    pub rounds: usize,
    /// What became of the messages.
    pub audit: DurabilityAudit,
}

/// What happens to the workers that poll, one after another.
#[derive(Clone, Copy, Debug)]
enum Episode {
    SlowWorkers,
    PausingWorkers,
    ScaleOut,
    ScaleIn,
}

/// Runs the mix on `broker`, and logs each episode on standard error.
///
/// It panics, showing the sidecars' logs, on a stall or a broken promise. The `seed` decides the
/// schedule, and not the timing.
pub async fn run(broker: Broker, settings: Settings, size: Size, seed: u64) -> Report {
    let (load, mut random, address) = (Load::idle(seed), Rng::with_seed(seed), scratch::address());
    let application = Application::listen(address, Arc::clone(&load.shared)).await;
    let deployment = Deployment::start(broker, settings, size, address, &load).await;
    for traffic in [Traffic::Unordered, Traffic::OtherKeys, Traffic::Pushed, Traffic::Expiring] {
        load.spawn_producer(load.producer(traffic).trickle(MAX_BACKLOG));
    }
    let [hot, other_keys, unordered, mut pushed] =
        [Traffic::Hot, Traffic::OtherKeys, Traffic::Unordered, Traffic::Pushed]
            .map(|traffic| load.producer(traffic));
    let (name, began) = (format!("{broker:?}, {settings:?}"), Instant::now());
    let mut workers = Workers { load: &load, deployment, hot, other_keys, unordered, name, began };

    let mut rounds = 0;
    while rounds < size.rounds && began.elapsed() < size.time_limit {
        rounds += 1;
        let mut episodes =
            [Episode::SlowWorkers, Episode::PausingWorkers, Episode::ScaleOut, Episode::ScaleIn];
        random.shuffle(&mut episodes);
        let [until_sick, until_pause] = [(); 2].map(|()| PAUSE.mul_f64(random.f64()));
        tokio::join!(
            workers.round(size.hot_messages, episodes),
            fail_for_a_while(&load, &application, &mut pushed, until_sick),
            outlast_retention(&load, until_pause),
        );
    }

    let Workers { mut deployment, name, .. } = workers;
    let audit = load.finish(PATIENCE).await;
    deployment.assert_healthy();
    let promises: [(&str, &[usize]); 2] = [
        ("healthy dead letters", &audit.healthy_dead_letters),
        ("leased twice", if settings.keeps_leases() { &audit.leased_twice } else { &[] }),
    ];
    assert_eq!(audit.check_with(broker, &promises), Ok(()), "{name} with the seed {seed}");
    Report { rounds, audit }
}

struct Workers<'a> {
    load: &'a Load,
    deployment: Deployment,
    hot: Producer,
    other_keys: Producer,
    unordered: Producer,
    name: String,
    began: Instant,
}

impl Workers<'_> {
    /// Goes through `episodes` while the hot key fails, and then lets its messages pass.
    async fn round(&mut self, hot_messages: usize, episodes: [Episode; 4]) {
        self.log("a hot key fails");
        self.load.shared.history().is_hot_key_failing = true;
        for sent in (0..hot_messages).step_by(2 * BURST) {
            self.hot.burst((hot_messages - sent).min(2 * BURST)).await;
            self.other_keys.burst(BURST).await;
            self.load.catch_up(Traffic::OtherKeys).await;
        }
        for episode in episodes {
            self.log(&format!("{episode:?}"));
            self.run_episode(episode).await;
            self.load.catch_up(Traffic::Unordered).await;
            self.load.catch_up(Traffic::OtherKeys).await;
        }
        self.log("the hot key passes");
        self.load.shared.history().is_hot_key_failing = false;
        self.load.catch_up(Traffic::Hot).await;
    }

    async fn run_episode(&mut self, episode: Episode) {
        let (load, shared) = (self.load, &self.load.shared);
        match episode {
            Episode::SlowWorkers => {
                let before = shared.full_slow_polls();
                load.set_pace(&AFFECTED_TOPICS, Pace::Slow);
                eventually("a slow worker to get a full poll", async || {
                    let backlog = shared.history().outstanding_in(Traffic::Unordered).len();
                    if backlog < BURST {
                        self.burst().await;
                    }
                    shared.full_slow_polls() > before
                })
                .await;
                load.set_pace(&AFFECTED_TOPICS, Pace::Fast);
                eventually("slow workers to finish", async || shared.slow_polls.is_empty()).await;
            }
            Episode::PausingWorkers => {
                // Their replicas then have fetched messages that no worker has seen.
                load.set_pace(&AFFECTED_TOPICS, Pace::Paused);
                self.burst().await;
                self.burst().await;
                sleep(PAUSE).await;
                load.set_pace(&AFFECTED_TOPICS, Pace::Fast);
            }
            Episode::ScaleOut => {
                self.deployment.scale_out(load).await;
                self.burst().await;
            }
            Episode::ScaleIn => {
                self.burst().await;
                self.deployment.scale_in(load).await;
            }
        }
    }

    async fn burst(&mut self) {
        tokio::join!(self.unordered.burst(BURST), self.other_keys.burst(BURST));
    }

    fn log(&self, what: &str) {
        eprintln!("{}, {:.0?}: {what}", self.name, self.began.elapsed());
    }
}

/// After `delay`, the application answers 503 to a backlog for a while, and then recovers.
async fn fail_for_a_while(
    load: &Load,
    application: &Application,
    pushed: &mut Producer,
    delay: Duration,
) {
    sleep(delay).await;
    // A message that fails while no other does is rightly taken for a bad one.
    application.set_health(Health::FailingFrom(load.shared.history().entries.len()));
    pushed.burst(BURST).await;
    eventually("a push", async || application.health() == Health::Failing).await;
    sleep(OUTAGE).await;
    application.set_health(Health::Healthy);
    load.catch_up(Traffic::Pushed).await;
}

/// After `delay`, workers pause until retention has removed messages that they have not read.
async fn outlast_retention(load: &Load, delay: Duration) {
    sleep(delay).await;
    let before = load.audit().expired;
    eventually("retention to remove a message", async || {
        load.set_pace(&[EXPIRING], Pace::Paused);
        // On a broker of queues, a message's age starts again when its replica gives it back.
        sleep(PAUSE + RETENTION).await;
        load.set_pace(&[EXPIRING], Pace::Fast);
        let resumed = load.shared.history().entries.len();
        eventually("messages to come after the expired ones", async || {
            let later = &load.shared.history().entries[resumed..];
            later.iter().any(|it| it.key.traffic == Traffic::Expiring && it.times_handled > 0)
        })
        .await;
        load.audit().expired > before
    })
    .await;
}
