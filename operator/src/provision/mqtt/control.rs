//! Sends commands to Mosquitto's dynamic security plugin, through its control topic.

use std::time::Duration;

use rumqttc::v5::mqttbytes::{QoS, v5::Publish};
use serde_json::{Value, json};
use tokio::sync::mpsc;
use weir_crds::config::sidecar::ConnectOptions;
use weir_dataplane::broker::mqtt::{MqttClient, SessionOptions};

use super::CLIENT_NAME;
use crate::provision::sequential::CallError;

const COMMANDS: &str = "$CONTROL/dynamic-security/v1";
const ANSWERS: &str = "$CONTROL/dynamic-security/v1/response";
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);

const REMEDY: &str = "managed access needs Mosquitto's dynamic security plugin and its admin user; \
                      on another broker, set accessControl: Unmanaged";

/// Runs `commands` in order, and returns the `data` of each response.
pub(super) async fn run(
    options: &ConnectOptions,
    mut commands: Vec<Value>,
) -> Result<Vec<Value>, CallError> {
    let refused = |cause: &dyn std::fmt::Display| CallError::Refused(format!("{cause}; {REMEDY}"));
    let (sender, mut answers) = mpsc::channel(1);
    // Mosquitto 2.0 sends each answer to every subscriber, and so to other provisioners too.
    let correlation = json!(format!("{:x}", fastrand::u64(..)));
    for command in &mut commands {
        command["correlationData"] = correlation.clone();
    }
    let receive = move |message: Publish| {
        let is_own = |all: &Vec<Value>| all.iter().any(|one| one["correlationData"] == correlation);
        if let Some(responses) = responses(&message.payload).filter(is_own) {
            let _ = sender.try_send(responses);
        }
    };
    let link =
        MqttClient::open(options, SessionOptions::clean_session(CLIENT_NAME), receive).await?;
    link.subscribe(&[ANSWERS.to_owned()], QoS::AtMostOnce).await.map_err(|e| refused(&e))?;
    let payload = json!({"commands": commands}).to_string();
    let request = Publish::new(COMMANDS, QoS::AtLeastOnce, payload, None);
    link.publish(request).await.map_err(|error| refused(&error))?;
    let answer = tokio::time::timeout(ANSWER_TIMEOUT, answers.recv()).await.ok().flatten();
    link.close().await;

    let Some(responses) = answer else {
        return Err(refused(&"the broker does not answer security commands"));
    };
    responses.into_iter().map(data).collect()
}

fn responses(payload: &[u8]) -> Option<Vec<Value>> {
    let mut answer: Value = serde_json::from_slice(payload).ok()?;
    answer.get_mut("responses")?.as_array_mut().map(std::mem::take)
}

fn data(mut response: Value) -> Result<Value, CallError> {
    if let Some(error) = response["error"].as_str() {
        let command = &response["command"];
        return Err(CallError::Refused(format!("Mosquitto refused {command}: {error}")));
    }
    Ok(response.get_mut("data").map(Value::take).unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_of_another_shape_causes_no_panic() {
        for payload in ["[]", "1", r#"{"responses": 1}"#, "no JSON"] {
            assert_eq!(responses(payload.as_bytes()), None, "{payload}");
        }
        let odd = responses(br#"{"responses": [1, {"data": 2}]}"#).unwrap();
        let read: Vec<_> = odd.into_iter().map(|one| data(one).unwrap()).collect();
        assert_eq!(read, [Value::Null, json!(2)]);
    }
}
