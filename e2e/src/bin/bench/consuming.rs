//! Benchmarks consuming from Kafka: the throughput on a backlog, and the latency of single
//! messages.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::{SocketAddr, TcpStream},
    time::Instant,
};

use serde_json::Value;
use weir_e2e::{
    Server,
    api::{receipts, route},
    process::Usage,
};

use crate::{
    baseline,
    kafka::Fixture,
    load::{Load, PAUSE, SECONDS, Sample, message, percentiles},
    report::Report,
};

/// In messages, which is 5 GB.
const BACKLOG: f64 = 5e6;

/// Each connection acknowledges what a poll has given, or else polls. A message counts once its
/// acknowledgement is confirmed.
const POLL_AND_ACK: &str = r#"
messages = 0
local due, sent = {}, {}
function request()
  local receipts = table.remove(due)
  if not receipts then return wrk.format("GET", wrk.path .. "?max=500&wait=5s") end
  table.insert(sent, #receipts)
  local body = '{"receipts":["' .. table.concat(receipts, '","') .. '"]}'
  return wrk.format("POST", (wrk.path:gsub("messages$", "ack")), nil, body)
end
function response(status, _, body)
  if status == 204 then messages = messages + table.remove(sent, 1) return end
  local receipts, at = {}, 1
  while true do
    local _, last = body:find('"receipt":"', at, true)
    if not last then break end
    at = body:find('"', last + 1, true)
    table.insert(receipts, body:sub(last + 1, at - 1))
  end
  assert(#receipts > 0, "the backlog has run out")
  table.insert(due, receipts)
end
"#;

pub(crate) async fn consume(fixture: &Fixture, report: &mut Report) {
    for (topic, size) in [("small", BACKLOG / 10.0), ("large", BACKLOG)] {
        let sidecar = fixture.sidecar(topic).await;
        while fixture.backlog(topic) < size {
            fixture.post(&sidecar, topic, &Load { seconds: 1, ..Load::batches() }).await;
        }
    }
    let plain = async |kind, topic| {
        baseline::client(kind, &fixture.address, &fixture.tenant.name(topic)).await
    };
    let weir = ("Weir", async || drain(fixture, "large", SECONDS).await);
    let bare = ("rdkafka", async || plain("consumer", "large").await);
    report.compare("Poll and ack, 4 connections", weir, bare).await;
    let small = ("0.5 GB", async || drain(fixture, "small", 1).await);
    report
        .compare("Weir, by backlog", small, ("5 GB", async || drain(fixture, "large", 1).await))
        .await;

    let sidecar = fixture.sidecar("relay").await;
    let weir = ("one sidecar", async || relay(&sidecar));
    let bare = ("rdkafka", async || plain("relay", "bare-relay").await);
    report.compare("From a produce to a waiting poll", weir, bare).await;
}

/// Each run has a new sidecar, and reads from the start of the topic as a consumer of its own.
async fn drain(fixture: &Fixture, topic: &str, seconds: u32) -> Sample {
    let (mut sidecar, id) = (fixture.sidecar(topic).await, weir_e2e::scratch::unique_name());
    let api = sidecar.api.with_header("weir-client-id", &id);
    api.ack(topic, &api.receive(topic, 1).await).await.expect(204);
    let script = format!("wrk.headers['Weir-Client-Id'] = '{id}'\n{POLL_AND_ACK}");
    let load = Load { script, connections: 4, messages: None, seconds };
    let sample =
        load.run(&format!("{}{}", api.url(), route(topic, "messages")), sidecar.process.id()).await;
    sidecar.process.terminate().await;
    sample
}

fn relay(sidecar: &Server) -> Sample {
    let [mut producer, mut consumer] = [(); 2].map(|()| Connection::to(sidecar.address));
    let (path, body) = (route("relay", "messages"), message());
    let (began, before, mut latencies) =
        (Instant::now(), Usage::of(sidecar.process.id()), Vec::new());
    while began.elapsed().as_secs() < SECONDS.into() {
        consumer.send("GET", &format!("{path}?wait=30s"), "");
        std::thread::sleep(PAUSE);
        let sent = Instant::now();
        producer.send("POST", &path, &body);
        let page = consumer.answer("200");
        latencies.push(sent.elapsed().as_secs_f64() * 1e3);
        producer.answer("200");
        let page: Value = serde_json::from_slice(&page).unwrap();
        let [polled] = page["messages"].as_array().unwrap().as_slice() else { panic!("{page}") };
        consumer.send("POST", &route("relay", "ack"), &receipts([polled]).to_string());
        consumer.answer("204");
    }
    let after = Usage::of(sidecar.process.id());
    Sample {
        messages: u32::try_from(latencies.len()).unwrap().into(),
        seconds: began.elapsed().as_secs_f64(),
        latency: Some(percentiles(latencies)),
        cpu_seconds: after.cpu_seconds - before.cpu_seconds,
        peak_megabytes: after.peak_megabytes,
    }
}

/// HTTP by hand, so that a client's own time is not counted.
struct Connection(BufReader<TcpStream>);

impl Connection {
    fn to(address: SocketAddr) -> Self {
        let socket = TcpStream::connect(address).unwrap();
        socket.set_nodelay(true).unwrap();
        Self(BufReader::new(socket))
    }

    fn send(&mut self, method: &str, path: &str, body: &str) {
        let headers = format!(
            "Host: localhost\r\nContent-Type: application/json\r\nContent-Length: {}",
            body.len()
        );
        let request = format!("{method} {path} HTTP/1.1\r\n{headers}\r\n\r\n{body}");
        self.0.get_mut().write_all(request.as_bytes()).unwrap();
    }

    fn answer(&mut self, status: &str) -> Vec<u8> {
        let head = self.0.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty());
        let head: Vec<_> = head.collect();
        assert!(head[0].contains(status), "{head:?}");
        let length = head.iter().find_map(|line| line.strip_prefix("content-length: "));
        let mut body = vec![0; length.map_or(0, |length| length.parse().unwrap())];
        self.0.read_exact(&mut body).unwrap();
        body
    }
}
