//! Injects the sidecar into a pod.
//!
//! The pod stays JSON throughout, so that fields newer than this build pass through unharmed.

use k8s_openapi::api::core::v1::Container;
use serde_json::{Value, json};

use weir_crds::resources::EXPOSED_PORT;

use super::{annotations, start_order};
use crate::cluster::names;

const URL: &str = "http://127.0.0.1:7420";
const ADMIN_PORT: u16 = 7422;
const TOKEN_VOLUME: &str = "weir-token";
const TOKEN_FOLDER: &str = "/var/run/weir/token";
const BROKER_TOKEN_VOLUME: &str = "weir-broker-token";
const BROKER_TOKEN_FOLDER: &str = "/var/run/weir/broker-token";
const CACHE_VOLUME: &str = "weir-cache";
const CACHE_FOLDER: &str = "/var/run/weir/cache";

pub(in crate::cluster) struct Injector {
    sidecar: Value,
    /// The audience of the token for brokers, in pods that do not choose one.
    token_audience: Option<String>,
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
        Self { sidecar, token_audience: None }
    }

    pub(in crate::cluster) fn with_token_audience(self, token_audience: Option<String>) -> Self {
        Self { token_audience, ..self }
    }

    /// The spec of a gateway's pod, in which the sidecar is the only container.
    pub(in crate::cluster) fn gateway(&self) -> Value {
        let mut container = self.sidecar.clone();
        // It keeps serving while the nodes learn that it is leaving its Service.
        let leaving = json!({"preStop": {"exec": null, "sleep": {"seconds": 5}}});
        json_patch::merge(&mut container, &json!({"restartPolicy": null, "lifecycle": leaving}));
        let volumes = volumes(&mut container, self.token_audience.as_deref());
        json!({"containers": [container], "volumes": volumes})
    }

    /// Adds whatever `pod` lacks, so a second call changes nothing. Returns warnings for the pod's
    /// creator, or the reason to reject it.
    pub(in crate::cluster) fn inject(&self, pod: &mut Value) -> Result<Vec<String>, String> {
        let mut sidecar = self.sidecar.clone();
        annotations::apply(&pod["metadata"]["annotations"], &mut sidecar)?;
        let audience = annotations::token_audience(&pod["metadata"]["annotations"]);
        let volumes = volumes(&mut sidecar, audience.or(self.token_audience.as_deref()));
        let start_after =
            annotations::start_after(&pod["metadata"]["annotations"]).map(str::to_owned);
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
        start_order::apply(spec, start_after.as_deref());
        for volume in volumes {
            add(spec, "volumes", volume, Place::Last);
        }

        let shared = ["shareProcessNamespace", "hostPID"].into_iter().filter(|f| spec[f] == true);
        let warning = |field| {
            format!("with {field}, the pod's containers may read the sidecar's credentials")
        };
        Ok(shared.map(warning).collect())
    }
}

/// Refuses the audiences whose token a broker could use against the pod.
pub(in crate::cluster) fn check_token_audience(audience: &str) -> Result<(), String> {
    // An empty audience means the API server's.
    if audience.trim().is_empty() || audience == names::TOKEN_AUDIENCE {
        return Err(format!(
            "{audience:?} is not an audience for brokers; give the one that Kafka expects"
        ));
    }
    Ok(())
}

/// The volumes that `sidecar` needs. With an `audience`, it is also given a token for brokers.
fn volumes(sidecar: &mut Value, audience: Option<&str>) -> Vec<Value> {
    let projected = |name: &str, audience: &str| {
        let token = json!({"audience": audience, "expirationSeconds": 3600, "path": "token"});
        json!({"name": name, "projected": {"sources": [{"serviceAccountToken": token}]}})
    };
    let mut volumes = vec![
        projected(TOKEN_VOLUME, names::TOKEN_AUDIENCE),
        json!({"name": CACHE_VOLUME, "emptyDir": {"medium": "Memory", "sizeLimit": "32Mi"}}),
    ];
    if let Some(audience) = audience {
        volumes.push(projected(BROKER_TOKEN_VOLUME, audience));
        let mount = json!({"name": BROKER_TOKEN_VOLUME, "mountPath": BROKER_TOKEN_FOLDER, "readOnly": true});
        add(sidecar, "volumeMounts", mount, Place::Last);
        let file = format!("{BROKER_TOKEN_FOLDER}/token");
        add(sidecar, "env", json!({"name": "WEIR_BROKER_TOKEN_FILE", "value": file}), Place::Last);
    }
    volumes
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
    fn only_the_sidecar_gets_a_token_for_brokers_and_only_on_request() {
        let inject = |injector: Injector, audience: Option<&str>| {
            let annotations = audience.map(|it| json!({"weir.dev/sidecar-token-audience": it}));
            let mut pod = json!({"metadata": {"annotations": annotations}, "spec": {"containers": [{"name": "app"}]}});
            injector.inject(&mut pod).map(|_| pod["spec"].take())
        };
        let audience = |spec: &Value| {
            spec["volumes"][2]["projected"]["sources"][0]["serviceAccountToken"]["audience"].clone()
        };
        assert!(!inject(injector(), None).unwrap().to_string().contains("broker-token"));

        let with_default = || injector().with_token_audience(Some("kafka".to_owned()));
        assert_eq!(audience(&inject(with_default(), None).unwrap()), "kafka");
        assert_eq!(audience(&with_default().gateway()), "kafka");
        let spec = inject(with_default(), Some("api://other")).unwrap();
        assert_eq!(audience(&spec), "api://other");
        let sidecar = &spec["initContainers"][0];
        assert_eq!(sidecar["volumeMounts"][2]["name"], spec["volumes"][2]["name"]);
        let file = format!("{}/token", sidecar["volumeMounts"][2]["mountPath"].as_str().unwrap());
        let variable = json!({"name": "WEIR_BROKER_TOKEN_FILE", "value": file});
        assert!(sidecar["env"].as_array().unwrap().contains(&variable));
        assert!(spec["containers"][0]["volumeMounts"].is_null());

        for refused in ["", names::TOKEN_AUDIENCE] {
            assert!(inject(injector(), Some(refused)).unwrap_err().contains("token-audience"));
        }
    }

    #[test]
    fn what_is_not_a_pod_causes_no_panic() {
        assert!(injector().inject(&mut json!({"spec": 1})).is_err());
        let odd = json!({"containers": [1, {"env": 2}], "volumes": "none"});
        assert!(injector().inject(&mut json!({"metadata": [], "spec": odd})).is_ok());
    }
}
