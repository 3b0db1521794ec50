use serde_json::{Value, json};
use weir_crds::expr::schema::{Compiled, Definition, Format, Import};

use super::{Codec, Style};

const RAW: Style = Style { is_natural: false, is_avro_json: false };
const NATURAL: Style = Style { is_natural: true, is_avro_json: false };
const AVRO_JSON: Style = Style { is_natural: false, is_avro_json: true };

fn compile(text: &str, imports: &[Import]) -> Result<Codec, String> {
    let Compiled::Avro(types, schema) = Definition::new(Format::Avro, text).compile(imports)?
    else {
        panic!("it is not Avro");
    };
    Ok(Codec::new(types, schema))
}

fn codec(schema: &Value) -> Codec {
    compile(&schema.to_string(), &[]).unwrap()
}

fn round_trip(codec: &Codec, json: &Value, style: Style) -> Result<Value, String> {
    codec.decode(&codec.encode(json, style)?, style)
}

fn record(name: &str, fields: &Value) -> Value {
    let fields = fields.as_object().unwrap().iter();
    let fields: Vec<_> = fields.map(|(name, kind)| json!({"name": name, "type": kind})).collect();
    json!({"type": "record", "name": name, "fields": fields})
}

fn logical(kind: &str, name: &str) -> Value {
    json!({"type": kind, "logicalType": name, "precision": 12, "scale": 2})
}

fn fixed(size: usize, name: &str) -> Value {
    json!({"type": "fixed", "name": "F", "size": size, "logicalType": name, "precision": 9, "scale": 2})
}

fn node() -> Codec {
    codec(&json!({"type": "record", "name": "Node", "namespace": "shop", "fields": [
        {"name": "at", "type": {"type": "long", "logicalType": "timestamp-millis"}, "default": 0},
        {"name": "share", "type": "float", "default": 0.1},
        {"name": "raw", "type": ["null", "bytes"], "default": null},
        {"name": "size", "type": {"type": "enum", "name": "Size", "symbols": ["S", "L"]}, "default": "S"},
        {"name": "below", "type": {"type": "array", "items": ["int", "Node"]}, "default": []},
    ]}))
}

#[test]
fn json_survives_the_round_trip_with_its_defaults_filled_in() {
    let sent = json!({"at": 5, "raw": "\u{0}ÿ", "below": [{"int": 1}, {"size": "L"}]});
    let leaf = json!({"at": 0, "share": 0.1, "raw": null, "size": "L", "below": []});
    let read = json!({"at": 5, "share": 0.1, "raw": "\u{0}ÿ", "size": "S", "below": [1, leaf]});
    assert_eq!(round_trip(&node(), &sent, RAW), Ok(read));
    assert_eq!(round_trip(&codec(&json!("double")), &json!("-Infinity"), RAW), Ok(json!("-inf")));
}

#[test]
fn a_fault_comes_with_its_path() {
    for (sent, fault) in [
        (json!([]), "at the top, expected shop.Node"),
        (json!({"below": [1, {"size": "M"}]}), "at /below/1/size, expected one of S, L"),
        (json!({"below": [3_000_000_000_u32]}), "at /below/0, expected int or shop.Node"),
        (json!({"extra": 1}), "at /extra, the schema has no such field"),
    ] {
        assert_eq!(node().encode(&sent, RAW).unwrap_err(), fault);
    }
}

#[test]
fn what_could_not_be_read_again_is_not_written() {
    let (codec, mut json, mut written) = (node(), json!({}), 0);
    for _ in 0..40 {
        if let Ok(datum) = codec.encode(&json, RAW) {
            codec.decode(&datum, RAW).unwrap();
            written += 1;
        }
        json = json!({"below": [json]});
    }
    assert_eq!(written, 8);
    let wide = json!({"below": vec![1; 400_000]});
    assert!(codec.encode(&wide, RAW).unwrap_err().contains("too many values"));
}

#[test]
fn a_length_in_a_record_sizes_no_allocation() {
    let huge = [0xfe, 0xff, 0xff, 0xff, 0x0f];
    for schema in
        [json!("bytes"), json!({"type": "array", "items": "null"}), fixed(1 << 50, "none")]
    {
        assert!(codec(&schema).decode(&huge, RAW).is_err(), "{schema}");
    }
}

