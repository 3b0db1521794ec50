//! Reads a configuration's fields, and reports every field that is not used.

use std::{cell::RefCell, collections::BTreeMap, time::Duration};

use serde::de::DeserializeOwned;
use serde_json::Value;
use weir_crds::{HumanDuration, resources::Method};

/// Prefixes of the `extra_config` namespaces that neither restrict access nor hide data.
const HARMLESS: [&str; 9] = [
    "telemetry/",
    "documentation/",
    "qos/",
    "server/gzip",
    "governance/",
    "backend/http/client",
    "async/",
    "modifier/response-headers",
    "github_com/devopsfaith/krakend-gologging",
];

/// A remark about the field at `place`, such as `endpoints[0].timeout`.
#[derive(PartialEq)]
pub(super) struct Note {
    pub(super) place: String,
    pub(super) message: String,
}

impl Note {
    pub(super) fn new(place: &str, message: impl Into<String>) -> Self {
        Self { place: place.to_owned(), message: message.into() }
    }
}

/// The error says why the item cannot be converted at all.
pub(super) type Converted<T> = Result<T, Note>;

#[derive(Default)]
pub(super) struct Notes(RefCell<Vec<Note>>);

impl Notes {
    pub(super) fn add(&self, note: Note) {
        self.0.borrow_mut().push(note);
    }

    pub(super) fn into_inner(self) -> Vec<Note> {
        self.0.into_inner()
    }
}

/// An object whose fields are removed as they are read. Those left on drop are reported.
pub(super) struct Fields<'a> {
    /// By their names in lower case, as KrakenD reads them, with the names as written.
    unread: BTreeMap<String, (String, Value)>,
    pub(super) place: String,
    notes: &'a Notes,
}

impl<'a> Fields<'a> {
    pub(super) fn new(value: Value, place: String, notes: &'a Notes) -> Converted<Self> {
        let Value::Object(fields) = value else {
            return Err(Note::new(
                if place.is_empty() { "the top" } else { &place },
                "this must be an object",
            ));
        };
        let is_comment = |name: &str| name.starts_with(['@', '$', '#', '_']);
        let fields =
            fields.into_iter().filter(|(name, value)| !is_comment(name) && !value.is_null());
        let mut unread = BTreeMap::new();
        for (name, value) in fields {
            if let Some((other, _)) = unread.insert(name.to_lowercase(), (name, value)) {
                return Err(Note::new(&place, format!("{other} appears twice; keep one")));
            }
        }
        Ok(Self { unread, place, notes })
    }

    /// A note about the field `name`.
    pub(super) fn about(&self, name: &str, message: impl Into<String>) -> Note {
        Note::new(format!("{}.{name}", self.place).trim_matches('.'), message)
    }

    pub(super) fn note(&self, name: &str, message: impl Into<String>) {
        self.notes.add(self.about(name, message));
    }

    pub(super) fn take<T: DeserializeOwned>(&mut self, name: &str) -> Converted<Option<T>> {
        let Some((_, value)) = self.unread.remove(name) else { return Ok(None) };
        serde_json::from_value(value).map_err(|error| self.about(name, error.to_string()))
    }

    /// Like [`Fields::take`], with nothing for what is absent or empty.
    pub(super) fn text(&mut self, name: &str) -> Converted<Option<String>> {
        Ok(self.take(name)?.filter(|text: &String| !text.is_empty()))
    }

    /// Like [`Fields::take`], with false, zero or an empty list for what is absent.
    pub(super) fn or_default<T: DeserializeOwned + Default>(&mut self, name: &str) -> Converted<T> {
        Ok(self.take(name)?.unwrap_or_default())
    }

    /// The HTTP method in the field `method`, in any case.
    pub(super) fn method(&mut self) -> Converted<Option<Method>> {
        let Some(name) = self.text("method")? else { return Ok(None) };
        serde_json::from_value(name.to_uppercase().into()).map_err(|_| {
            self.about("method", format!("{name} is none of GET, POST, PUT, PATCH and DELETE"))
        })
    }

