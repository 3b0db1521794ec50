//! Injects the sidecar into a pod.
//!
//! The pod stays JSON throughout, so that fields newer than this build pass through unharmed.

use k8s_openapi::api::core::v1::Container;
use serde_json::{Value, json};

use weir_crds::resources::EXPOSED_PORT;

use super::annotations;
use crate::cluster::names;

const URL: &str = "http://127.0.0.1:7420";
const ADMIN_PORT: u16 = 7422;
const TOKEN_VOLUME: &str = "weir-token";
const TOKEN_FOLDER: &str = "/var/run/weir/token";
const CACHE_VOLUME: &str = "weir-cache";
const CACHE_FOLDER: &str = "/var/run/weir/cache";

pub(in crate::cluster) struct Injector {
    sidecar: Value,
}

impl Injector {
    /// Completes `template` into a native sidecar that trusts `ca_certificate` for the operator's `host`.
    pub(in crate::cluster) fn new(template: &Container, host: &str, ca_certificate: &str) -> Self {
        let probe = |path| json!({"path": path, "port": ADMIN_PORT});
        let mut sidecar = json!({
            "name": names::SIDECAR,
            "command": [names::SIDECAR],
            // This starts it before the application, stops it after, and lets a Job finish.
            "restartPolicy": "Always",
            "ports": [{"name": "weir-admin", "containerPort": ADMIN_PORT}],
            "startupProbe": {
                "httpGet": probe("/readyz"),
                "periodSeconds": 1,
                "timeoutSeconds": 5,
                "failureThreshold": 600,
            },
            "livenessProbe": {"httpGet": probe("/healthz"), "timeoutSeconds": 5},
            "lifecycle": {"preStop": {"exec": {"command": [names::SIDECAR, "drain"]}}},
            "terminationMessagePolicy": "FallbackToLogsOnError",
            "volumeMounts": [
                {"name": TOKEN_VOLUME, "mountPath": TOKEN_FOLDER, "readOnly": true},
                {"name": CACHE_VOLUME, "mountPath": CACHE_FOLDER},
            ],
        });
        let template = Container { name: names::SIDECAR.to_owned(), ..template.clone() };
        json_patch::merge(&mut sidecar, &json!(template));
        for variable in [
            json!({"name": "WEIR_ADMIN", "value": format!("0.0.0.0:{ADMIN_PORT}")}),
            json!({"name": "WEIR_EXPOSE", "value": format!("0.0.0.0:{EXPOSED_PORT}")}),
            json!({"name": "WEIR_ADVERTISE", "valueFrom": {"fieldRef": {"fieldPath": "status.podIP"}}}),
            json!({"name": "WEIR_OPERATOR_URL", "value": format!("https://{host}")}),
            json!({"name": "WEIR_OPERATOR_CA", "value": ca_certificate}),
            json!({"name": "WEIR_TOKEN_FILE", "value": format!("{TOKEN_FOLDER}/token")}),
            json!({"name": "WEIR_CACHE_FILE", "value": format!("{CACHE_FOLDER}/config.json")}),
        ] {
            add(&mut sidecar, "env", variable, Place::Last);
        }
        Self { sidecar }
    }

    /// The spec of a gateway's pod, in which the sidecar is the only container.
    pub(in crate::cluster) fn gateway(&self) -> Value {
        let mut container = self.sidecar.clone();
        // It keeps serving while the nodes learn that it is leaving its Service.
        let leaving = json!({"preStop": {"exec": null, "sleep": {"seconds": 5}}});
        json_patch::merge(&mut container, &json!({"restartPolicy": null, "lifecycle": leaving}));
        json!({"containers": [container], "volumes": volumes()})
    }

    /// Adds whatever `pod` lacks, so a second call changes nothing. Returns warnings for the pod's
    /// creator, or the reason to reject it.
    pub(in crate::cluster) fn inject(&self, pod: &mut Value) -> Result<Vec<String>, String> {
        let mut sidecar = self.sidecar.clone();
        annotations::apply(&pod["metadata"]["annotations"], &mut sidecar)?;
        let spec = pod.get_mut("spec").filter(|spec| spec.is_object()).ok_or("it has no spec")?;
        if spec["hostNetwork"] == true {
            return Err(format!(
                "with hostNetwork, every process on the node could use this pod's topics through \
                 its sidecar; remove hostNetwork or the label {}",
                names::INJECT_LABEL
            ));
        }

        for list in ["initContainers", "containers"] {
            let containers = spec.get_mut(list).and_then(Value::as_array_mut).into_iter().flatten();
            for container in containers.filter(|container| container["name"] != names::SIDECAR) {
                // First, so that the container's other variables can refer to it.
                add(container, "env", json!({"name": "WEIR_URL", "value": URL}), Place::First);
            }
        }
        // First, so that the pod's own init containers can use it.
        add(spec, "initContainers", sidecar, Place::First);
        for volume in volumes() {
            add(spec, "volumes", volume, Place::Last);
        }

        let shared = ["shareProcessNamespace", "hostPID"].into_iter().filter(|f| spec[f] == true);
        let warning = |field| {
            format!("with {field}, the pod's containers may read the sidecar's credentials")
        };
        Ok(shared.map(warning).collect())
    }
}

fn volumes() -> [Value; 2] {
    let token =
        json!({"audience": names::TOKEN_AUDIENCE, "expirationSeconds": 3600, "path": "token"});
    [
        json!({"name": TOKEN_VOLUME, "projected": {"sources": [{"serviceAccountToken": token}]}}),
        json!({"name": CACHE_VOLUME, "emptyDir": {"medium": "Memory", "sizeLimit": "32Mi"}}),
    ]
}

#[derive(Clone, Copy)]
enum Place {
    First,
    Last,
}

/// Adds `item` to the list `field` of `object`, unless that has an item of the same name.
fn add(object: &mut Value, field: &str, item: Value, place: Place) {
    let list = object.as_object_mut().map(|object| object.entry(field).or_insert(json!([])));
    let Some(Value::Array(list)) = list else { return };
    if list.iter().all(|other| other["name"] != item["name"]) {
        match place {
            Place::First => list.insert(0, item),
            Place::Last => list.push(item),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn injector() -> Injector {
        let template = Container { image: Some("weir:1".to_owned()), ..Container::default() };
        Injector::new(&template, "operator", "ca_certificate")
    }

    #[test]
    fn a_second_injection_serves_only_containers_added_since() {
        let own = json!({"name": "WEIR_URL", "value": "http://elsewhere"});
        let mut pod = json!({"spec": {"containers": [{"name": "app", "env": [own]}]}});
        injector().inject(&mut pod).unwrap();
        assert_eq!(pod["spec"]["containers"][0]["env"], json!([own]));

        let mut expected = pod.clone();
        let served = json!({"name": "late", "env": [{"name": "WEIR_URL", "value": URL}]});
        add(&mut expected["spec"], "containers", served, Place::Last);
        add(&mut pod["spec"], "containers", json!({"name": "late"}), Place::Last);
        injector().inject(&mut pod).unwrap();
        assert_eq!(pod, expected);
    }

    #[test]
    fn what_is_not_a_pod_causes_no_panic() {
        assert!(injector().inject(&mut json!({"spec": 1})).is_err());
        let odd = json!({"containers": [1, {"env": 2}], "volumes": "none"});
        assert!(injector().inject(&mut json!({"metadata": [], "spec": odd})).is_ok());
    }
}
