//! Log lines on standard error: JSON in a Kubernetes pod, and text elsewhere.

use std::{
    collections::HashMap,
    fmt::{self, Write as _},
    io::{IsTerminal, Write as _},
    time::{Duration, Instant, SystemTime},
};

use parking_lot::Mutex;
use serde_json::Value;
use tracing::{
    Event, Level, Subscriber,
    field::{Field, Visit},
};
use tracing_subscriber::{Layer, layer::Context};

use super::traces::{self, TraceContext};

/// A warning is logged at most once in this time, however often it happens.
const QUIET: Duration = Duration::from_secs(30);
/// Warnings that differ only in these fields count as the same.
const DETAILS: [&str; 3] = ["id", "count", "reason"];
const MAX_REMEMBERED: usize = 256;

pub(super) struct Lines {
    is_json: bool,
    has_colour: bool,
    repeats: Mutex<Repeats>,
}

impl<S: Subscriber> Layer<S> for Lines {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut text = String::new();
        if self.format(event, &mut text).is_ok() {
            // There is nowhere to report that the log is closed.
            let _ = std::io::stderr().write_all(text.as_bytes());
        }
    }
}

impl Lines {
    pub(super) fn new() -> Self {
        let is_json = match std::env::var("WEIR_LOG_FORMAT").as_deref() {
            Ok("json") => true,
            Ok("text") => false,
            _ => std::env::var_os("KUBERNETES_SERVICE_HOST").is_some(),
        };
        let has_colour = std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
        Self { is_json, has_colour, repeats: Mutex::default() }
    }

    fn format(&self, event: &Event<'_>, out: &mut String) -> fmt::Result {
        let (mut line, metadata) = (Line::default(), event.metadata());
        event.record(&mut line);
        let level = *metadata.level();
        // Weir's own errors are not rate-limited: each follows a change, and a user may be waiting
        // for it.
        if level == Level::WARN || (level == Level::ERROR && !super::is_own(metadata)) {
            match self.repeats.lock().admit(&line, Instant::now()) {
                None => return Ok(()),
                Some(0) => {}
                Some(count) => line.fields.push(("repeats", count.into())),
            }
        }
        let request = traces::request_id().map(|id| String::from_utf8_lossy(id.as_bytes()).into());
        let trace = TraceContext::current().map(|context| context.trace_id().into());
        line.fields.extend(request.map(|id| ("request_id", id)));
        line.fields.extend(trace.map(|id| ("trace_id", id)));

        let time = humantime::format_rfc3339_micros(SystemTime::now());
        if self.is_json {
            let (message, target) = (Value::from(line.message), Value::from(metadata.target()));
            write!(out, r#"{{"timestamp":"{time}","level":"{level}","message":{message}"#)?;
            for (name, value) in line.fields {
                write!(out, ",{}:{value}", Value::from(name))?;
            }
            return writeln!(out, r#","target":{target}}}"#);
        }
        let (on, off) = if self.has_colour { (colour(level), "\x1b[0m") } else { ("", "") };
        write!(out, "{time} {on}{level:>5}{off} {}", Escaped(&line.message))?;
        for (name, value) in line.fields {
            match value.as_str().filter(|text| text.bytes().all(|byte| byte.is_ascii_graphic())) {
                Some(word) => write!(out, " {name}={word}")?,
                None => write!(out, " {name}={}", Escaped(&value.to_string()))?,
            }
        }
        writeln!(out)
    }
}

fn colour(level: Level) -> &'static str {
    match level {
        Level::ERROR => "\x1b[31m",
        Level::WARN => "\x1b[33m",
        Level::INFO => "\x1b[32m",
        _ => "\x1b[2m",
    }
}

/// Escapes text so that it cannot forge a log line or send terminal control codes.
struct Escaped<'a>(&'a str);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| match c {
            '\n' => f.write_str("\n  "),
            _ if c.is_control() => write!(f, "{}", c.escape_default()),
            _ => f.write_char(c),
        })
    }
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct Line {
    message: String,
    fields: Vec<(&'static str, Value)>,
}

impl Line {
    fn add(&mut self, field: &Field, value: impl Into<Value>) {
        match (field.name(), value.into()) {
            ("message", Value::String(message)) => self.message = message,
            // The `log` crate's note of where a line comes from.
            (name, _) if name.starts_with("log.") => {}
            (name, value) => self.fields.push((name, value)),
        }
    }
}

impl Visit for Line {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.add(field, format!("{value:?}"));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.add(field, value);
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.add(field, value);
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.add(field, value);
    }
}

/// When each recent warning was last logged, and how often it has been left out since.
#[derive(Default)]
struct Repeats(HashMap<Line, (Instant, u64)>);

impl Repeats {
    /// If `line` should be logged now, returns how many times it was suppressed.
    fn admit(&mut self, line: &Line, now: Instant) -> Option<u64> {
        let mut line = line.clone();
        line.fields.retain(|(name, _)| !DETAILS.contains(name));
        if let Some((logged, left_out)) = self.0.get_mut(&line) {
            if now < *logged + QUIET {
                *left_out += 1;
                return None;
            }
            *logged = now;
            return Some(std::mem::take(left_out));
        }
        if self.0.len() >= MAX_REMEMBERED {
            self.0.retain(|_, (logged, _)| now < *logged + QUIET);
        }
        // Many different warnings at once are also suppressed.
        if self.0.len() >= MAX_REMEMBERED {
            return None;
        }
        self.0.insert(line, (now, 0));
        Some(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(message: impl fmt::Display) -> Line {
        Line { message: message.to_string(), fields: Vec::new() }
    }

    #[test]
    fn a_repeated_warning_is_counted_and_logged_again_later() {
        let (mut repeats, now) = (Repeats::default(), Instant::now());
        let seen = ["down", "down", "other", "down"].map(|text| repeats.admit(&line(text), now));
        assert_eq!(seen, [Some(0), None, Some(0), None]);
        assert_eq!(repeats.admit(&line("down"), now + QUIET), Some(2));
    }

    #[test]
    fn ever_new_warnings_are_bounded_too() {
        let (mut repeats, now) = (Repeats::default(), Instant::now());
        assert_eq!((0..1000).filter_map(|n| repeats.admit(&line(n), now)).count(), MAX_REMEMBERED);
        assert_eq!(repeats.admit(&line("later"), now + QUIET), Some(0));
    }

    #[test]
    fn text_cannot_forge_a_line_or_control_a_terminal() {
        assert_eq!(Escaped("é\r\n2026 INFO \x1b[2J").to_string(), "é\\r\n  2026 INFO \\u{1b}[2J");
    }
}
