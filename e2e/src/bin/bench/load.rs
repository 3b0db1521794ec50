//! Generates load with `wrk`, and measures it.

use std::{fs, str::FromStr, time::Duration};

use weir_e2e::{
    process::{self, Usage},
    scratch,
};

pub(crate) const SECONDS: u32 = 3;
/// Between single messages, so that the consumer is waiting when each is sent.
pub(crate) const PAUSE: Duration = Duration::from_millis(2);

/// Ends every script. `messages` is a script's own count, if requests are not the measure.
const SUMMARY: &str = r#"
local threads = {}
function setup(thread) table.insert(threads, thread) end
function done(all, latency)
  local errors = all.errors
  io.write(string.format("requests: %d\nmessages: %d\nmicros: %d\nmedian: %d\np99: %d\nfailed: %d\n",
    all.requests, threads[1]:get("messages") or 0, all.duration,
    latency:percentile(50), latency:percentile(99),
    errors.connect + errors.read + errors.write + errors.status + errors.timeout))
end
"#;

/// The message of every benchmark: 1 KiB of JSON, with as many fields as an ordinary record has.
pub(crate) fn message() -> String {
    let fields = (0..20)
        .map(|n| format!(r#""field{n:02}":"{}","count{n:02}":{}"#, "x".repeat(20), 1000 + n));
    let start = format!(r#"{{{},"note":""#, fields.collect::<Vec<_>>().join(","));
    format!(r#"{start:x<1022}"}}"#)
}

/// What one run gave. Latencies are in milliseconds.
#[derive(Clone, Copy)]
pub(crate) struct Sample {
    pub(crate) messages: f64,
    pub(crate) seconds: f64,
    pub(crate) latency: Option<(f64, f64)>,
    pub(crate) cpu_seconds: f64,
    pub(crate) peak_megabytes: f64,
}

/// The requests of a run.
#[derive(Clone)]
pub(crate) struct Load {
    /// Lua, for `wrk`.
    pub(crate) script: String,
    pub(crate) connections: u32,
    /// The messages in a request; none if the script counts them.
    pub(crate) messages: Option<u32>,
    pub(crate) seconds: u32,
}

impl Load {
    pub(crate) fn get(connections: u32) -> Self {
        Self { script: String::new(), connections, messages: Some(1), seconds: SECONDS }
    }

    /// One message a request.
    pub(crate) fn post(connections: u32) -> Self {
        Self::posting("application/json", &message(), connections)
    }

    /// 100 messages a request, one a line.
    pub(crate) fn batches() -> Self {
        let lines = format!("{{\"json\":{}}}\n", message()).repeat(100);
        Self { messages: Some(100), ..Self::posting("application/x-ndjson", &lines, 16) }
    }

    fn posting(content_type: &str, body: &str, connections: u32) -> Self {
        let script = format!(
            "wrk.method = 'POST'\nwrk.headers['Content-Type'] = '{content_type}'\nwrk.body = [=[{body}]=]\n"
        );
        Self { script, ..Self::get(connections) }
    }

    /// Sends the requests to `paths` in turn.
    pub(crate) fn spread(mut self, paths: impl Iterator<Item = String>) -> Self {
        let paths: Vec<_> = paths.map(|path| format!("wrk.format(nil, '{path}')")).collect();
        self.script = format!(
            "{}local all, at = nil, 0\nfunction init() all = {{{}}} end\n\
             function request() at = at % #all + 1; return all[at] end\n",
            self.script,
            paths.join(",")
        );
        self
    }

    /// Runs against `url`, which the process `server` serves. Every request must succeed.
    pub(crate) async fn run(&self, url: &str, server: u32) -> Sample {
        let folder = scratch::folder();
        fs::write(folder.path().join("load.lua"), self.script.clone() + SUMMARY).unwrap();
        let mut wrk = process::command("wrk");
        wrk.current_dir(&folder).args(["-t1", "--timeout=15s", "-s", "load.lua", url]);
        wrk.args([format!("-c{}", self.connections), format!("-d{}s", self.seconds)]);
        let before = Usage::of(server);
        let printed = process::run(wrk, "").await.ok();
        let after = Usage::of(server);
        assert_eq!(field::<u64>(&printed, "failed"), 0, "requests to {url} failed:\n{printed}");
        let number = |name| field::<f64>(&printed, name);
        Sample {
            messages: self
                .messages
                .map_or(number("messages"), |n| number("requests") * f64::from(n)),
            seconds: number("micros") / 1e6,
            latency: Some((number("median") / 1e3, number("p99") / 1e3)),
            cpu_seconds: after.cpu_seconds - before.cpu_seconds,
            peak_megabytes: after.peak_megabytes,
        }
    }

    /// As [`Load::run`], and checks that what `arrived` counts has grown by all that was counted.
    pub(crate) async fn checked(
        &self,
        url: &str,
        server: u32,
        arrived: impl AsyncFn() -> f64,
    ) -> Sample {
        let before = arrived().await;
        let sample = self.run(url, server).await;
        weir_e2e::eventually("every counted message to have arrived", async || {
            let grown = arrived().await - before;
            if grown >= sample.messages { Ok(()) } else { Err((grown, sample.messages)) }
        })
        .await;
        sample
    }
}

/// The first word after `name:` at the start of a line.
pub(crate) fn field<T: FromStr>(text: &str, name: &str) -> T {
    let rest = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    let word = rest.and_then(|rest| rest.split_whitespace().next()?.parse().ok());
    word.unwrap_or_else(|| panic!("no {name} in:\n{text}"))
}

/// The median and the 99th percentile of `values`.
pub(crate) fn percentiles(mut values: Vec<f64>) -> (f64, f64) {
    values.sort_by(f64::total_cmp);
    (values[values.len() / 2], values[values.len() * 99 / 100])
}
