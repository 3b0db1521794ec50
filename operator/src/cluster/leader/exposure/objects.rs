//! The Kubernetes objects behind an exposed ApiEndpoint. No I/O.

use k8s_openapi::api::{
    apps::v1::Deployment,
    core::v1::{Service, ServiceAccount},
};
use kube::{Resource as _, api::ApiResource};
use serde_json::{Value, json};
use weir_crds::{
    Host, Id, Labels, exposure_of,
    resources::{ApiEndpoint, EXPOSED_PORT, Exposure, exposed_name},
};

use crate::cluster::names;

/// The parts of an ApiEndpoint that its objects depend on.
#[derive(Clone, Debug, PartialEq)]
pub(in crate::cluster::leader) struct ExposureSpec {
    pub(super) id: Id,
    pub(super) uid: String,
    servers: Servers,
    is_secure: bool,
}

/// The pods behind the Service.
#[derive(Clone, Debug, PartialEq)]
enum Servers {
    /// There is no Service.
    Unexposed,
    Sidecars(Labels),
    Gateway {
        replicas: Option<i32>,
    },
}

impl ExposureSpec {
    pub(in crate::cluster::leader) fn of(endpoint: &ApiEndpoint) -> Self {
        let spec = &endpoint.spec;
        let servers = match (exposure_of(spec, Host::Cluster), &spec.pod_selector) {
            (Exposure::Pod, _) => Servers::Unexposed,
            (Exposure::Cluster, Some(pods)) => Servers::Sidecars(pods.match_labels.clone()),
            (Exposure::Cluster, None) => Servers::Gateway { replicas: spec.replicas },
        };
        let uid = endpoint.metadata.uid.clone().unwrap_or_default();
        Self { id: Id::of(endpoint), uid, servers, is_secure: spec.tls.is_some() }
    }

    pub(super) fn name(&self) -> String {
        exposed_name(&self.id.name)
    }

    fn scheme(&self) -> &'static str {
        if self.is_secure { "https" } else { "http" }
    }

    /// Where callers reach it, if it is exposed.
    pub(in crate::cluster::leader) fn url(&self) -> Option<String> {
        let (scheme, name, namespace) = (self.scheme(), self.name(), &self.id.namespace);
        (self.servers != Servers::Unexposed)
            .then(|| format!("{scheme}://{name}.{namespace}.svc:{EXPOSED_PORT}"))
    }

    /// Each kind of object, with its desired state if it should exist. `pod` is the spec of a
    /// gateway's pod.
    pub(super) fn objects(&self, pod: &Value) -> [(ApiResource, Option<Value>); 3] {
        let own = json!({names::GATEWAY_LABEL: self.id.name});
        let (selector, gateway) = match &self.servers {
            Servers::Unexposed => (None, None),
            Servers::Sidecars(labels) => {
                let mut selector = json!(labels);
                selector[names::INJECT_LABEL] = "true".into();
                (Some(selector), None)
            }
            Servers::Gateway { replicas } => (Some(own.clone()), Some(replicas)),
        };
        let port = json!({"name": self.scheme(), "port": EXPOSED_PORT, "targetPort": EXPOSED_PORT});
        let service =
            selector.map(|selector| json!({"spec": {"selector": selector, "ports": [port]}}));
        let deployment = gateway.map(|replicas| {
            let mut template = json!({"metadata": {"labels": own}, "spec": pod});
            template["spec"]["serviceAccountName"] = self.name().into();
            let mut spec = json!({"selector": {"matchLabels": own}, "template": template});
            // If this is omitted, an autoscaler may set it.
            if let Some(replicas) = replicas {
                spec["replicas"] = (*replicas).into();
            }
            json!({"spec": spec})
        });
        let account = gateway.map(|_| json!({"automountServiceAccountToken": false}));
        [
            (ApiResource::erase::<ServiceAccount>(&()), account),
            (ApiResource::erase::<Service>(&()), service),
            (ApiResource::erase::<Deployment>(&()), deployment),
        ]
        .map(|(kind, body)| {
            let object = body.map(|body| self.complete(&kind, body));
            (kind, object)
        })
    }

    /// The owner reference makes Kubernetes delete the object with its ApiEndpoint. The digest
    /// reveals that a field was removed, which comparing the desired fields cannot.
    fn complete(&self, kind: &ApiResource, mut object: Value) -> Value {
        let digest = blake3::hash(object.to_string().as_bytes()).to_hex()[..16].to_owned();
        let owner = json!({
            "apiVersion": ApiEndpoint::api_version(&()),
            "kind": ApiEndpoint::kind(&()),
            "name": self.id.name,
            "uid": self.uid,
            "controller": true,
        });
        object["apiVersion"] = kind.api_version.as_str().into();
        object["kind"] = kind.kind.as_str().into();
        object["metadata"] = json!({
            "name": self.name(),
            "labels": {"app.kubernetes.io/managed-by": names::OPERATOR},
            "annotations": {"weir.dev/digest": digest},
            "ownerReferences": [owner],
        });
        object
    }
}

/// Whether `stored` contains everything in `wanted`. Defaults and fields added by others are
/// ignored.
pub(super) fn holds(stored: &Value, wanted: &Value) -> bool {
    match (stored, wanted) {
        (Value::Object(_), Value::Object(fields)) => {
            fields.iter().all(|(name, wanted)| holds(&stored[name], wanted))
        }
        (Value::Array(stored), Value::Array(items)) => {
            items.iter().all(|wanted| stored.iter().any(|stored| holds(stored, wanted)))
        }
        _ => stored == wanted,
    }
}
