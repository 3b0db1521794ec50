//! `weir produce`, `weir consume` and `weir redrive`.

use serde_json::{Value, json};
use weir_e2e::{Broker, Server, api::texts, process::Output, scratch, stand_in::App, weir};

use crate::conformance::{assert_drained, dead_letters::with_dead_letters, loopback, publish};

async fn run(dev: &Server, args: &str, input: impl AsRef<[u8]>) -> Output {
    let args: Vec<_> = args.split(' ').chain(["--url", dev.api.url()]).collect();
    weir(&args, input).await
}

#[tokio::test]
async fn a_long_file_goes_in_and_comes_out_line_for_line() {
    let dev = loopback(Broker::Embedded, "").await;
    let lines: Vec<_> = (0..2500).map(|n| format!("{{\"n\": {n}}}")).collect();
    dev.project.write_file("lines", format!("\u{feff}{}\r\n\r\n", lines.join("\r\n")));
    let args = format!("produce orders -f {}", dev.project.path("lines").display());
    run(&dev, &args, "").await.exited(0).says("published 2500 messages");
    assert_eq!(
        run(&dev, "consume orders --since 1h --idle 1s", "").await.ok(),
        lines.join("\n") + "\n"
    );
    assert_eq!(run(&dev, "consume orders -n 2500", "").await.ok(), lines.join("\n") + "\n");
    assert_drained(&dev.api).await;
}

#[tokio::test]
async fn envelopes_keep_keys_headers_and_bytes_through_a_pipe() {
    let dev = loopback(Broker::Embedded, "").await;
    run(&dev, "produce orders -k a -H trace:t", b"\xff\x00\n").await.ok();
    let printed = run(&dev, "consume orders -n 1 --envelope", "").await.ok();
    run(&dev, "produce orders --envelope", &printed).await.ok();
    for message in [
        serde_json::from_str::<Value>(&printed).unwrap(),
        dev.api.receive("orders", 1).await.remove(0),
    ] {
        let parts = [&message["key"], &message["headers"], &message["base64"]];
        assert_eq!(parts, [&json!("a"), &json!({"trace": "t"}), &json!("/wA=")]);
    }
}

#[tokio::test]
async fn a_failure_names_its_cause() {
    let dev = loopback(Broker::Embedded, "").await;
    run(&dev, "produce order hello", "").await.exited(1).says("Did you mean \"orders\"?");
    run(&dev, "produce orders --envelope", "\n{\"value\": 1}\n").await.exited(1).says("line 2");
    run(&dev, "produce orders", b"\xff\xfeh\0i\0").await.exited(1).says("UTF-16");
    let nowhere = format!("http://{}", scratch::address());
    weir(&["consume", "orders", "--url", &nowhere], "").await.exited(1).says("no sidecar answers");
    assert_drained(&dev.api).await;
}

#[tokio::test]
async fn a_redrive_does_not_chase_messages_that_fail_again() {
    let (tenant, address) = (Broker::Embedded.tenant().await, scratch::address());
    let mut app = App::listen(address).await;
    let push = format!("maxDeliveries: 1, push: {{url: 'http://{address}/'}}");
    let dev = Server::dev(&with_dead_letters(&tenant, &push)).await;
    publish(&dev.api, ["poison"]).await;
    app.next().await.answer(500, &[]);
    dev.api.get("/v1/topics/dead/messages?cursor=&wait=1m").await.expect(200);

    let refusing = async { app.next().await.answer(500, &[]) };
    let (output, ()) = tokio::join!(run(&dev, "redrive dead --idle 3s", ""), refusing);
    output.exited(0).says("sent 1 message back");
    assert_eq!(texts(&dev.api.receive("dead", 1).await), ["poison"]);
    assert!(app.is_quiet());
}
