//! A client for SEMP v2, Solace's management API: its paths, paging and error codes.

use std::time::Duration;

use reqwest::{Method, StatusCode};
use serde_json::Value;
use tokio::{
    sync::Mutex,
    time::{Instant, sleep_until},
};
use weir_crds::config::sidecar::SolaceConnection;

use crate::provision::{
    BrokerError,
    rest::{Call, Rest, escape},
    sequential::CallError,
};

// The `code` of an error, which comes with HTTP 400 whatever it is.
const NOT_FOUND: u64 = 6;
const ALREADY_EXISTS: u64 = 10;
const ACCESS_LEVEL_TOO_LOW: u64 = 72;
const LIMIT_REACHED: u64 = 135;
const TRANSIENT: u64 = 229;

const PAGE: usize = 100;
const MAX_PAGES: usize = 2000;
const RETRIES: u32 = 3;

/// SEMP has no rate limit of its own, and Solace's own tools keep to ten calls a second.
const PACE: Duration = Duration::from_millis(100);
/// How far calls may run ahead of that rate after an idle period.
const BURST: Duration = Duration::from_secs(10);

pub(super) struct Semp {
    api: Rest,
    vpn: String,
    /// When the calls so far would have ended at exactly that rate.
    paced_until: Mutex<Instant>,
}

impl Semp {
    pub(super) async fn new(settings: &SolaceConnection) -> Result<Self, BrokerError> {
        let api = Rest::new(format!("{}/SEMP/v2/", settings.semp_url), &settings.entrance).await?;
        Ok(Self { api, vpn: settings.vpn.clone(), paced_until: Mutex::new(Instant::now()) })
    }

    /// The path of something in the VPN's configuration.
    pub(super) fn path(&self, names: &[&str]) -> String {
        self.path_in("config", names)
    }

    fn path_in(&self, api: &str, names: &[&str]) -> String {
        let names = [&["msgVpns", &self.vpn], names].concat().into_iter().map(escape);
        format!("{api}/{}", names.collect::<Vec<_>>().join("/"))
    }

    /// Checks the URL, the login and the VPN.
    pub(super) async fn check_connection(&self) -> Result<(), BrokerError> {
        self.get(&[]).await?.map(drop).ok_or_else(|| {
            let vpn = &self.vpn;
            BrokerError::Unreachable(format!("it has no VPN {vpn:?}; check spec.solace.vpn"))
        })
    }

    pub(super) async fn get(&self, names: &[&str]) -> Result<Option<Value>, CallError> {
        let answer = self.send(&Call::get(self.path(names)), NOT_FOUND).await?;
        Ok(answer.map(|mut answer| answer["data"].take()))
    }

    /// All of a collection, which is empty if its parent is missing.
    pub(super) async fn list(&self, names: &[&str]) -> Result<Vec<Value>, CallError> {
        let first = format!("{}?count={PAGE}", self.path(names));
        let (mut items, mut path) = (Vec::new(), first.clone());
        for _ in 0..MAX_PAGES {
            let Some(mut page) = self.send(&Call::get(path), NOT_FOUND).await? else {
                return Ok(items);
            };
            items.extend(page["data"].as_array_mut().map(std::mem::take).unwrap_or_default());
            // Not `nextPageUri`, whose host is the broker's own idea of its address.
            match page["meta"]["paging"]["cursorQuery"].as_str() {
                Some(cursor) => path = format!("{first}&cursor={}", escape(cursor)),
                None => return Ok(items),
            }
        }
        Err(CallError::Refused(format!("SEMP's pages of {first} do not end")))
    }

    /// Whether the monitoring API lists no message in `queue`, delivered or not.
    pub(super) async fn is_empty(&self, queue: &str) -> Result<bool, CallError> {
        let path = format!("{}?count=1", self.path_in("monitor", &["queues", queue, "msgs"]));
        let answer = self.send(&Call::get(path), NOT_FOUND).await?;
        Ok(answer.is_some_and(|answer| answer["data"].as_array().is_some_and(Vec::is_empty)))
    }

    /// Also succeeds if the change is already in place. The next plan then compares.
    pub(super) async fn write(&self, call: Call) -> Result<(), CallError> {
        let harmless = if call.method == Method::DELETE { NOT_FOUND } else { ALREADY_EXISTS };
        self.send(&call, harmless).await.map(drop)
    }

    /// Returns `None` if the error is the `expected` one.
    async fn send(&self, call: &Call, expected: u64) -> Result<Option<Value>, CallError> {
        let mut attempt = 0;
        loop {
            self.throttle().await;
            let (status, body) = self.api.send(call).await?;
            let code = body["meta"]["error"]["code"].as_u64();
            attempt += 1;
            match (status, code) {
                (StatusCode::OK, None) if body["meta"].is_object() => return Ok(Some(body)),
                (_, Some(code)) if code == expected => return Ok(None),
                (StatusCode::SERVICE_UNAVAILABLE, _) | (_, Some(TRANSIENT))
                    if attempt <= RETRIES =>
                {
                    tokio::time::sleep(PACE * attempt).await;
                }
                _ => return Err(explain(call, status, &body["meta"]["error"])),
            }
        }
    }

    async fn throttle(&self) {
        let mut until = self.paced_until.lock().await;
        *until = (*until).max(Instant::now()) + PACE;
        if let Some(turn) = until.checked_sub(BURST) {
            sleep_until(turn).await;
        }
    }
}

fn explain(call: &Call, status: StatusCode, error: &Value) -> CallError {
    let remedy = match (status, error["code"].as_u64()) {
        (StatusCode::UNAUTHORIZED, _) => {
            let cause = "SEMP refused the login; adminSecretName must name a management user";
            return BrokerError::Authentication(cause.to_owned()).into();
        }
        (_, None) => {
            let cause = format!("the answer, {status}, is not SEMP's; check spec.solace.sempUrl");
            return BrokerError::Unreachable(cause).into();
        }
        (_, Some(ACCESS_LEVEL_TOO_LOW)) => {
            "; give the management user read-write access to the VPN"
        }
        (_, Some(LIMIT_REACHED)) => "; raise that limit of the VPN",
        _ => "",
    };
    let (method, path, code) = (&call.method, &call.path, &error["code"]);
    let description = error["description"].as_str().unwrap_or_default().trim_end_matches('.');
    CallError::Refused(format!("SEMP refused {method} {path}: {description} (code {code}){remedy}"))
}

/// The fields of `wanted` that differ in `found`, as the body of a PATCH. Sending an unchanged
/// field may still disconnect clients.
pub(super) fn differences(wanted: &Value, found: &Value) -> Option<(String, Value)> {
    let mut fields = wanted.as_object()?.clone();
    fields.retain(|name, value| found[name] != *value);
    let summary = fields.iter().map(|(name, to)| format!("{name} from {} to {to}", found[name]));
    let summary = summary.collect::<Vec<_>>().join(", ");
    (!fields.is_empty()).then(|| (summary, fields.into()))
}
