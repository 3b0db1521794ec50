//! Byte sizes in a human-readable form.

use std::{fmt, str::FromStr};

/// A number of bytes such as `65536`, `512Ki`, `8MiB` or `10M`. As in Kubernetes, a unit with an
/// `i` counts in 1,024s, and one without in 1,000s.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub usize);

const UNITS: [(&str, usize); 7] = [
    ("Gi", 1 << 30),
    ("G", 1_000_000_000),
    ("Mi", 1 << 20),
    ("M", 1_000_000),
    ("Ki", 1 << 10),
    ("k", 1000),
    ("", 1),
];

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let read = || {
            let text = text.trim();
            let unit = text.trim_start_matches(|c: char| c.is_ascii_digit());
            let number: usize = text.strip_suffix(unit)?.parse().ok()?;
            let unit = unit.strip_suffix(['B', 'b']).unwrap_or(unit).trim_start();
            number.checked_mul(UNITS.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit))?.1)
        };
        read().map(Self).ok_or_else(|| {
            format!("{text:?} is not a size; write a whole number and a unit, such as 512Ki or 8Mi")
        })
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let fits = |(_, bytes): &(_, usize)| self.0 >= *bytes && self.0.is_multiple_of(*bytes);
        let (unit, bytes) = UNITS.into_iter().find(fits).unwrap_or(("", 1));
        write!(f, "{} {unit}B", self.0 / bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_spelling_is_read() {
        for (text, bytes) in [("8Mi", 8 << 20), ("8 mib", 8 << 20), ("2KB", 2000), ("70\n", 70)] {
            assert_eq!(text.parse(), Ok(Size(bytes)), "{text}");
        }
        for text in ["", "Mi", "1.5Mi", "-1", "8 apples", "99999999999999Gi"] {
            assert!(text.parse::<Size>().is_err(), "{text}");
        }
    }
}
