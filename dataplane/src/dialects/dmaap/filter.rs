//! The `filter` of a poll: a JSON object that says which messages to deliver.

use regex::{Regex, RegexBuilder};
use serde::{Deserialize, Deserializer, de::Error as _};
use serde_json::Value;

use crate::{
    http::dialect::{claim, claim_text},
    runtime::message::now_millis,
};

/// These bound the cost of parsing a filter, which happens on every poll.
const MAX_BYTES: usize = 4096;
const MAX_REGEX_BYTES: usize = 128 << 10;
/// Compiling a pattern takes stack for each level.
const MAX_REGEX_NESTING: u32 = 32;
/// The most that `${field}` can put into one text.
const MAX_EXPANDED_BYTES: usize = 2 << 20;

#[derive(Deserialize)]
#[serde(tag = "class", rename_all_fields = "camelCase")]
pub(super) enum Filter {
    AllAlarms,
    NoAlarms,
    And {
        filters: Vec<Self>,
    },
    Or {
        filters: Vec<Self>,
    },
    Not {
        filter: Box<Self>,
    },
    Equals {
        field: Field,
        value: Text,
    },
    NotEqual {
        field: Field,
        value: Text,
    },
    RegEx {
        field: Field,
        #[serde(deserialize_with = "whole_text")]
        value: Regex,
    },
    OneOf {
        field: Field,
        values: Vec<Text>,
    },
    NotOneOf {
        field: Field,
        values: Vec<Text>,
    },
    Assigned {
        field: Field,
        #[serde(default)]
        empty_is_assigned: bool,
    },
    Unassigned {
        field: Field,
        #[serde(default)]
        empty_is_assigned: bool,
    },
    Contains {
        string: Text,
        value: Text,
    },
    StartsWith {
        string: Text,
        value: Text,
    },
    EndsWith {
        string: Text,
        value: Text,
    },
    IsNumeric {
        field: Field,
    },
    MathCondition {
        field: Field,
        value: Text,
        operator: Operator,
    },
    WithinTimeFromNow {
        field: Field,
        seconds: Text,
        #[serde(default)]
        event_time_in_millis: bool,
    },
    WithinSecondsFrom {
        field: Field,
        seconds: Text,
        baseline: Text,
        #[serde(default)]
        event_time_in_millis: bool,
        #[serde(default)]
        baseline_time_in_millis: bool,
    },
}

#[derive(Clone, Copy, Deserialize)]
pub(super) enum Operator {
    #[serde(rename = "<")]
    Less,
    #[serde(rename = "<=")]
    AtMost,
    #[serde(rename = ">")]
    Greater,
    #[serde(rename = ">=")]
    AtLeast,
}

/// A member of the message: `name`, `outer.inner`, or either within `${…}`.
#[derive(Deserialize)]
pub(super) struct Field(String);

/// A text or a number, in which `${field}` stands for that member of the message.
#[derive(Deserialize)]
#[serde(from = "Value")]
pub(super) struct Text(String);

impl From<Value> for Text {
    fn from(value: Value) -> Self {
        Self(claim_text(&value))
    }
}

fn whole_text<'de, D: Deserializer<'de>>(from: D) -> Result<Regex, D::Error> {
    let build = |pattern: &str| {
        RegexBuilder::new(pattern).size_limit(MAX_REGEX_BYTES).nest_limit(MAX_REGEX_NESTING).build()
    };
    build(&format!("^(?:{})$", String::deserialize(from)?)).map_err(D::Error::custom)
}

impl Field {
    fn text(&self, message: &Value) -> Option<String> {
        let inner = self.0.strip_prefix("${").and_then(|rest| rest.strip_suffix('}'));
        member(message, inner.unwrap_or(&self.0))
    }

    fn number(&self, message: &Value) -> Option<f64> {
        number(&self.text(message)?)
    }
}

impl Text {
    fn text(&self, message: &Value) -> String {
        let (mut text, mut rest) = (String::new(), self.0.as_str());
        while text.len() < MAX_EXPANDED_BYTES
            && let Some((before, opened)) = rest.split_once("${")
            && let Some((name, after)) = opened.split_once('}')
        {
            text.extend([before, &member(message, name).unwrap_or_default()]);
            rest = after;
        }
        text + rest
    }

    fn number(&self, message: &Value) -> Option<f64> {
        number(&self.text(message))
    }
}

fn member(message: &Value, name: &str) -> Option<String> {
    claim(message, name).filter(|value| !value.is_null()).map(claim_text)
}

fn number(text: &str) -> Option<f64> {
    text.trim().parse().ok().filter(|number: &f64| number.is_finite())
}

