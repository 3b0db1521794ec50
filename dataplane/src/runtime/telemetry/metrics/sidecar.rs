//! The sidecar's metrics. Their names and labels are a public contract.

use std::{
    collections::HashMap,
    sync::{Arc, LazyLock},
    time::Duration,
};

use http::{Method, StatusCode};
use parking_lot::Mutex;
use weir_crds::Id;

use super::{Counter, Gauge, Histogram, Metric};

const GRANT: [&str; 2] = ["subscription", "topic"];

static PRODUCED: Metric<Counter, 2> =
    Metric::counter("messages_produced", GRANT, "Messages that the broker confirmed");
static UNCONFIRMED: Metric<Counter, 2> =
    Metric::counter("messages_unconfirmed", GRANT, "Messages that the broker did not confirm");
static PUBLISHING: Metric<Histogram, 2> = Metric::durations(
    "publish_duration_seconds",
    GRANT,
    "Time spent waiting for the broker to confirm",
);

/// The metrics of one `produce` entry.
pub(crate) struct ProducerMeter {
    pub(crate) produced: Arc<Counter>,
    pub(crate) unconfirmed: Arc<Counter>,
    pub(crate) duration: Arc<Histogram>,
}

impl ProducerMeter {
    pub(crate) fn new(subscription: &Id, topic: &Id) -> Self {
        let labels = [&*subscription.to_string(), &*topic.to_string()];
        Self {
            produced: PRODUCED.series(labels),
            unconfirmed: UNCONFIRMED.series(labels),
            duration: PUBLISHING.series(labels),
        }
    }
}

static DELIVERED: Metric<Counter, 2> =
    Metric::counter("messages_delivered", GRANT, "Messages handed to clients, repeats included");
static REDELIVERED: Metric<Counter, 2> =
    Metric::counter("messages_redelivered", GRANT, "Messages handed out again after a failure");
static SETTLED: Metric<Counter, 2> =
    Metric::counter("messages_settled", GRANT, "Messages acknowledged or dead-lettered");
static FILTERED: Metric<Counter, 2> =
    Metric::counter("messages_filtered", GRANT, "Messages that the filter did not match");
static DEAD_LETTERED: Metric<Counter, 2> =
    Metric::counter("messages_dead_lettered", GRANT, "Messages moved to the dead-letter topic");
static FAILED_DEAD_LETTERS: Metric<Counter, 2> =
    Metric::counter("dead_letter_failures", GRANT, "Dead letters that the broker did not confirm");
static LEASES: Metric<Gauge, 2> =
    Metric::gauge("leases", GRANT, "Messages that are with clients, and not yet settled");
static DELAY: Metric<Histogram, 2> = Metric::new(
    "delivery_delay_seconds",
    GRANT,
    "The age of messages at their first delivery",
    || Histogram::new([0.005, 0.025, 0.1, 0.5, 2.5, 10.0, 60.0, 300.0, 1800.0, 10_800.0, 86_400.0]),
);

/// The metrics of one `consume` entry, including its named consumers.
pub(crate) struct ConsumerMeter {
    pub(crate) delivered: Arc<Counter>,
    pub(crate) redelivered: Arc<Counter>,
    pub(crate) settled: Arc<Counter>,
    pub(crate) filtered: Arc<Counter>,
    pub(crate) dead_lettered: Arc<Counter>,
    pub(crate) failed_dead_letters: Arc<Counter>,
    pub(crate) leases: Arc<Gauge>,
    pub(crate) delay: Arc<Histogram>,
}

impl ConsumerMeter {
    pub(crate) fn new(subscription: &Id, topic: &Id) -> Arc<Self> {
        let labels = [&*subscription.to_string(), &*topic.to_string()];
        Arc::new(Self {
            delivered: DELIVERED.series(labels),
            redelivered: REDELIVERED.series(labels),
            settled: SETTLED.series(labels),
            filtered: FILTERED.series(labels),
            dead_lettered: DEAD_LETTERED.series(labels),
            failed_dead_letters: FAILED_DEAD_LETTERS.series(labels),
            leases: LEASES.series(labels),
            delay: DELAY.series(labels),
        })
    }
}

