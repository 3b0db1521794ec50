//! Durations in a human-readable form.

use std::{borrow::Cow, fmt, str::FromStr, time::Duration};

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

/// A duration such as `500ms`, `90m`, `1h30m` or `7d`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct HumanDuration(Duration);

const UNITS: [(&str, u128); 5] =
    [("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)];

impl HumanDuration {
    /// The pattern in the CRDs. The digits are limited so that every value the API server stores
    /// parses.
    pub const PATTERN: &str = "^([0-9]{1,9}(ms|s|m|h|d)){1,5}$";

    /// A duration of whole seconds.
    pub const fn seconds(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }

    /// The number of seconds, rounded up.
    pub fn whole_seconds(self) -> u32 {
        self.0.as_millis().div_ceil(1000).try_into().unwrap_or(u32::MAX)
    }

    /// The same length as a [`Duration`].
    pub const fn get(self) -> Duration {
        self.0
    }
}

impl From<Duration> for HumanDuration {
    fn from(duration: Duration) -> Self {
        Self(duration)
    }
}

impl FromStr for HumanDuration {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        humantime::parse_duration(text).map(Self).map_err(|_| {
            format!("{text:?} is not a duration; write a number and a unit, such as 500ms, 30s, 1h30m or 7d")
        })
    }
}

impl TryFrom<String> for HumanDuration {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<HumanDuration> for String {
    fn from(duration: HumanDuration) -> Self {
        duration.to_string()
    }
}

// Not humantime's form: its months, years and spaces are outside the schema's pattern.
impl fmt::Display for HumanDuration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut rest = self.0.as_millis();
        if rest == 0 {
            return f.write_str("0s");
        }
        for (unit, millis) in UNITS {
            if rest >= millis {
                write!(f, "{}{unit}", rest / millis)?;
                rest %= millis;
            }
        }
        Ok(())
    }
}

impl JsonSchema for HumanDuration {
    fn schema_name() -> Cow<'static, str> {
        "HumanDuration".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "string", "pattern": Self::PATTERN})
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prints_what_it_reads_in_the_largest_units() {
        for (written, printed) in
            [("90m", "1h30m"), ("7d", "7d"), ("400d", "400d"), ("1500ms", "1s500ms"), ("0s", "0s")]
        {
            assert_eq!(written.parse::<HumanDuration>().unwrap().to_string(), printed);
        }
    }

    #[test]
    fn the_longest_duration_that_the_schema_admits_parses() {
        assert!("999999999d".repeat(5).parse::<HumanDuration>().is_ok());
    }

    #[test]
    fn a_bare_number_is_refused_with_an_example() {
        assert!("30".parse::<HumanDuration>().unwrap_err().contains("such as 500ms"));
    }
}
