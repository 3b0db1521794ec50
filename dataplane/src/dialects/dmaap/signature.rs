//! Requests that are signed with an API key. A signature covers a date, and nothing of the request.

use std::time::Duration;

use base64::{Engine, engine::general_purpose::STANDARD};
use http::HeaderMap;
use jiff::{Timestamp, civil::DateTime, tz::Offset};

use crate::{
    http::dialect::Credential,
    runtime::error::{ErrorKind, Result},
};

/// The largest offset of a time zone from UTC. Names such as `CST` are ambiguous.
const UNKNOWN_ZONE: Duration = Duration::from_hours(14);

/// RFC 822, RFC 1123, RFC 850, and both asctime and `date`, each without its weekday and its zone.
const LAYOUTS: [&str; 4] =
    ["%d %b %y %H:%M:%S", "%d %b %Y %H:%M:%S", "%d-%b-%y %H:%M:%S", "%b %d %H:%M:%S %Y"];

/// Removes and returns the signature in `headers`. Its date must be within `leeway` of now.
pub(super) fn take(headers: &mut HeaderMap, leeway: Duration) -> Result<Option<Credential>> {
    let mut first = |names: &[&str]| {
        let values: Vec<_> = names.iter().filter_map(|name| headers.remove(*name)).collect();
        Some(String::from_utf8_lossy(values.first()?.as_bytes()).into_owned())
    };
    let Some(auth) = first(&["x-cambriaauth", "x-auth"]) else { return Ok(None) };
    let refuse = |cause: &'static str| ErrorKind::Unauthenticated.because(cause);
    let parts = auth.split_once(':').and_then(|(id, tag)| Some((id, STANDARD.decode(tag).ok()?)));
    let (key_id, tag) = parts.ok_or_else(|| refuse("write X-CambriaAuth as KEY:SIGNATURE"))?;
    let date = first(&["x-cambriadate", "x-date", "date"]).unwrap_or_default();
    let (time, uncertainty) = read_date(&date)
        .ok_or_else(|| refuse("send the signed date as X-CambriaDate, in ISO 8601"))?;
    if time.duration_since(Timestamp::now()).unsigned_abs() > leeway.saturating_add(uncertainty) {
        return Err(refuse("the signed date is too far from now; see dmaap.signatureLeeway"));
    }
    let text = first(&["x-nonce"]).map_or_else(|| date.clone(), |nonce| format!("{date}:{nonce}"));
    Ok(Some(Credential::Signature { key_id: key_id.to_owned(), text, tag }))
}

/// Parses `date`, and returns the time and its uncertainty.
fn read_date(date: &str) -> Option<(Timestamp, Duration)> {
    if let Ok(time) = date.parse() {
        return Some((time, Duration::ZERO));
    }
    let mut words: Vec<_> = date.split_whitespace().skip(1).collect();
    let is_zone =
        |word: &&str| word.starts_with(|c: char| c.is_ascii_alphabetic() || "+-".contains(c));
    let at = words.iter().skip(2).position(is_zone);
    let zone = at.map_or("GMT", |at| words.remove(at + 2));
    let local =
        LAYOUTS.iter().find_map(|layout| DateTime::strptime(layout, words.join(" ")).ok())?;
    let offset = zone.trim_start_matches("GMT");
    if let Ok(time) = format!("{local}{offset}").parse() {
        return Some((time, Duration::ZERO));
    }
    let uncertainty =
        if matches!(zone, "GMT" | "UTC" | "UT") { Duration::ZERO } else { UNKNOWN_ZONE };
    Some((Offset::UTC.to_timestamp(local).ok()?, uncertainty))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_date_is_read() {
        let time: Timestamp = "2031-03-09T08:15:00Z".parse().unwrap();
        for date in [
            "2031-03-09T08:15:00+00:00",
            "2031-03-09T09:15:00+0100",
            "Sun, 09 Mar 2031 08:15:00 GMT",
            "Sun, 9 Mar 2031 03:15:00 -0500",
            "Sun, 09 Mar 31 09:15:00 GMT+01:00",
            "Sunday, 09-Mar-31 08:15:00 GMT",
            "Sun Mar  9 08:15:00 2031",
            "Sun Mar  9 08:15:00 UTC 2031",
        ] {
            assert_eq!(read_date(date), Some((time, Duration::ZERO)), "{date}");
        }
        assert_eq!(read_date("Sun, 09 Mar 2031 08:15:00 CET"), Some((time, UNKNOWN_ZONE)));
        for date in ["", "today", "2031-03-09T08:15:00", "Sun, 99 Mar 2031 08:15:00 GMT"] {
            assert_eq!(read_date(date), None, "{date}");
        }
    }
}
