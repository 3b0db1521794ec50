//! Ends a caller's open polls and streams when its credential is revoked or expires.

use std::{sync::Arc, time::Duration};

use axum::body::{Body, HttpBody};
use futures::future::BoxFuture;

use super::{Authenticator, PresentedCredentials, unauthenticated};
use crate::{
    delivery::Caller,
    http::{body, dialect::AuthSession},
    runtime::error::Error,
};

/// How often credentials are checked again under an unchanged configuration, because fetched keys
/// can be withdrawn and certificates expire.
const RECHECK: Duration = Duration::from_secs(30);
/// Most requests end sooner than this, and need no second check.
const FIRST_CHECK: Duration = Duration::from_secs(1);

pub(super) struct ActiveSession {
    authenticator: Arc<Authenticator>,
    presented: PresentedCredentials,
    caller: Arc<Caller>,
}

impl ActiveSession {
    pub(super) fn new(
        authenticator: Arc<Authenticator>,
        presented: PresentedCredentials,
        caller: Arc<Caller>,
    ) -> Self {
        Self { authenticator, presented, caller }
    }

    async fn watch(&self) -> Error {
        let mut later = self.authenticator.later.clone();
        let is_current = |authenticators: &super::Authenticators| {
            authenticators
                .get(&self.authenticator.name)
                .is_some_and(|authenticator| Arc::ptr_eq(authenticator, &self.authenticator))
        };
        let mut pause =
            if is_current(&later.borrow_and_update()) { FIRST_CHECK } else { Duration::ZERO };
        loop {
            if let Ok(Err(_stopped)) = tokio::time::timeout(pause, later.changed()).await {
                return std::future::pending().await;
            }
            let authenticator = later.borrow_and_update().get(&self.authenticator.name).cloned();
            let Some(authenticator) = authenticator else {
                return unauthenticated("this route is no longer served");
            };
            match authenticator.verify(&self.presented).await {
                Ok(now) if now.caller.clients().keys().eq(self.caller.clients().keys()) => {
                    pause = now.expires_in.map_or(RECHECK, |left| left.min(RECHECK));
                }
                Ok(_) => {
                    return unauthenticated("the credential now belongs to another Subscription");
                }
                Err(error) => return error,
            }
        }
    }
}

impl AuthSession for ActiveSession {
    fn lost(self: Arc<Self>) -> BoxFuture<'static, Error> {
        Box::pin(async move { self.watch().await })
    }
}

/// If `body` is a stream, aborts it when the session ends.
pub(in crate::server) fn until_lost(body: Body, auth_session: Arc<dyn AuthSession>) -> Body {
    if body.size_hint().exact().is_some() { body } else { body::until(body, auth_session.lost()) }
}
