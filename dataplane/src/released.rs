//! Paths from earlier releases, kept so that other crates still compile. New code does not use them.

pub use crate::{
    broker::{embedded, kafka, rabbitmq},
    runtime::{net, process, schema_registry as registry, telemetry},
};

#[doc(hidden)]
pub mod mqtt {
    use rumqttc::v5::mqttbytes::v5::Publish;

    pub use crate::broker::mqtt::{
        GroupState as Board, MqttClient as Link, STATE_ROOT as ROSTER_ROOT,
        SessionOptions as Hello, SessionRecord as Mark, group_state_filter as roster_filter, *,
    };

    impl Board {
        #[doc(hidden)]
        pub fn hear(&mut self, message: &Publish, own_id: Option<&str>) {
            self.apply(message, own_id);
        }
    }

    impl Hello {
        #[doc(hidden)]
        pub fn passing(client_name: &str) -> Self {
            Self::clean_session(client_name)
        }
    }
}

#[doc(hidden)]
impl registry::RegistryError {
    pub fn is_verdict(&self) -> bool {
        self.is_rejection()
    }
}
