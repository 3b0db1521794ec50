//! The natural JSON forms of Avro's logical types. Nothing is rounded: a value that the type cannot
//! hold exactly is refused.

use apache_avro::types::Value as Avro;
use jiff::{
    SignedDuration,
    civil::{DateTime, Time, datetime},
    fmt::temporal::{DateTimePrinter, Pieces},
};
use serde_json::{Value as Json, json};
use uuid::Uuid;
use weir_crds::expr::schema::avro::{Kind, Logical, Type};

use super::{Style, decimal, from_json::plain, whole};

const EPOCH: DateTime = datetime(1970, 1, 1, 0, 0, 0, 0);
const NANOS_PER_DAY: i128 = 86_400 * 1_000_000_000;
pub(super) const DURATION_FIELDS: [&str; 3] = ["months", "days", "millis"];

/// The value of `json`, in its natural or its raw form. `None` unless `own` has a logical type.
pub(super) fn parse(own: &Type, json: &Json, style: Style) -> Option<Result<Avro, String>> {
    let (logical, kind) = (own.logical?, &own.kind);
    let (value, expected) = match logical {
        Logical::Decimal { precision, scale } => {
            return Some(decimal::parse(json, kind, (precision, scale), style));
        }
        Logical::BigDecimal => (decimal::parse_big(json), "a decimal such as \"12.34\""),
        Logical::Uuid => (uuid(json, kind), "a UUID of 36 characters, with its dashes"),
        Logical::Duration => (duration(json, kind), "an object with months, days and millis"),
        Logical::Date => (time(logical, json, kind), "a date such as \"2024-02-29\""),
        Logical::Time(_) => (time(logical, json, kind), "a time such as \"13:45:00\""),
        Logical::Timestamp(_) => {
            (time(logical, json, kind), "a time with an offset, such as \"2024-02-29T13:45:00Z\"")
        }
        Logical::LocalTimestamp(_) => {
            (time(logical, json, kind), "a time with no offset, such as \"2024-02-29T13:45:00\"")
        }
        _ => return None,
    };
    Some(value.ok_or_else(|| match digits(logical) {
        Some(digits) => {
            format!("expected {expected}, with at most {digits} digits after the second")
        }
        None => format!("expected {expected}"),
    }))
}

/// The JSON of `value`, or `None` if that is its raw form. One that has no natural form, such as a
/// date after the year 9999, stays raw.
pub(super) fn show(own: &Type, value: &Avro, style: Style) -> Option<Json> {
    match (own.logical?, value) {
        (Logical::Decimal { precision, scale }, Avro::Bytes(bytes) | Avro::Fixed(_, bytes)) => {
            decimal::show(bytes, &own.kind, (precision, scale), style).map(Json::from)
        }
        _ if !style.is_natural => None,
        (Logical::BigDecimal, Avro::Bytes(bytes)) => decimal::show_big(bytes).map(Json::from),
        (Logical::Uuid, Avro::Fixed(_, bytes)) => {
            Some(Uuid::from_slice(bytes).ok()?.to_string().into())
        }
        (Logical::Duration, Avro::Fixed(_, bytes)) => {
            let numbers = bytes.as_chunks().0.iter().map(|four| json!(u32::from_le_bytes(*four)));
            Some(DURATION_FIELDS.into_iter().zip(numbers).collect())
        }
        (logical, Avro::Int(count)) => show_time(logical, (*count).into()).map(Json::from),
        (logical, Avro::Long(count)) => show_time(logical, *count).map(Json::from),
        _ => None,
    }
}

fn uuid(json: &Json, kind: &Kind) -> Option<Avro> {
    let parsed =
        json.as_str().filter(|text| text.len() == 36).and_then(|it| Uuid::try_parse(it).ok());
    match (kind, parsed) {
        (Kind::Fixed(size), Some(uuid)) => Some(Avro::Fixed(*size, uuid.into_bytes().into())),
        (Kind::Fixed(_), None) | (_, Some(_)) => plain(json, kind),
        (_, None) => None,
    }
}

fn duration(json: &Json, kind: &Kind) -> Option<Avro> {
    let Some(given) = json.as_object().filter(|it| it.len() == DURATION_FIELDS.len()) else {
        return plain(json, kind);
    };
    let number = |name| Some(u32::try_from(whole(given.get(name)?)?).ok()?.to_le_bytes());
    let numbers = DURATION_FIELDS.into_iter().map(number).collect::<Option<Vec<_>>>()?;
    Some(Avro::Fixed(12, numbers.concat()))
}

fn digits(logical: Logical) -> Option<u8> {
    match logical {
        Logical::Time(n) | Logical::Timestamp(n) | Logical::LocalTimestamp(n) => Some(n),
        _ => None,
    }
}

/// The nanoseconds in what the raw number counts.
fn unit(logical: Logical) -> i128 {
    digits(logical).map_or(NANOS_PER_DAY, |digits| 10_i128.pow(9 - u32::from(digits.min(9))))
}

fn is_in_range(logical: Logical, count: i64) -> bool {
    !matches!(logical, Logical::Time(_))
        || (0..NANOS_PER_DAY).contains(&(i128::from(count) * unit(logical)))
}

fn time(logical: Logical, json: &Json, kind: &Kind) -> Option<Avro> {
    let count = match json.as_str() {
        Some(text) => {
            let nanos = nanos(logical, text).filter(|nanos| nanos % unit(logical) == 0)?;
            i64::try_from(nanos / unit(logical)).ok()?
        }
        None => whole(json).filter(|count| is_in_range(logical, *count))?,
    };
    plain(&count.into(), kind)
}

/// Since the epoch, or since midnight. The parser also takes ISO 8601's forms without separators, in
/// which a quoted number could pass for a date.
fn nanos(logical: Logical, text: &str) -> Option<i128> {
    if let Logical::Time(_) = logical {
        let is_plain = text.bytes().all(|byte| byte.is_ascii_digit() || b":.".contains(&byte));
        let time: Time = text.parse().ok().filter(|_| is_plain && text.contains(':'))?;
        return Some(time.duration_since(Time::midnight()).as_nanos());
    }
    let pieces = Pieces::parse(text).ok().filter(|_| text.matches('-').nth(1).is_some())?;
    let offset = match (logical, pieces.time(), pieces.to_numeric_offset()) {
        (Logical::Date, None, None) | (Logical::LocalTimestamp(_), Some(_), None) => 0,
        (Logical::Timestamp(_), Some(_), Some(offset)) => offset.seconds(),
        _ => return None,
    };
    // Not through jiff's own timestamps, which end before the common 9999-12-31.
    let local = pieces.date().to_datetime(pieces.time().unwrap_or(Time::midnight()));
    Some(local.duration_since(EPOCH).as_nanos() - i128::from(offset) * 1_000_000_000)
}

fn show_time(logical: Logical, count: i64) -> Option<String> {
    let nanos = Some(i128::from(count) * unit(logical)).filter(|_| is_in_range(logical, count))?;
    let seconds = i64::try_from(nanos / 1_000_000_000).ok()?;
    let since = SignedDuration::new(seconds, i32::try_from(nanos % 1_000_000_000).ok()?);
    let at = EPOCH.checked_add(since).ok()?;
    let printer = DateTimePrinter::new().precision(digits(logical));
    Some(match logical {
        Logical::Date => printer.date_to_string(&at.date()),
        Logical::Time(_) => printer.time_to_string(&at.time()),
        Logical::Timestamp(_) => printer.datetime_to_string(&at) + "Z",
        _ => printer.datetime_to_string(&at),
    })
}
