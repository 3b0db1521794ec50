//! Producing to the log of `weir dev`, where many requests share one sync.

use weir_e2e::{Broker, Server, api::route};

use crate::{load::Load, report::Report};

pub(crate) async fn produce(report: &mut Report) {
    let dev = Server::dev(&Broker::Embedded.tenant().await.loopback("")).await;
    let url = format!("{}{}", dev.api.url(), route("orders", "messages"));
    let stored = async || {
        dev.api.produce("orders", "").await.expect(200)["metadata"]["offset"].as_f64().unwrap()
    };
    let run =
        async |connections| Load::post(connections).checked(&url, dev.process.id(), stored).await;
    let (one, many) = (("1", async || run(1).await), ("64", async || run(64).await));
    report.compare("The embedded log, by connections", one, many).await;
}
