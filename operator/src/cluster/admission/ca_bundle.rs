//! Keeps the operator's CA certificate in the `caBundle` of its webhook configurations, which the
//! chart leaves empty.

use futures::StreamExt as _;
use k8s_openapi::{
    ByteString,
    api::admissionregistration::v1::{
        MutatingWebhookConfiguration, ValidatingWebhookConfiguration,
    },
};
use kube::{
    Api, ResourceExt as _,
    api::{ApiResource, DynamicObject, Patch, PatchParams},
};
use serde_json::{Value, json};

use crate::cluster::{
    Tasks,
    api::{ApiError, call},
    backoff::Backoff,
    names,
    watch::Watcher,
};

/// Returns once the existing configurations contain `ca_certificate`, and starts tasks that keep it
/// there.
pub(in crate::cluster) async fn publish(
    watcher: &Watcher,
    home: &str,
    ca_certificate: &str,
    tasks: &mut Tasks,
) {
    let kinds = [
        ApiResource::erase::<MutatingWebhookConfiguration>(&()),
        ApiResource::erase::<ValidatingWebhookConfiguration>(&()),
    ];
    for kind in kinds {
        let api = Api::all_with(watcher.client.clone(), &kind);
        let bundle = json!(ByteString(ca_certificate.into()));
        let mut versions = watcher.follow_one(api.clone(), &names::webhook_configuration(home));
        if let Some(configuration) = versions.next().await.flatten() {
            set_ca_bundle(&api, &configuration, &bundle).await;
        }
        tasks.spawn(async move {
            while let Some(version) = versions.next().await {
                let Some(configuration) = version else { continue };
                set_ca_bundle(&api, &configuration, &bundle).await;
            }
            Ok(())
        });
    }
}

async fn set_ca_bundle(api: &Api<DynamicObject>, configuration: &DynamicObject, bundle: &Value) {
    let stale: Vec<_> = (configuration.data["webhooks"].as_array().into_iter().flatten())
        .filter(|webhook| webhook["clientConfig"]["caBundle"] != *bundle)
        .map(|webhook| json!({"name": webhook["name"], "clientConfig": {"caBundle": bundle}}))
        .collect();
    if stale.is_empty() {
        return;
    }
    let name = configuration.name_any();
    let metadata = json!({"resourceVersion": configuration.resource_version()});
    let patch = Patch::Strategic(json!({"metadata": metadata, "webhooks": stale}));
    let params = PatchParams::apply(names::OPERATOR);
    let mut backoff = Backoff::default();
    loop {
        match call(api.patch(&name, &params, &patch)).await {
            // The watch brings the newer version, if there is one.
            Ok(_) | Err(ApiError::Conflict | ApiError::Gone) => return,
            Err(error) => tracing::warn!("cannot set the caBundle of the webhooks {name}: {error}"),
        }
        tokio::time::sleep(backoff.next_wait()).await;
    }
}
