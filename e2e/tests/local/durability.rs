//! The ledger test in short, and the proof that it can fail. `e2e/run soak` runs it at length.

use std::time::Duration;

use weir_e2e::{
    Broker, Server,
    ledger::{self, Load, Size},
};

on_every_broker!(no_confirmed_message_is_lost_to_any_fault);

async fn no_confirmed_message_is_lost_to_any_fault(broker: Broker) {
    let (longest_outage, time_limit) = (Duration::from_secs(2), Duration::MAX);
    let size = Size { messages: 8_000, faults: 7, longest_outage, time_limit, kafka_nodes: 1 };
    let audit = ledger::run(broker, size, 1).await.audit;
    assert!(audit.confirmed >= size.messages && audit.dead_lettered > 0, "{audit:?}");
}

#[tokio::test]
async fn a_message_that_is_withheld_fails_the_audit() {
    let tenant = Broker::Embedded.tenant().await;
    let withholding = Load::subscription(r#"filter: "message.headers.number != '7'""#, "");
    let mut resources = Vec::from(Load::TOPICS.map(|name| tenant.topic(name, "")));
    resources.push(tenant.subscription("app", &withholding));
    let dev = Server::dev(&tenant.manifests(&resources)).await;

    let mut load = Load::start(vec![dev.api.clone()], 1);
    load.rush(50, 50).await;
    let audit = load.finish(Duration::from_secs(3)).await;
    assert!(audit.lost.contains(&7) && audit.verdict().is_err(), "{audit:?}");
}
