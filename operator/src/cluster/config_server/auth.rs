//! Authenticates the pod that a request comes from, with a TokenReview.

use axum::{
    Json,
    http::{HeaderMap, StatusCode, header},
    response::{IntoResponse, Response},
};
use k8s_openapi::api::{
    authentication::v1::{TokenReview, TokenReviewSpec, TokenReviewStatus},
    core::v1::Pod,
};
use kube::{Api, Client, ResourceExt as _, api::PostParams};
use serde_json::json;
use tokio::sync::Semaphore;
use weir_crds::{Id, Labels, Workload};

use crate::cluster::{
    api::{ApiError, call},
    names::TOKEN_AUDIENCE,
};

/// The most concurrent `TokenReviews`, as when all of a replica's sidecars move to this one.
const CONCURRENT_REVIEWS: usize = 32;
const POD_NAME: &str = "authentication.kubernetes.io/pod-name";
const POD_UID: &str = "authentication.kubernetes.io/pod-uid";

/// An authenticated pod.
pub(super) struct Caller {
    pub(super) service_account: Id,
    pub(super) pod: Id,
    pub(super) uid: String,
    pub(super) labels: Labels,
}

impl Caller {
    pub(super) fn workload(&self) -> Workload {
        Workload::Pod { service_account: self.service_account.clone(), labels: self.labels.clone() }
    }
}

/// Why a caller gets no configuration. A sidecar keeps the one that it has, and asks again.
#[derive(Debug, thiserror::Error)]
pub(in crate::cluster) enum RequestError {
    #[error("give ?version= with the newest format that the sidecar reads, from 1 up")]
    NoVersion,
    #[error("present a running pod's service account token with the audience {TOKEN_AUDIENCE}")]
    Unknown,
    #[error("this replica cannot answer now: {0}")]
    Unavailable(String),
}

impl From<ApiError> for RequestError {
    fn from(error: ApiError) -> Self {
        match error {
            ApiError::Gone => Self::Unknown,
            other => Self::Unavailable(other.to_string()),
        }
    }
}

impl IntoResponse for RequestError {
    fn into_response(self) -> Response {
        let status = match self {
            Self::NoVersion => StatusCode::BAD_REQUEST,
            Self::Unknown => StatusCode::UNAUTHORIZED,
            Self::Unavailable(_) => StatusCode::SERVICE_UNAVAILABLE,
        };
        let (title, detail) = (status.canonical_reason(), self.to_string());
        let problem = json!({"status": status.as_u16(), "title": title, "detail": detail});
        let headers = [(header::CONTENT_TYPE, "application/problem+json")];
        (status, headers, Json(problem)).into_response()
    }
}

pub(super) struct Authenticator {
    client: Client,
    permits: Semaphore,
}

impl Authenticator {
    pub(super) fn new(client: Client) -> Self {
        Self { client, permits: Semaphore::new(CONCURRENT_REVIEWS) }
    }

    /// Only what the API server reads from the caller's token is trusted.
    pub(super) async fn identify(&self, headers: &HeaderMap) -> Result<Caller, RequestError> {
        let authorization = headers.get(header::AUTHORIZATION).and_then(|v| v.to_str().ok());
        let token = authorization.and_then(|value| value.strip_prefix("Bearer "));
        let spec = TokenReviewSpec {
            audiences: Some(vec![TOKEN_AUDIENCE.to_owned()]),
            token: Some(token.ok_or(RequestError::Unknown)?.to_owned()),
        };
        let review = TokenReview { spec, ..TokenReview::default() };

        let _permit = self.permits.acquire().await;
        let reviews = Api::all(self.client.clone());
        let review = call(reviews.create(&PostParams::default(), &review)).await?;
        let mut caller = review.status.and_then(bound_pod).ok_or(RequestError::Unknown)?;
        let pods: Api<Pod> = Api::namespaced(self.client.clone(), &caller.pod.namespace);
        let pod = call(pods.get_metadata(&caller.pod.name)).await?;
        if pod.metadata.uid.as_ref() != Some(&caller.uid) {
            return Err(RequestError::Unknown);
        }
        caller.labels.clone_from(pod.labels());
        Ok(caller)
    }
}

fn bound_pod(status: TokenReviewStatus) -> Option<Caller> {
    // An authenticator that ignores audiences would accept a token meant for any service.
    let for_us = status.audiences?.iter().any(|audience| audience == TOKEN_AUDIENCE);
    let user = status.user.filter(|_| for_us && status.authenticated == Some(true))?;
    let (username, mut extra) = (user.username?, user.extra?);
    let (namespace, name) = username.strip_prefix("system:serviceaccount:")?.split_once(':')?;
    Some(Caller {
        service_account: Id::new(namespace, name),
        pod: Id::new(namespace, extra.remove(POD_NAME)?.pop()?),
        uid: extra.remove(POD_UID)?.pop()?,
        labels: Labels::new(),
    })
}
