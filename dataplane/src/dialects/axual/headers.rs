//! Parses and validates the `AXUAL-*` headers.

use std::{ops::RangeInclusive, time::Duration};

use http::HeaderMap;

use crate::runtime::error::{Error, ErrorKind, Result};

const MAX_TEXT_BYTES: usize = 256;

/// A header's documented name, and its value in a request.
pub(super) struct Given<'a, T> {
    name: &'a str,
    value: Option<T>,
}

fn unfit(name: &str, remedy: impl std::fmt::Display) -> Error {
    ErrorKind::BadInput.because(format!("the header {name} is not valid; give {remedy}"))
}

/// An empty value counts as missing.
pub(super) fn text<'a>(headers: &'a HeaderMap, name: &'a str) -> Result<Given<'a, &'a str>> {
    let value = headers.get(name).filter(|value| !value.is_empty()).map(|value| {
        let text = value.to_str().ok().filter(|text| text.len() <= MAX_TEXT_BYTES);
        text.ok_or_else(|| unfit(name, format_args!("{MAX_TEXT_BYTES} ASCII characters at most")))
    });
    Ok(Given { name, value: value.transpose()? })
}

impl<'a> Given<'a, &str> {
    /// Maps the value to one of `words`, ignoring case.
    pub(super) fn one_of<T: Copy>(self, words: &[(&str, T)]) -> Result<Given<'a, T>> {
        let find = |text: &str| words.iter().find(|(word, _)| word.eq_ignore_ascii_case(text));
        self.read(
            |text| Some(find(text)?.1),
            || {
                format!(
                    "one of {}",
                    words.iter().map(|(word, _)| *word).collect::<Vec<_>>().join(", ")
                )
            },
        )
    }

    pub(super) fn number(self, range: RangeInclusive<u32>) -> Result<Given<'a, u32>> {
        self.read(
            |text| text.parse().ok().filter(|number| range.contains(number)),
            || format!("a whole number from {} to {}", range.start(), range.end()),
        )
    }

    pub(super) fn millis(self, range: RangeInclusive<u32>, default: u32) -> Result<Duration> {
        Ok(Duration::from_millis(self.number(range)?.or(default).into()))
    }

    fn read<T>(
        self,
        parse: impl Fn(&str) -> Option<T>,
        remedy: impl Fn() -> String,
    ) -> Result<Given<'a, T>> {
        let value = self.value.map(|text| parse(text).ok_or_else(|| unfit(self.name, remedy())));
        Ok(Given { name: self.name, value: value.transpose()? })
    }
}

impl<T> Given<'_, T> {
    pub(super) fn required(self) -> Result<T> {
        let name = self.name;
        let missing =
            || ErrorKind::BadInput.because(format!("the header {name} is missing; add it"));
        self.value.ok_or_else(missing)
    }

    pub(super) fn optional(self) -> Option<T> {
        self.value
    }

    pub(super) fn or(self, default: T) -> T {
        self.value.unwrap_or(default)
    }
}
