//! The names that users, the chart and running pods rely on. None of them can change.

/// The pod label that asks for a sidecar, with the value `true`.
pub(super) const INJECT_LABEL: &str = "weir.dev/inject";
/// The label of a gateway's pods, whose value is the name of their ApiEndpoint.
pub(super) const GATEWAY_LABEL: &str = "weir.dev/gateway";
/// The prefix of the pod annotations that configure the sidecar.
pub(super) const SIDECAR_ANNOTATION_PREFIX: &str = "weir.dev/sidecar-";
/// The Subscription annotation that rotates the password each time its value changes.
pub(super) const ROTATE_ANNOTATION: &str = "weir.dev/rotate";
/// Set on a resource whose deletion requires cleanup on a broker.
pub(super) const FINALIZER: &str = "weir.dev/cleanup";

/// The injected container.
pub(super) const SIDECAR: &str = "weir-sidecar";
/// The audience of a sidecar's token. The API server itself refuses such a token.
pub(super) const TOKEN_AUDIENCE: &str = "weir.dev";

/// The operator's Service and Lease, and its name in Events and managed fields.
pub(super) const OPERATOR: &str = "weir-operator";
/// The Secret of the operator's namespace that holds its keys.
pub(super) const KEYS_SECRET: &str = "weir-keys";

/// The host name of the operator that runs in `namespace`.
pub(super) fn service_host(namespace: &str) -> String {
    format!("{OPERATOR}.{namespace}.svc")
}

/// The name of both webhook configurations of the operator that runs in `namespace`.
pub(super) fn webhook_configuration(namespace: &str) -> String {
    format!("{OPERATOR}.{namespace}")
}

/// The reason of a condition while a call to the broker fails, and is retried.
pub(super) const PROVISIONING_FAILED: &str = "ProvisioningFailed";
