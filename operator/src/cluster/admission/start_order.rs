//! Starts the sidecar after a service mesh's proxy, without which it may not reach the operator.

use serde_json::Value;

use crate::cluster::names::SIDECAR;

/// The proxies of Istio, Linkerd, Kuma and Consul, and the containers that set up their network.
const MESH_CONTAINERS: [&str; 11] = [
    "consul-connect-inject-init",
    "consul-dataplane",
    "istio-init",
    "istio-proxy",
    "istio-validation",
    "kuma-init",
    "kuma-sidecar",
    "kuma-validation",
    "linkerd-init",
    "linkerd-network-validator",
    "linkerd-proxy",
];

/// Makes the sidecar in a pod's `spec` start after the containers in the comma-separated list
/// `chosen`, or else after a mesh's. A second call changes nothing.
pub(super) fn apply(spec: &mut Value, chosen: Option<&str>) {
    let names: Vec<_> =
        chosen.map_or(MESH_CONTAINERS.to_vec(), |list| list.split(',').map(str::trim).collect());
    let is_earlier = |container: &Value| names.iter().any(|name| container["name"] == *name);
    let needs_ordinary =
        spec["containers"].as_array().is_some_and(|all| all.iter().any(is_earlier));
    let Some(list) = spec.get_mut("initContainers").and_then(Value::as_array_mut) else { return };
    let Some(own) = list.iter().position(|container| container["name"] == SIDECAR) else { return };
    if needs_ordinary {
        // No ordinary container starts until this probe has passed.
        list[own].as_object_mut().map(|sidecar| sidecar.remove("startupProbe"));
    } else if let Some(last) = list.iter().rposition(is_earlier).filter(|last| *last > own) {
        list[own..=last].rotate_left(1);
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn order(init: &[&str], chosen: Option<&str>) -> Value {
        let containers: Vec<_> = init.iter().map(|name| json!({"name": name})).collect();
        let mut spec = json!({"initContainers": containers});
        apply(&mut spec, chosen);
        let once = spec.clone();
        apply(&mut spec, chosen);
        assert_eq!(spec, once);
        spec["initContainers"].as_array().unwrap().iter().map(|it| it["name"].clone()).collect()
    }

    #[test]
    fn the_sidecar_follows_a_mesh_whichever_came_first() {
        let wanted = ["istio-init", "istio-proxy", SIDECAR, "setup"];
        assert_eq!(order(&[SIDECAR, "istio-init", "istio-proxy", "setup"], None), json!(wanted));
        assert_eq!(order(&wanted, None), json!(wanted));
        assert_eq!(order(&[SIDECAR, "setup"], None), json!([SIDECAR, "setup"]));
    }

    #[test]
    fn a_list_replaces_the_known_names() {
        let given = [SIDECAR, "vpn", "istio-proxy"];
        assert_eq!(order(&given, Some("other, vpn")), json!(["vpn", SIDECAR, "istio-proxy"]));
        assert_eq!(order(&given, Some("")), json!(given));
    }
}