    /// A duration as Go writes it, rounded up to milliseconds. Zero counts as absent.
    pub(super) fn duration(&mut self, name: &str) -> Converted<Option<HumanDuration>> {
        let Some(text) = self.text(name)? else { return Ok(None) };
        let refuse =
            || self.about(name, format!("{text:?} is not a duration, such as 750ms or 1m30s"));
        let duration = go_duration(&text).ok_or_else(refuse)?;
        let millis =
            u64::try_from(duration.as_nanos().div_ceil(1_000_000)).map_err(|_| refuse())?;
        Ok((millis > 0).then(|| Duration::from_millis(millis).into()))
    }

    pub(super) fn object(&mut self, name: &str) -> Converted<Option<Self>> {
        let value = self.take(name)?;
        value.map(|value| Self::new(value, self.about(name, "").place, self.notes)).transpose()
    }

    /// Like [`Fields::object`], with an empty one for what is absent.
    pub(super) fn section(&mut self, name: &str) -> Converted<Self> {
        let empty =
            Self { unread: BTreeMap::new(), place: self.about(name, "").place, notes: self.notes };
        Ok(self.object(name)?.unwrap_or(empty))
    }

    pub(super) fn objects(&mut self, name: &str) -> Converted<Vec<Self>> {
        let items = self.or_default::<Vec<Value>>(name)?.into_iter().enumerate();
        items
            .map(|(at, item)| {
                Self::new(item, self.about(&format!("{name}[{at}]"), "").place, self.notes)
            })
            .collect()
    }

    /// Ignores fields that have no effect on what a caller sees.
    pub(super) fn ignore(&mut self, names: &[&str]) {
        self.unread.retain(|name, _| !names.contains(&name.as_str()));
    }

    /// Fails on the first field left that is not known to be harmless. The others are noted.
    pub(super) fn refuse_the_rest(&mut self) -> Converted<()> {
        let is_harmless = |name: &str| HARMLESS.iter().any(|start| name.starts_with(start));
        let name = self.unread.keys().find(|name| !is_harmless(name)).cloned();
        match name.and_then(|name| self.unread.remove(&name)) {
            Some((name, _)) => Err(self
                .about(&name, "Weir has nothing like this, and it may be what protects the route")),
            None => Ok(()),
        }
    }

    /// Runs `read`. If it fails, the unread fields are not reported.
    pub(super) fn read<T>(mut self, read: impl FnOnce(&mut Self) -> Converted<T>) -> Converted<T> {
        read(&mut self).inspect_err(|_| self.unread.clear())
    }
}

impl Drop for Fields<'_> {
    fn drop(&mut self) {
        for (name, _) in self.unread.values() {
            self.note(name, "this is not carried over");
        }
    }
}

fn go_duration(mut text: &str) -> Option<Duration> {
    const UNITS: [(&str, f64); 8] = [
        ("ns", 1e-9),
        ("us", 1e-6),
        ("\u{b5}s", 1e-6),
        ("\u{3bc}s", 1e-6),
        ("ms", 1e-3),
        ("s", 1.0),
        ("m", 60.0),
        ("h", 3600.0),
    ];
    let mut seconds = 0.0;
    while !text.is_empty() && text != "0" {
        let (number, rest) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.')?);
        let (unit, length) = UNITS.iter().find(|(unit, _)| rest.starts_with(unit))?;
        seconds += number.parse::<f64>().ok()? * length;
        text = &rest[unit.len()..];
    }
    Duration::try_from_secs_f64(seconds).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_are_read_as_go_writes_them() {
        for (text, micros) in [
            ("1m30s", 90_000_000),
            ("1.5s", 1_500_000),
            ("750ms", 750_000),
            ("2000000ns", 2000),
            ("5\u{b5}s", 5),
            ("7us", 7),
            ("1h", 3_600_000_000),
            ("0", 0),
        ] {
            assert_eq!(go_duration(text), Some(Duration::from_micros(micros)), "{text}");
        }
        for text in ["2", "s", "1d", "-1s", "1 s"] {
            assert_eq!(go_duration(text), None, "{text}");
        }
    }
}
