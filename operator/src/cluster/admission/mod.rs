//! The admission webhooks: sidecar injection, and validation of Weir's resources.

mod annotations;
pub(super) mod ca_bundle;
pub(super) mod inject;
mod start_order;

use std::sync::Arc;

use axum::{Json, extract::State};
use kube::{
    api::DynamicObject,
    core::admission::{AdmissionRequest, AdmissionResponse, AdmissionReview},
};
use serde_json::json;
use weir_crds::resources::{ApiEndpoint, Broker, Subscription, Topic};

use self::inject::Injector;
use super::kinds::WeirResource;

type Review = Json<AdmissionReview<DynamicObject>>;

/// Adds the sidecar to a new pod.
pub(super) async fn inject(State(injector): State<Arc<Injector>>, review: Review) -> Review {
    answer(review, |_, pod, mut response| {
        let before = json!(pod);
        let mut after = before.clone();
        response.warnings = Some(injector.inject(&mut after)?);
        response.with_patch(json_patch::diff(&before, &after)).map_err(|error| error.to_string())
    })
}

/// Rejects a resource for faults that its schema cannot express, as `weir check` does.
pub(super) async fn validate(review: Review) -> Review {
    answer(review, |request, object, response| {
        match request.kind.kind.as_str() {
            "Broker" => check::<Broker>(object),
            "Topic" => check::<Topic>(object),
            "Subscription" => check::<Subscription>(object),
            "ApiEndpoint" => check::<ApiEndpoint>(object),
            _ => Ok(()),
        }
        .map(|()| response)
    })
}

fn check<K: WeirResource>(object: &DynamicObject) -> Result<(), String> {
    let resource: K = serde_json::from_value(json!(object)).map_err(|error| error.to_string())?;
    let faults: Vec<_> = resource.validate().iter().map(ToString::to_string).collect();
    if faults.is_empty() { Ok(()) } else { Err(faults.join(" | ")) }
}

/// Lets `decide` amend a response that admits the object, or return the reason to reject it.
fn answer(
    Json(review): Review,
    decide: impl FnOnce(
        &AdmissionRequest<DynamicObject>,
        &DynamicObject,
        AdmissionResponse,
    ) -> Result<AdmissionResponse, String>,
) -> Review {
    let request: Result<AdmissionRequest<_>, _> = review.try_into();
    let response = request.map_or_else(AdmissionResponse::invalid, |request| {
        let admit = AdmissionResponse::from(&request);
        let Some(object) = &request.object else { return admit };
        decide(&request, object, admit.clone()).unwrap_or_else(|cause| admit.deny(cause))
    });
    Json(response.into_review())
}
