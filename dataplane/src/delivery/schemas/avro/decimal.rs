//! Avro's decimals. Their natural form is text such as `"12.34"`. Their raw form is a string too, of
//! the bytes of the unscaled number, so each string must be read as one or the other.

use apache_avro::types::Value as Avro;
use num_bigint::{BigInt, Sign};
use serde_json::Value as Json;
use weir_crds::expr::schema::avro::Kind;

use super::{Style, bytes_of, text_of};
use crate::delivery::schemas::frame::{put_zigzag, take_zigzag};

/// Converting between digits and bytes takes quadratic time.
const MAX_DIGITS: usize = 1000;
const MAX_BYTES: usize = 416;
/// A JSON number with more digits may have been rounded when it was parsed.
const MAX_FLOAT_DIGITS: usize = 15;

/// The precision and the scale.
type Size = (u32, u32);

/// A number as it was written.
struct Number {
    is_negative: bool,
    /// With no leading zeros.
    digits: String,
    scale: i64,
}

impl Number {
    fn parse(text: &str) -> Option<Self> {
        let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
        let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let digits = [whole, fraction].concat();
        let scale = i64::try_from(fraction.len()).ok()? - i64::from(exponent.parse::<i32>().ok()?);
        (!digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit())).then(|| Self {
            is_negative: text.starts_with('-'),
            digits: digits.trim_start_matches('0').to_owned(),
            scale,
        })
    }

    fn of(json: &Json) -> Option<Self> {
        let Json::Number(number) = json else { return Self::parse(json.as_str()?) };
        Self::parse(&number.to_string()).filter(|parsed| {
            !number.is_f64() || parsed.digits.trim_end_matches('0').len() <= MAX_FLOAT_DIGITS
        })
    }

    /// The unscaled number at `scale`, if that is exact and has at most `precision` digits.
    fn unscaled(&self, precision: usize, scale: i64) -> Option<BigInt> {
        let digits = self.digits.trim_end_matches('0');
        if digits.is_empty() {
            return Some(BigInt::ZERO);
        }
        let trailing = i64::try_from(self.digits.len() - digits.len()).ok()?;
        let zeros = usize::try_from(scale - self.scale + trailing).ok()?;
        let sign = if self.is_negative { "-" } else { "" };
        (digits.len() + zeros <= precision.min(MAX_DIGITS))
            .then(|| format!("{sign}{digits}{}", "0".repeat(zeros)).parse().ok())?
    }
}

pub(super) fn parse(json: &Json, kind: &Kind, size: Size, style: Style) -> Result<Avro, String> {
    let (precision, scale) = size;
    let text = json.as_str().unwrap_or_default();
    let raw = bytes_of(text).filter(|bytes| fits(bytes, kind, precision));
    let natural = |number: Number| {
        let unscaled = number.unscaled(precision as usize, scale.into())?;
        let bytes = unscaled.to_signed_bytes_be();
        let Kind::Fixed(size) = *kind else { return Some(bytes) };
        let padding = size.checked_sub(bytes.len()).filter(|padding| *padding <= MAX_BYTES)?;
        Some([vec![if unscaled.sign() == Sign::Minus { 0xff } else { 0 }; padding], bytes].concat())
    };
    let bytes = match (Number::of(json), raw) {
        // "5" is also how released clients write the byte 53.
        (Some(_), Some(raw)) if !style.is_natural && !has_point(text) => {
            if !style.is_avro_json {
                return Err("this string could be a number or a decimal's bytes; write it with a \
                            point, as in \"5.0\", or set the Topic's schema.logicalTypes to Natural"
                    .to_owned());
            }
            Some(raw)
        }
        (Some(number), _) => natural(number),
        (None, raw) => raw.filter(|_| !is_mistyped_number(text, style)),
    };
    let bytes = bytes.ok_or_else(|| {
        format!(
            "expected a decimal in a string, such as \"12.34\", with at most {} digits before the \
             point and {scale} after it",
            precision - scale
        )
    })?;
    Ok(if let Kind::Fixed(size) = *kind { Avro::Fixed(size, bytes) } else { Avro::Bytes(bytes) })
}