// Not `endpoint`, which the Prometheus operator sets on every target.
static REQUESTS: Metric<Counter, 4> = Metric::counter(
    "http_requests",
    ["api_endpoint", "route", "method", "code"],
    "Requests that were answered",
);
static ANSWERING: Metric<Histogram, 3> = Metric::durations(
    "http_request_duration_seconds",
    ["api_endpoint", "route", "method"],
    "Time from a request's headers to its response's headers",
);
pub(crate) static BACKEND_FAILURES: Metric<Counter, 3> = Metric::counter(
    "backend_failures",
    ["api_endpoint", "route", "backend"],
    "Calls to a backend that failed or timed out",
);
pub(crate) static CONNECTIONS: Metric<Gauge, 0> =
    Metric::gauge("http_connections", [], "Open connections on all ports, except WebSockets");
pub(crate) static CONFIG_AGE: Metric<Gauge, 0> =
    Metric::gauge("config_age_seconds", [], "Time since the configuration was known to be current");

/// The metrics of one path pattern.
#[derive(Default)]
pub(crate) struct RouteMeter {
    /// Both are empty where there is none.
    endpoint: String,
    pub(crate) route: String,
    seen: Mutex<Vec<Answers>>,
}

struct Answers {
    of: (&'static str, StatusCode),
    count: Arc<Counter>,
    duration: Arc<Histogram>,
}

impl RouteMeter {
    pub(crate) fn new(endpoint: Option<&Id>, route: &str) -> Self {
        let endpoint = endpoint.map(Id::to_string).unwrap_or_default();
        Self { endpoint, route: route.to_owned(), seen: Mutex::default() }
    }

    /// `method` is what [`method_label`] gave.
    pub(crate) fn record(&self, method: &'static str, status: StatusCode, took: Duration) {
        let mut seen = self.seen.lock();
        let at = seen.iter().position(|one| one.of == (method, status)).unwrap_or_else(|| {
            seen.push(Answers {
                of: (method, status),
                count: REQUESTS.series([&self.endpoint, &self.route, method, status.as_str()]),
                duration: ANSWERING.series([&self.endpoint, &self.route, method]),
            });
            seen.len() - 1
        });
        seen[at].count.inc();
        seen[at].duration.observe(took.as_secs_f64());
    }
}

/// The label for `method`. Non-standard methods share one label.
pub(crate) fn method_label(method: &Method) -> &'static str {
    let known = ["POST", "GET", "PUT", "PATCH", "DELETE", "HEAD", "OPTIONS"];
    known.into_iter().find(|name| *name == method.as_str()).unwrap_or("_OTHER")
}

static BROKER_CONNECTIONS: Metric<Gauge, 1> =
    Metric::gauge("broker_connections", ["address"], "Open connections to a broker");
static BROKER_FAILURES: Metric<Counter, 1> = Metric::counter(
    "broker_connection_failures",
    ["address"],
    "Failed attempts to connect to a broker",
);

/// The metrics of the connections to one address in a Broker's spec.
#[derive(Clone)]
pub(crate) struct BrokerMeter {
    pub(crate) connections: Arc<Gauge>,
    pub(crate) failures: Arc<Counter>,
}

impl BrokerMeter {
    pub(crate) fn of(address: &str) -> Self {
        // Kept permanently, because nothing else holds them while there is no connection.
        static ALL: LazyLock<Mutex<HashMap<String, BrokerMeter>>> = LazyLock::new(Mutex::default);
        let new = || Self {
            connections: BROKER_CONNECTIONS.series([address]),
            failures: BROKER_FAILURES.series([address]),
        };
        ALL.lock().entry(address.to_owned()).or_insert_with(new).clone()
    }
}
