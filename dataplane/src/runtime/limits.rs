//! The configurable limits. They apply to the whole process, and bound its memory.

use std::{fmt::Display, str::FromStr, sync::OnceLock};

use clap::{Args, Command, FromArgMatches};
use weir_crds::{HumanDuration, Size};

static IN_FORCE: OnceLock<Limits> = OnceLock::new();

/// The flags that limit how much memory and how many connections callers can use.
#[derive(Clone, Debug, Args)]
#[command(next_help_heading = "Limits")]
pub struct Limits {
    /// The largest request body, WebSocket message or backend response, before and after
    /// decompression
    #[arg(long, env = "WEIR_MAX_BODY_SIZE", value_name = "SIZE", default_value = "8Mi")]
    #[arg(value_parser = between(Size(1 << 10), Size(1 << 30)))]
    pub(crate) max_body_size: Size,
    /// The total size of all bodies in flight; never less than twice --max-body-size
    #[arg(long, env = "WEIR_MAX_TOTAL_BODY_SIZE", value_name = "SIZE", default_value = "32Mi")]
    #[arg(value_parser = between(Size(1 << 10), Size(3 << 30)))]
    max_total_body_size: Size,
    /// All fetched messages together, after decompression
    #[arg(long, env = "WEIR_MAX_PREFETCH_SIZE", value_name = "SIZE", default_value = "32Mi")]
    #[arg(value_parser = between(Size(1 << 20), Size(3 << 30)))]
    pub(crate) max_prefetch_size: Size,
    /// The largest request line and headers
    #[arg(long, env = "WEIR_MAX_HEADER_SIZE", value_name = "SIZE", default_value = "64Ki")]
    #[arg(value_parser = between(Size(8 << 10), Size(1 << 20)))]
    pub(crate) max_header_size: Size,
    /// The most messages or receipts in a request; DMaaP and CDAP take ten times as many
    #[arg(long, env = "WEIR_MAX_BATCH_MESSAGES", value_name = "COUNT", default_value = "10000")]
    #[arg(value_parser = count())]
    pub(crate) max_batch_messages: usize,
    /// The deepest nesting of JSON or XML that Weir parses
    #[arg(long, env = "WEIR_MAX_NESTING", value_name = "COUNT", default_value = "64")]
    #[arg(value_parser = between(8_usize, 120))]
    pub(crate) max_nesting: usize,
    /// The most values in JSON that Weir parses, and the most headers in a batch
    #[arg(long, env = "WEIR_MAX_JSON_VALUES", value_name = "COUNT", default_value = "100000")]
    #[arg(value_parser = count())]
    pub(crate) max_json_values: usize,
    /// The most values in a backend's response
    #[arg(long, env = "WEIR_MAX_BACKEND_VALUES", value_name = "COUNT", default_value = "500000")]
    #[arg(value_parser = count())]
    pub(crate) max_backend_values: usize,
    /// The most connections on each port
    #[arg(long, env = "WEIR_MAX_CONNECTIONS", value_name = "COUNT", default_value = "4096")]
    #[arg(value_parser = count())]
    pub(crate) max_connections: usize,
    /// The most open event streams and WebSockets
    #[arg(long, env = "WEIR_MAX_STREAMS", value_name = "COUNT", default_value = "2048")]
    #[arg(value_parser = count())]
    pub(crate) max_streams: usize,
    /// The most concurrent replays
    #[arg(long, env = "WEIR_MAX_REPLAYS", value_name = "COUNT", default_value = "32")]
    #[arg(value_parser = count())]
    pub(crate) max_replays: usize,
    /// The most polls and streams that wait on one consumer
    #[arg(long, env = "WEIR_MAX_WAITING_POLLS", value_name = "COUNT", default_value = "2048")]
    #[arg(value_parser = count())]
    pub(crate) max_waiting_polls: usize,
    /// How long a caller may take to send a body, or the first request of a connection
    #[arg(long, env = "WEIR_SEND_TIMEOUT", value_name = "TIME", default_value = "30s")]
    #[arg(value_parser = time())]
    pub(crate) send_timeout: HumanDuration,
    /// How long a connection may stay idle, or leave a response unread; keep it above your clients'
    /// idle timeout
    #[arg(long, env = "WEIR_IDLE_TIMEOUT", value_name = "TIME", default_value = "10m")]
    #[arg(value_parser = time())]
    pub(crate) idle_timeout: HumanDuration,
    /// How long a sidecar accepts unsigned requests from replicas of release 0.1, after its start
    /// or after the last such request
    #[arg(long, env = "WEIR_UNSIGNED_PEER_WINDOW", value_name = "TIME", default_value = "1h")]
    #[arg(value_parser = between(HumanDuration::seconds(0), HumanDuration::seconds(30 * 86_400)))]
    pub(crate) unsigned_peer_window: HumanDuration,
}