impl Filter {
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        if text.len() > MAX_BYTES {
            return Err(format!("the filter is over {MAX_BYTES} bytes"));
        }
        serde_json::from_str(text).map_err(|error| format!("in the filter: {error}"))
    }

    /// A message that is not a JSON object never matches.
    pub(super) fn matches(&self, message: &str) -> bool {
        crate::runtime::json::parse(message.as_bytes())
            .is_ok_and(|json: Value| json.is_object() && self.holds(&json))
    }

    fn holds(&self, of: &Value) -> bool {
        let is_among = |field: &Field, values: &[Text]| {
            field.text(of).is_some_and(|own| values.iter().any(|value| value.text(of) == own))
        };
        let is_assigned = |field: &Field, empty_counts: &bool| {
            field.text(of).is_some_and(|text| *empty_counts || !text.is_empty())
        };
        let seconds = |time: Option<f64>, in_millis: &bool| {
            time.map(|time| if *in_millis { time / 1000.0 } else { time })
        };
        let is_near = |a: Option<f64>, b: Option<f64>, limit: &Text| {
            a.zip(b).zip(limit.number(of)).is_some_and(|((a, b), limit)| (a - b).abs() <= limit)
        };
        match self {
            Self::AllAlarms => true,
            Self::NoAlarms => false,
            Self::And { filters } => filters.iter().all(|filter| filter.holds(of)),
            Self::Or { filters } => filters.iter().any(|filter| filter.holds(of)),
            Self::Not { filter } => !filter.holds(of),
            Self::Equals { field, value } => is_among(field, std::slice::from_ref(value)),
            Self::NotEqual { field, value } => !is_among(field, std::slice::from_ref(value)),
            Self::RegEx { field, value } => field.text(of).is_some_and(|own| value.is_match(&own)),
            Self::OneOf { field, values } => is_among(field, values),
            Self::NotOneOf { field, values } => !is_among(field, values),
            Self::Assigned { field, empty_is_assigned } => is_assigned(field, empty_is_assigned),
            Self::Unassigned { field, empty_is_assigned } => !is_assigned(field, empty_is_assigned),
            Self::Contains { string, value } => string.text(of).contains(&value.text(of)),
            Self::StartsWith { string, value } => string.text(of).starts_with(&value.text(of)),
            Self::EndsWith { string, value } => string.text(of).ends_with(&value.text(of)),
            Self::IsNumeric { field } => field.number(of).is_some(),
            Self::MathCondition { field, value, operator } => {
                field.number(of).zip(value.number(of)).is_some_and(|(own, other)| match operator {
                    Operator::Less => own < other,
                    Operator::AtMost => own <= other,
                    Operator::Greater => own > other,
                    Operator::AtLeast => own >= other,
                })
            }
            Self::WithinTimeFromNow { field, seconds: limit, event_time_in_millis } => {
                let now = std::time::Duration::from_millis(now_millis().unsigned_abs());
                let event = seconds(field.number(of), event_time_in_millis);
                is_near(event, Some(now.as_secs_f64()), limit)
            }
            Self::WithinSecondsFrom {
                field,
                seconds: limit,
                baseline,
                event_time_in_millis,
                baseline_time_in_millis,
            } => {
                let event = seconds(field.number(of), event_time_in_millis);
                is_near(event, seconds(baseline.number(of), baseline_time_in_millis), limit)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_pattern_that_nests_deeply_is_refused() {
        let repeated = |times| {
            let value = format!("o{}", "+".repeat(times));
            Filter::parse(&json!({"class": "RegEx", "field": "a", "value": value}).to_string())
        };
        assert!(repeated(20).is_ok());
        assert!(repeated(200).is_err_and(|cause| cause.contains("nested")));
    }

    #[test]
    fn each_class_holds_and_fails() {
        let message = json!({
            "site": "oslo", "load": 7, "note": "", "at": 1000, "base": 1_030_000,
            "event": {"now": now_millis()},
        });
        let [yes, no] = ["AllAlarms", "NoAlarms"].map(|class| json!({"class": class}));
        // A filter that holds, and the members whose change makes it fail.
        let cases = [
            ("And", json!({"filters": [yes, yes]}), json!({"filters": [yes, no]})),
            ("Or", json!({"filters": [no, yes]}), json!({"filters": [no]})),
            ("Not", json!({"filter": no}), json!({"filter": yes})),
            ("Equals", json!({"field": "load", "value": 7}), json!({"field": "absent"})),
            ("NotEqual", json!({"field": "site", "value": "rome"}), json!({"value": "oslo"})),
            ("RegEx", json!({"field": "${site}", "value": "o.+"}), json!({"value": "sl|o"})),
            ("OneOf", json!({"field": "site", "values": ["a", "oslo"]}), json!({"values": ["a"]})),
            ("NotOneOf", json!({"field": "site", "values": []}), json!({"values": ["oslo"]})),
            (
                "Assigned",
                json!({"field": "note", "emptyIsAssigned": true}),
                json!({"emptyIsAssigned": false}),
            ),
            ("Unassigned", json!({"field": "note"}), json!({"field": "event.now"})),
            (
                "Contains",
                json!({"string": "${site}-${load}", "value": "o-7"}),
                json!({"value": "$"}),
            ),
            ("StartsWith", json!({"string": "${site}", "value": "os"}), json!({"value": "lo"})),
            ("EndsWith", json!({"string": "${site}", "value": "lo"}), json!({"value": "os"})),
            ("IsNumeric", json!({"field": "load"}), json!({"field": "site"})),
            (
                "MathCondition",
                json!({"field": "load", "operator": "<=", "value": "7"}),
                json!({"operator": "<"}),
            ),
            (
                "MathCondition",
                json!({"field": "load", "operator": ">=", "value": 7}),
                json!({"operator": ">"}),
            ),
            (
                "WithinTimeFromNow",
                json!({"field": "event.now", "seconds": 3600, "eventTimeInMillis": true}),
                json!({"field": "at"}),
            ),
            (
                "WithinSecondsFrom",
                json!({"field": "at", "seconds": 30, "baseline": "${base}", "baselineTimeInMillis": true}),
                json!({"seconds": 29}),
            ),
        ];
        for (class, mut filter, change) in cases {
            let matches = |filter: &Value| {
                Filter::parse(&filter.to_string()).unwrap().matches(&message.to_string())
            };
            filter["class"] = class.into();
            assert!(matches(&filter), "{filter}");
            filter.as_object_mut().unwrap().extend(change.as_object().unwrap().clone());
            assert!(!matches(&filter), "{filter}");
        }
    }
}
