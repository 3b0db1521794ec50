//! Fuzzing of schemas, and of the conversions between JSON and their records.

use base64::{Engine, engine::general_purpose::STANDARD};
use prost_reflect::prost::Message;
use weir_crds::expr::schema::{Compiled, Definition, Format, Import, Part};

use super::{
    avro::Style,
    writer::{Sent, Writer},
};
use crate::runtime::fuzz::{run, run_text};

const AVRO: &str = r#"{"type": "record", "name": "Node", "namespace": "a-b", "fields": [ // nodes
    {"name": "at", "type": {"type": "long", "logicalType": "timestamp-micros"}, "default": 0},
    {"name": "sum", "type": {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}, "default": "\u0000"},
    {"name": "big", "type": ["null", {"type": "bytes", "logicalType": "big-decimal"}], "default": null},
    {"name": "day", "type": [{"type": "int", "logicalType": "date"}, "string"], "default": 0},
    {"name": "raw", "type": ["null", "bytes"], "default": null},
    {"name": "tags", "type": {"type": "map", "values": "string"}, "default": {}},
    {"name": "below", "type": {"type": "array", "items": ["int", "Node"]}, "default": []}]}"#;
const AVRO_BODY: &str = r#"{"at":"2024-02-29T10:00:00.5+01:00","sum":"-12.34","big":"1.5e3",
    "day":{"int":"2024-02-29"},"raw":"ÿ","tags":{"a":"b"},"below":[1,{"int":2},{"at":-7}]}"#;

const PROTOBUF: &str = r#"syntax = "proto3"; import "google/protobuf/any.proto";
    message Node { sint64 at = 1; map<string, Node> tags = 2; repeated int32 sizes = 3 [packed = false];
      oneof which { bytes raw = 4; Size size = 5; } google.protobuf.Any extra = 6; enum Size { S = 0; } }"#;
const PROTOBUF_BODY: &str = r#"{"at":"-5","tags":{"a":{"raw":"AA=="}},"sizes":[1,2],"size":"S",
    "extra":{"@type":"x/Node","at":1}}"#;

fn compile(format: Format, text: &str, imports: &[Import]) -> Option<Writer> {
    let definition = Definition::new(format, text);
    let compiled = definition.compile(imports).ok()?;
    Writer::new(definition, compiled, 0).ok()
}

fn encode(writer: &Writer, bytes: &[u8], style: Style) -> Result<Vec<u8>, String> {
    writer.encode(Sent { part: Part::Value, bytes, record: None, style })
}

fn decode(writer: &Writer, datum: &[u8], style: Style) -> Result<serde_json::Value, String> {
    Ok(serde_json::from_slice(&writer.decode(Part::Value, datum, style)?.bytes).unwrap())
}

fn fuzz_records(format: Format, schema: &str, body: &str, style: Style) {
    let writer = compile(format, schema, &[]).unwrap();
    run(&[body], |text| {
        let Ok(datum) = encode(&writer, text, style) else { return false };
        let read = decode(&writer, &datum, style).unwrap();
        let again = encode(&writer, read.to_string().as_bytes(), style).unwrap();
        assert_eq!(decode(&writer, &again, style), Ok(read));
        true
    });
    let datum = encode(&writer, body.as_bytes(), style).unwrap();
    run(&[datum], |datum| writer.decode(Part::Value, datum, style).is_ok());
}

/// Whether `text` compiles. If so, using it must not panic.
fn try_schema(format: Format, text: &str, imports: &[Import], body: &str) -> bool {
    let Some(writer) = compile(format, text, imports) else { return false };
    writer.json_schema(None);
    if let Ok(datum) = encode(&writer, body.as_bytes(), Style::default()) {
        drop(writer.decode(Part::Value, &datum, Style::default()));
    }
    true
}

#[test]
fn what_is_written_as_avro_is_read_and_written_alike() {
    for is_natural in [false, true] {
        fuzz_records(Format::Avro, AVRO, AVRO_BODY, Style { is_natural, is_avro_json: false });
    }
}

#[test]
fn what_is_written_as_protobuf_is_read_and_written_alike() {
    fuzz_records(Format::Protobuf, PROTOBUF, PROTOBUF_BODY, Style::default());
}

#[test]
fn any_avro_schema_compiles_or_is_refused() {
    run_text(&[AVRO], |text| try_schema(Format::Avro, text, &[], AVRO_BODY));
}

#[test]
fn any_protobuf_schema_compiles_or_is_refused() {
    let accepts = |text: &str| try_schema(Format::Protobuf, text, &[], PROTOBUF_BODY);
    run_text(&[PROTOBUF], accepts);
    let Ok(Compiled::Protobuf(file)) = Definition::new(Format::Protobuf, PROTOBUF).compile(&[])
    else {
        panic!("the seed does not compile");
    };
    run(&[file.file_descriptor_proto().encode_to_vec()], |bytes| accepts(&STANDARD.encode(bytes)));
}

#[test]
fn any_referenced_json_schema_compiles_or_is_refused() {
    let seed =
        r##"{"$id":"x/n.json","items":{"$ref":"#/$defs/n"},"$defs":{"n":{"$ref":"n.json#"}}}"##;
    run_text(&[seed], |text| {
        let imports = [Import { name: "n.json".into(), text: text.into() }];
        try_schema(Format::Json, r#"{"items": {"$ref": "n.json"}}"#, &imports, "[[[]]]")
    });
}
