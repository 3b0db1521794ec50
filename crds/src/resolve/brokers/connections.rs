//! A Broker's URLs become a [`Connection`].

use percent_encoding::percent_decode_str;

use crate::{
    Fault,
    config::sidecar::{
        Connection, Entrance, KafkaConnection, MqttConnection, RabbitMqConnection, Scheme, Server,
        SolaceConnection, Tls,
    },
    resources::{BrokerSpec, SessionExpiry},
};

/// The connection that `spec` describes, with no login yet.
pub(crate) fn of(spec: &BrokerSpec, tls: Option<Tls>) -> Result<Connection, Fault> {
    let urls = Urls { needs_tls: tls.is_some() };
    let entrance = |server| Entrance { server, login: None, tls: tls.clone().unwrap_or_default() };
    Ok(if let Some(kafka) = &spec.kafka {
        Connection::Kafka(KafkaConnection {
            bootstrap_servers: kafka.bootstrap_servers.clone(),
            sasl_mechanism: kafka.sasl_mechanism,
            login: None,
            tls,
        })
    } else if let Some(rabbitmq) = &spec.rabbitmq {
        let (server, path) = urls.data(Scheme::AMQP, &rabbitmq.url, "spec.rabbitmq.url")?;
        Connection::RabbitMq(RabbitMqConnection {
            entrance: entrance(server),
            vhost: vhost(path)?,
            management_url: management(&rabbitmq.management_url, "spec.rabbitmq.managementUrl")?,
        })
    } else if let Some(mqtt) = &spec.mqtt {
        if matches!(mqtt.session_expiry, SessionExpiry::After(span) if span.get().as_secs() == 0) {
            let message = "this would drop messages between two polls; give 1s or more, or Never";
            return Err(Fault::invalid("spec.mqtt.sessionExpiry", message));
        }
        Connection::Mqtt(MqttConnection {
            entrance: entrance(urls.data(Scheme::MQTT, &mqtt.url, "spec.mqtt.url")?.0),
            session_expiry: mqtt.session_expiry,
        })
    } else if let Some(solace) = &spec.solace {
        let mqtt = solace.mqtt_url.as_ref();
        let mqtt = mqtt.map(|url| urls.data(Scheme::MQTT, url, "spec.solace.mqttUrl"));
        Connection::Solace(SolaceConnection {
            entrance: entrance(urls.data(Scheme::AMQP, &solace.amqp_url, "spec.solace.amqpUrl")?.0),
            mqtt: mqtt.transpose()?.map(|(server, _)| server),
            semp_url: management(&solace.semp_url, "spec.solace.sempUrl")?,
            vpn: solace.vpn.clone(),
            client_profile: solace.client_profile.clone(),
        })
    } else {
        Connection::Embedded
    })
}

struct Urls {
    needs_tls: bool,
}

impl Urls {
    /// A listener that carries messages, which `spec.tls` promises to protect.
    fn data<'a>(
        &self,
        scheme: Scheme,
        url: &'a str,
        field: &str,
    ) -> Result<(Server, &'a str), Fault> {
        let (server, path) = scheme.parse(url).map_err(|cause| Fault::invalid(field, cause))?;
        if self.needs_tls && !server.secure {
            let message = "spec.tls is set, but this is not a URL for TLS; add an s to its scheme";
            return Err(Fault::invalid(field, message));
        }
        Ok((server, path))
    }
}

fn management(url: &str, field: &str) -> Result<String, Fault> {
    Scheme::HTTP.parse(url).map_err(|cause| Fault::invalid(field, cause))?;
    Ok(url.trim_end_matches('/').to_owned())
}

fn vhost(path: &str) -> Result<String, Fault> {
    match percent_decode_str(path).decode_utf8() {
        Ok(name) if name.is_empty() => Ok("/".to_owned()),
        Ok(name) if name.len() <= 255 && !path.contains('/') => Ok(name.into_owned()),
        _ => Err(Fault::invalid(
            "spec.rabbitmq.url",
            "the path is one virtual host of at most 255 bytes; write a / in its name as %2f",
        )),
    }
}
