//! The pod annotations that configure the sidecar.

use serde_json::{Value, json};
use weir_crds::did_you_mean;
use weir_dataplane::Limits;

use super::inject::check_token_audience;
use crate::cluster::names::SIDECAR_ANNOTATION_PREFIX as PREFIX;

const LOG_LEVEL: &str = "log-level";
const START_AFTER: &str = "start-after";
const TOKEN_AUDIENCE: &str = "token-audience";
const LEVELS: [&str; 5] = ["error", "warn", "info", "debug", "trace"];
/// Each annotation's suffix, with the field that it sets under `resources`.
const RESOURCES: [(&str, &str, &str); 4] = [
    ("cpu-request", "requests", "cpu"),
    ("cpu-limit", "limits", "cpu"),
    ("memory-request", "requests", "memory"),
    ("memory-limit", "limits", "memory"),
];

/// Changes `sidecar` as `annotations` ask, or names the invalid annotation.
pub(super) fn apply(annotations: &Value, sidecar: &mut Value) -> Result<(), String> {
    for (name, value) in annotations.as_object().into_iter().flatten() {
        let Some(setting) = name.strip_prefix(PREFIX) else { continue };
        set(setting, value.as_str().unwrap_or_default(), sidecar)
            .map_err(|cause| format!("the annotation {name}: {cause}"))?;
    }
    Ok(())
}

/// The audience that `annotations` ask for. [`apply`] checks it.
pub(super) fn token_audience(annotations: &Value) -> Option<&str> {
    annotations[format!("{PREFIX}{TOKEN_AUDIENCE}")].as_str()
}

/// The containers that `annotations` ask the sidecar to start after.
pub(super) fn start_after(annotations: &Value) -> Option<&str> {
    annotations[format!("{PREFIX}{START_AFTER}")].as_str()
}

fn set(setting: &str, value: &str, sidecar: &mut Value) -> Result<(), String> {
    // A webhook that runs later may add those containers, so their names cannot be checked.
    if setting == START_AFTER {
        return Ok(());
    }
    if setting == TOKEN_AUDIENCE {
        return check_token_audience(value);
    }
    if setting == LOG_LEVEL {
        if !LEVELS.contains(&value) {
            return Err(format!("{value:?} is not one of {}", LEVELS.join(", ")));
        }
        set_variable("WEIR_LOG", value, sidecar);
        return Ok(());
    }
    let limits = Limits::variables();
    if let Some((flag, variable)) = limits.iter().find(|(flag, _)| flag == setting) {
        return Limits::check(flag, value).map(|()| set_variable(variable, value, sidecar));
    }
    let Some((_, bound, resource)) = RESOURCES.iter().find(|(name, ..)| *name == setting) else {
        let known = RESOURCES.iter().map(|(name, ..)| *name).chain([
            LOG_LEVEL,
            START_AFTER,
            TOKEN_AUDIENCE,
        ]);
        let known = known.chain(limits.iter().map(|(flag, _)| flag.as_str()));
        return Err(format!("there is no such setting.{}", did_you_mean(setting, known)));
    };
    if !is_quantity(value) {
        return Err(format!("{value:?} is not a quantity, such as 100m or 64Mi"));
    }
    json_patch::merge(sidecar, &json!({"resources": {*bound: {*resource: value}}}));
    Ok(())
}

fn set_variable(name: &str, value: &str, sidecar: &mut Value) {
    if let Some(variables) = sidecar["env"].as_array_mut() {
        variables.retain(|variable| variable["name"] != name);
        variables.push(json!({"name": name, "value": value}));
    }
}

/// The API server would refuse the pod too, but without naming the annotation.
fn is_quantity(text: &str) -> bool {
    let number = text.trim_end_matches(char::is_alphabetic);
    let units = ["", "m", "k", "M", "G", "T", "Ki", "Mi", "Gi", "Ti"];
    number.parse::<f64>().is_ok_and(f64::is_sign_positive) && units.contains(&&text[number.len()..])
}