/// The limits in force: the defaults, unless [`Limits::enforce`] was called first. It takes no
/// lock.
pub(crate) fn get() -> &'static Limits {
    #[expect(clippy::expect_used, reason = "the defaults are constants")]
    IN_FORCE.get_or_init(|| Limits::of_flag(None).expect("the defaults are within their ranges"))
}

impl Limits {
    /// Makes these the limits of the process. Call it once, before a [`Sidecar`](crate::Sidecar)
    /// starts.
    pub fn enforce(self) {
        let _ = IN_FORCE.set(self);
    }

    /// Each flag's name without the dashes, and its environment variable.
    pub fn variables() -> Vec<(String, String)> {
        let names = |flag: &clap::Arg| {
            Some((flag.get_long()?.to_owned(), flag.get_env()?.to_str()?.to_owned()))
        };
        Self::augment_args(Command::default()).get_arguments().filter_map(names).collect()
    }

    /// Fails with the cause if `value` is invalid for `flag`.
    pub fn check(flag: &str, value: &str) -> Result<(), String> {
        Self::of_flag(Some(format!("--{flag}={value}"))).map(drop).map_err(|error| {
            std::error::Error::source(&error).map_or_else(|| error.to_string(), ToString::to_string)
        })
    }

    /// The defaults with `flag` applied, ignoring this process's environment.
    fn of_flag(flag: Option<String>) -> Result<Self, clap::Error> {
        let command = Self::augment_args(Command::default()).mut_args(|flag| flag.env(None));
        Self::from_arg_matches(&command.no_binary_name(true).try_get_matches_from(flag)?)
    }

    /// Large enough for any one request, compressed and decompressed.
    pub(crate) fn total_body_bytes(&self) -> usize {
        self.max_total_body_size.0.max(2 * self.max_body_size.0)
    }
}

fn between<T>(least: T, most: T) -> impl Fn(&str) -> Result<T, String> + Clone
where
    T: FromStr<Err: Display> + Display + Ord + Copy,
{
    move |text| match text.trim().parse() {
        Ok(value) if (least..=most).contains(&value) => Ok(value),
        Ok(_) => Err(format!("give {least} to {most}")),
        Err(error) => Err(error.to_string()),
    }
}

fn count() -> impl Fn(&str) -> Result<usize, String> + Clone {
    between(1, 100_000_000)
}

fn time() -> impl Fn(&str) -> Result<HumanDuration, String> + Clone {
    between(HumanDuration::seconds(1), HumanDuration::seconds(86_400))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_has_every_flag_with_its_default() {
        let manual = include_str!("../../../docs/limits.md");
        for flag in Limits::augment_args(Command::default()).get_arguments() {
            let (name, default) =
                (flag.get_long().unwrap(), flag.get_default_values()[0].display());
            assert!(manual.contains(&format!("| `--{name}` | `{default}` |")), "{name}");
            let variable = format!("WEIR_{}", name.to_uppercase().replace('-', "_"));
            assert_eq!(flag.get_env().unwrap(), &*variable);
        }
    }
}