#[test]
fn each_logical_type_has_a_natural_and_a_raw_form() {
    let id = "30313233-3435-3637-3839-616263646566";
    for (schema, natural, raw) in [
        (logical("bytes", "decimal"), json!("12.34"), json!("\u{4}Ò")),
        (logical("bytes", "decimal"), json!("-0.01"), json!("ÿ")),
        (logical("bytes", "decimal"), json!("0.00"), json!("\0")),
        (logical("bytes", "decimal"), json!("0.53"), json!("\u{0}5")),
        (fixed(4, "decimal"), json!("-1.28"), json!("ÿÿÿ\u{80}")),
        (logical("bytes", "big-decimal"), json!("1.50"), json!("\u{4}\0\u{96}\u{4}")),
        (logical("string", "uuid"), json!(id), json!(id)),
        (fixed(16, "uuid"), json!(id), json!("0123456789abcdef")),
        (logical("int", "date"), json!("1969-12-31"), json!(-1)),
        (logical("int", "time-millis"), json!("00:00:01.500"), json!(1500)),
        (logical("long", "time-micros"), json!("23:59:59.999999"), json!(86_399_999_999_i64)),
        (
            logical("long", "timestamp-millis"),
            json!("9999-12-31T23:59:59.999Z"),
            json!(253_402_300_799_999_i64),
        ),
        (logical("long", "timestamp-micros"), json!("1969-12-31T23:59:59.999999Z"), json!(-1)),
        (logical("long", "timestamp-nanos"), json!("1970-01-01T00:00:00.000000001Z"), json!(1)),
        (logical("long", "timestamp-millis"), json!(i64::MAX), json!(i64::MAX)),
        (
            logical("long", "local-timestamp-millis"),
            json!("1970-01-02T00:00:00.000"),
            json!(86_400_000),
        ),
        (
            fixed(12, "duration"),
            json!({"months": 1, "days": 2, "millis": 3}),
            json!("\u{1}\0\0\0\u{2}\0\0\0\u{3}\0\0\0"),
        ),
    ] {
        let codec = codec(&schema);
        for (sent, style) in
            [(&natural, RAW), (&natural, NATURAL), (&natural, AVRO_JSON), (&raw, RAW)]
        {
            let datum = codec.encode(sent, style).unwrap_or_else(|e| panic!("{sent}: {e}"));
            assert_eq!(codec.decode(&datum, NATURAL).as_ref(), Ok(&natural));
            assert_eq!(codec.decode(&datum, RAW).as_ref(), Ok(&raw));
        }
    }
    let times = codec(&logical("long", "timestamp-millis"));
    assert_eq!(round_trip(&times, &json!("1970-01-01T02:00:01+02:00"), RAW), Ok(json!(1000)));
}

#[test]
fn a_value_that_its_logical_type_cannot_hold_is_refused() {
    for (schema, values) in [
        (
            logical("bytes", "decimal"),
            json!([
                "1.234",
                "12345678901.0",
                "12,34",
                "$12",
                "",
                "1e999999999",
                "not a number",
                true
            ]),
        ),
        (
            json!({"type": "bytes", "logicalType": "decimal", "precision": 30, "scale": 20}),
            json!([0.123_456_789_012_345_68]),
        ),
        (fixed(1, "decimal"), json!(["1.28"])),
        (logical("string", "uuid"), json!(["", "30313233343536373839616263646566"])),
        (logical("int", "date"), json!(["2023-02-29", "20240229", "2024-02-29T10:00:00Z"])),
        (
            logical("int", "time-millis"),
            json!(["24:00:00", "1200", "12:00:00.0001", "12:00:00+01:00", -1, 86_400_000]),
        ),
        (
            logical("long", "timestamp-millis"),
            json!(["2024-02-29", "2024-02-29T10:00:00", "2024-02-29T10:00:00.0001Z"]),
        ),
        (logical("long", "timestamp-nanos"), json!(["9999-01-01T00:00:00Z"])),
        (logical("long", "local-timestamp-micros"), json!(["2024-02-29T10:00:00Z"])),
        (json!(["null", logical("int", "date")]), json!(["soon"])),
    ] {
        for value in values.as_array().unwrap() {
            let fault = codec(&schema).encode(value, RAW).expect_err(&value.to_string());
            assert!(fault.contains("expected a"), "{value}: {fault}");
        }
    }
}

#[test]
fn a_string_that_could_be_a_number_or_bytes_is_never_guessed() {
    let codec = codec(&logical("bytes", "decimal"));
    let read = |json, style| codec.decode(&codec.encode(&json, style)?, NATURAL);
    assert!(read(json!("5"), RAW).unwrap_err().contains("logicalTypes"));
    assert_eq!(read(json!("5"), AVRO_JSON), Ok(json!("0.53")));
    assert_eq!(read(json!("d"), RAW), Ok(json!("1.00")));
    assert!(read(json!("N/A"), NATURAL).is_err());
    for (five, style) in
        [(json!("5"), NATURAL), (json!(5), RAW), (json!("5.000"), RAW), (json!(0.5e1), RAW)]
    {
        assert_eq!(read(five, style), Ok(json!("5.00")));
    }
    // Whatever a consumer of raw forms is given, it can produce again.
    for cents in -400..15_000 {
        let number = json!(format!("{cents}.0e-2"));
        let raw = round_trip(&codec, &number, RAW).unwrap();
        assert_eq!(read(raw, RAW), read(number, RAW));
    }
}

