//! The application that the sidecars push to.

use std::{
    net::SocketAddr,
    sync::{Arc, Mutex},
    time::Instant,
};

use axum::{
    Router,
    body::Bytes,
    http::{HeaderMap, StatusCode},
};
use tokio_util::sync::DropGuard;

use super::{
    history::{Action, Delivery},
    shared::{NUMBER, Shared},
};
use crate::stand_in::serve;

/// It serves until it is dropped.
pub(super) struct Application {
    health: Arc<Mutex<Health>>,
    _serving: DropGuard,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Health {
    Healthy,
    /// It begins to fail at the first message with this number or a higher one.
    FailingFrom(usize),
    /// It answers 503 to everything.
    Failing,
}

impl Application {
    pub(super) async fn listen(address: SocketAddr, shared: Arc<Shared>) -> Self {
        let health = Arc::new(Mutex::new(Health::Healthy));
        let state = Arc::clone(&health);
        let handle = async move |headers: HeaderMap, body: Bytes| {
            answer(&shared, &mut state.lock().unwrap(), &headers, &body)
        };
        Self { health, _serving: serve(address, Router::new().fallback(handle)).await }
    }

    pub(super) fn health(&self) -> Health {
        *self.health.lock().unwrap()
    }

    pub(super) fn set_health(&self, health: Health) {
        *self.health.lock().unwrap() = health;
    }
}

fn answer(shared: &Shared, health: &mut Health, headers: &HeaderMap, body: &[u8]) -> StatusCode {
    let header = |name: &str| headers[name].to_str().unwrap();
    let number = header(&format!("weir-header-{NUMBER}")).parse().unwrap();
    if matches!(*health, Health::FailingFrom(first) if number >= first) {
        *health = Health::Failing;
    }
    if *health == Health::Failing {
        return StatusCode::SERVICE_UNAVAILABLE;
    }
    let (key, now, mut history) = (header("weir-key"), Instant::now(), shared.history());
    let delivery = Delivery { number, key, body, is_dead_letter: false, asked: now, received: now };
    if history.delivered(&delivery) != Action::Ack {
        return StatusCode::INTERNAL_SERVER_ERROR;
    }
    history.handled(number);
    StatusCode::NO_CONTENT
}