fn has_point(text: &str) -> bool {
    text.as_bytes().windows(3).any(|it| matches!(it, [b'0'..=b'9', b'.', b'0'..=b'9']))
}

/// Whether `text` is more likely to be something like "12,34" than a decimal's bytes.
fn is_mistyped_number(text: &str, style: Style) -> bool {
    if style.is_natural {
        return !text.chars().any(char::is_control);
    }
    let is_numeric = |c: char| c.is_ascii_digit() || " ,.+-_'$£¥".contains(c);
    text.matches(|c: char| c.is_ascii_digit()).nth(1).is_some() && text.chars().all(is_numeric)
}

fn fits(bytes: &[u8], kind: &Kind, precision: u32) -> bool {
    let has_size = !matches!(kind, Kind::Fixed(size) if *size != bytes.len());
    let digits = |number: BigInt| number.magnitude().to_string().len();
    has_size && number_in(bytes).is_some_and(|number| digits(number) <= precision as usize)
}

fn number_in(bytes: &[u8]) -> Option<BigInt> {
    (1..=MAX_BYTES).contains(&bytes.len()).then(|| BigInt::from_signed_bytes_be(bytes))
}

/// The string for `bytes`, or `None` for their raw form.
pub(super) fn show(bytes: &[u8], kind: &Kind, size: Size, style: Style) -> Option<String> {
    if style.is_natural {
        return with_point(&number_in(bytes)?, size.1.into());
    }
    // Raw bytes that spell a number get a byte of their sign before them. That is the same decimal,
    // and a producer can send it on as it is.
    let text = text_of(bytes);
    let is_mistakable = Number::parse(&text).is_some() || is_mistyped_number(&text, style);
    let sign = if *bytes.first()? < 0x80 { '\0' } else { '\u{ff}' };
    (is_mistakable && *kind == Kind::Bytes && !style.is_avro_json && fits(bytes, kind, size.0))
        .then(|| format!("{sign}{text}"))
}

fn with_point(unscaled: &BigInt, scale: i64) -> Option<String> {
    let places = usize::try_from(scale.abs()).ok().filter(|places| *places <= MAX_DIGITS)?;
    if scale <= 0 {
        return Some(if scale == 0 {
            unscaled.to_string()
        } else {
            format!("{unscaled}e{places}")
        });
    }
    let digits = format!("{:0>1$}", unscaled.magnitude().to_string(), places + 1);
    let (whole, fraction) = digits.split_at(digits.len() - places);
    Some(format!("{}{whole}.{fraction}", if unscaled.sign() == Sign::Minus { "-" } else { "" }))
}

/// A `big-decimal` holds its unscaled number as Avro's bytes, and then its scale.
pub(super) fn parse_big(json: &Json) -> Option<Avro> {
    let Some(number) = Number::of(json) else {
        return bytes_of(json.as_str()?).filter(|raw| show_big(raw).is_some()).map(Avro::Bytes);
    };
    let unscaled = number.unscaled(MAX_DIGITS, number.scale)?.to_signed_bytes_be();
    let mut bytes = Vec::new();
    put_zigzag(unscaled.len().try_into().ok()?, &mut bytes);
    bytes.extend(unscaled);
    put_zigzag(number.scale, &mut bytes);
    show_big(&bytes).map(|_| Avro::Bytes(bytes))
}

pub(super) fn show_big(mut bytes: &[u8]) -> Option<String> {
    let length = usize::try_from(take_zigzag(&mut bytes)?).ok()?;
    let (unscaled, mut rest) = bytes.split_at_checked(length)?;
    let scale = i32::try_from(take_zigzag(&mut rest)?).ok().filter(|_| rest.is_empty())?;
    with_point(&number_in(unscaled)?, scale.into())
}