#[test]
fn a_union_does_not_round_an_integer_that_a_member_holds() {
    let read = round_trip(&codec(&json!(["null", "float", "long"])), &json!(16_777_217), RAW);
    assert!(read.unwrap().to_string().contains("16777217"));
}

#[test]
fn members_of_a_union_that_look_alike_are_wrapped_and_others_are_not() {
    let id = json!({"id": "long"});
    let symbols = |name| json!({"type": "enum", "name": name, "symbols": ["A"]});
    let other = record("Other", &json!({"id": "string"}));
    let events = codec(&json!(["null", record("Made", &id), record("Paid", &id), other]));
    for style in [RAW, NATURAL] {
        for json in [
            json!({"Made": {"id": 1}}),
            json!({"Paid": {"id": 1}}),
            json!({"id": "a"}),
            json!(null),
        ] {
            assert_eq!(round_trip(&events, &json, style), Ok(json));
        }
        let enums = codec(&json!([symbols("X"), symbols("Y")]));
        assert_eq!(round_trip(&enums, &json!({"Y": "A"}), style), Ok(json!({"Y": "A"})));
    }
    assert_eq!(round_trip(&events, &json!({"id": 1}), RAW), Ok(json!({"Made": {"id": 1}})));

    let either = codec(&json!([logical("int", "date"), "string"]));
    let day = json!("1970-01-02");
    assert_eq!(round_trip(&either, &day, NATURAL), Ok(json!({"string": day})));
    assert_eq!(round_trip(&either, &json!(1), NATURAL), Ok(json!({"int": day})));
    assert_eq!(round_trip(&either, &json!(1), RAW), Ok(json!(1)));
}

#[test]
fn what_java_accepts_compiles() {
    let schema = r#"/* An order */ {"type": "error", "name": "1st", "namespace": "my-server.public", "doc": 1,
        "fields": [ // The "fields"
        {"name": "größe", "type": {"type": "enum", "name": "Größe", "symbols": ["x-l", "1//2"], "default": "?"}},
        {"name": "a b", "type": ["null", "string"], "default": "text", "aliases": ["a-b"]},
        {"name": "ratio", "type": "double", "default": "NaN"},
        {"name": "count", "type": "int", "default": "7"},
        {"name": "id", "type": {"type": "string", "logicalType": "uuid"}, "default": ""},
        {"name": "odd", "type": {"type": "string", "logicalType": "date"}, "default": "x"},
        {"name": "early", "type": "Bare", "default": {"more": 1}},
        {"name": "late", "type": {"type": "record", "name": "Bare", "fields": []}, "default": {}},
        {"name": "top", "type": {"type": "fixed", "name": "Top", "namespace": "", "size": 0}, "default": ""},
        {"name": "again", "type": "Top", "default": ""},
        {"name": "must", "type": "string", "default": null}]}"#;
    let codec = compile(schema, &[]).unwrap();
    let read = json!({
        "größe": "1//2", "a b": "text", "ratio": "NaN", "count": 7, "id": "", "odd": "x", "early": {},
        "late": {}, "top": "", "again": "", "must": "m",
    });
    assert_eq!(round_trip(&codec, &json!({"größe": "1//2", "must": "m"}), RAW), Ok(read));
    let fault = codec.encode(&json!({"größe": "x-l"}), RAW).unwrap_err();
    assert!(fault.starts_with("at /must, the field is missing, and its default"), "{fault}");
}

#[test]
fn references_may_loop_and_may_not_nest_without_end() {
    let link = |n: usize, to: usize| {
        let text =
            record(&format!("T{n}"), &json!({"next": ["null", format!("T{to}")]})).to_string();
        Import { name: format!("T{n}"), text }
    };
    let (codec, json) =
        (compile(r#""T0""#, &[link(0, 1), link(1, 0)]), json!({"next": {"next": null}}));
    assert_eq!(round_trip(&codec.unwrap(), &json, RAW), Ok(json));
    let fault = |imports: &[Import]| compile(r#""T0""#, imports).err().unwrap();
    assert!(fault(&[link(0, 1)]).contains("T1 is not defined"));
    assert!(
        fault(&(0..99).map(|n| link(n, (n + 1) % 99)).collect::<Vec<_>>()).contains("flatten it")
    );
}
