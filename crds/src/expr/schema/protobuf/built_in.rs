//! The files that Confluent's registry has built in. Schemas import them with no reference.

/// The text of the file at `path`. Those of `google/protobuf` come with the library.
pub(super) fn file(path: &str) -> Option<String> {
    let name = path.strip_suffix(".proto")?;
    let (package, body) = match name {
        // It defines only options, which are dropped.
        "confluent/meta" => ("confluent", String::new()),
        "confluent/type/decimal" => {
            ("confluent.type", message("Decimal", "bytes value, uint32 precision, int32 scale"))
        }
        _ => ("google.type", google_type(name.strip_prefix("google/type/")?)?),
    };
    Some(format!("syntax = 'proto3'; package {package}; {body}"))
}

fn google_type(name: &str) -> Option<String> {
    let import = |name: &str| format!("import 'google/protobuf/{name}.proto';");
    Some(match name {
        "calendar_period" => symbols(
            "CalendarPeriod",
            "CALENDAR_PERIOD_UNSPECIFIED DAY WEEK FORTNIGHT MONTH QUARTER HALF YEAR",
        ),
        "color" => {
            let fields = "float red, float green, float blue, google.protobuf.FloatValue alpha";
            import("wrappers") + &message("Color", fields)
        }
        "date" => message("Date", "int32 year, int32 month, int32 day"),
        "datetime" => {
            let fields = "int32 year, int32 month, int32 day, int32 hours, int32 minutes, \
                          int32 seconds, int32 nanos";
            let zone = "oneof time_offset { google.protobuf.Duration utc_offset = 8; \
                        TimeZone time_zone = 9; } }";
            import("duration")
                + &message("DateTime", fields).replace('}', zone)
                + &message("TimeZone", "string id, string version")
        }
        "dayofweek" => symbols(
            "DayOfWeek",
            "DAY_OF_WEEK_UNSPECIFIED MONDAY TUESDAY WEDNESDAY THURSDAY FRIDAY SATURDAY SUNDAY",
        ),
        "decimal" => message("Decimal", "string value"),
        "expr" => {
            message("Expr", "string expression, string title, string description, string location")
        }
        "fraction" => message("Fraction", "int64 numerator, int64 denominator"),
        "interval" => {
            let fields = "google.protobuf.Timestamp start_time, google.protobuf.Timestamp end_time";
            import("timestamp") + &message("Interval", fields)
        }
        "latlng" => message("LatLng", "double latitude, double longitude"),
        "money" => message("Money", "string currency_code, int64 units, int32 nanos"),
        "month" => symbols(
            "Month",
            "MONTH_UNSPECIFIED JANUARY FEBRUARY MARCH APRIL MAY JUNE JULY AUGUST SEPTEMBER OCTOBER \
             NOVEMBER DECEMBER",
        ),
        "postal_address" => message(
            "PostalAddress",
            "int32 revision, string region_code, string language_code, string postal_code, \
             string sorting_code, string administrative_area, string locality, string sublocality, \
             repeated string address_lines, repeated string recipients, string organization",
        ),
        "quaternion" => message("Quaternion", "double x, double y, double z, double w"),
        "timeofday" => {
            message("TimeOfDay", "int32 hours, int32 minutes, int32 seconds, int32 nanos")
        }
        _ => return None,
    })
}

/// A message whose `fields` are numbered from 1.
fn message(name: &str, fields: &str) -> String {
    format!("message {name} {{ {} }}", numbered(fields.split(','), 1))
}

fn symbols(name: &str, symbols: &str) -> String {
    format!("enum {name} {{ {} }}", numbered(symbols.split(' '), 0))
}

fn numbered<'a>(items: impl Iterator<Item = &'a str>, first: u32) -> String {
    items.zip(first..).map(|(item, n)| format!("{item} = {n};")).collect::<Vec<_>>().concat()
}

#[test]
fn every_file_compiles() {
    let names = "calendar_period color date datetime dayofweek decimal expr fraction interval latlng \
                 money month postal_address quaternion timeofday";
    let paths = names.split(' ').map(|name| format!("google/type/{name}"));
    for path in paths.chain(["confluent/meta".to_owned(), "confluent/type/decimal".to_owned()]) {
        super::compile(&format!("syntax = 'proto3'; import '{path}.proto';"), &[]).unwrap();
    }
}
