use prost_reflect::prost::{Message, encoding};
use serde_json::{Value, json};
use weir_crds::expr::schema::{Compiled, Definition, Format, Import};

use super::Codec;

const SHOP: &str = r#"syntax = "proto3"; package shop;
    import "google/protobuf/any.proto"; import "google/type/date.proto"; import "confluent/meta.proto";
    message Order {
      int32 item_count = 1 [(confluent.field_meta) = {doc: "unknown here"}];
      repeated Order parts = 2; google.protobuf.Any extra = 3; repeated int32 sizes = 4;
    }
    message Refund { message Other {} message Line { int64 cents = 1; google.type.Date day = 2; } }"#;

fn compile(text: &str, imports: &[Import]) -> Result<Compiled, String> {
    Definition::new(Format::Protobuf, text).compile(imports)
}

fn codec(text: &str) -> Codec {
    let Compiled::Protobuf(file) = compile(text, &[]).unwrap() else { panic!("not Protobuf") };
    Codec::new(file)
}

fn field(number: u32, content: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    encoding::bytes::encode(number, &content.to_vec(), &mut bytes);
    bytes
}

#[test]
fn a_message_starts_with_the_indexes_of_its_type() {
    let codec = codec(SHOP);
    assert_eq!(codec.encode(&json!({"item_count": 1}), None), Ok(vec![0, 8, 1]));
    let datum = codec.encode(&json!({"cents": 5}), Some("shop.Refund.Line")).unwrap();
    assert_eq!(datum, [4, 2, 2, 8, 5]);
    assert_eq!(codec.decode(&datum), Ok(("shop.Refund.Line".into(), br#"{"cents":"5"}"#.into())));
    let read: Value = serde_json::from_slice(&codec.decode(&[2, 0]).unwrap().1).unwrap();
    assert_eq!(read, json!({"itemCount": 0, "parts": [], "sizes": []}));
    assert!(codec.decode(&[2, 4]).unwrap_err().contains("no message"));
}

#[test]
fn a_fault_comes_with_its_path() {
    let fault = |json| codec(SHOP).encode(&json, None).unwrap_err();
    assert!(
        fault(json!({"parts": [{}, {"itemCount": "x"}]})).starts_with("at /parts/1/itemCount,")
    );
    assert!(fault(json!({"other": 1})).contains("other"));
    let old = codec("message M { required int32 id = 1; }");
    assert_eq!(old.encode(&json!({}), None).unwrap_err(), "the required field M.id is missing");
}

#[test]
fn a_deep_or_wide_message_is_refused_before_it_is_built() {
    let codec = codec(SHOP);
    let within_any =
        |inner: Vec<u8>| field(3, &[field(1, b"x/shop.Order"), field(2, &inner)].concat());
    let nested =
        |levels, wrap: &dyn Fn(Vec<u8>) -> Vec<u8>| (0..levels).fold(vec![], |it, _| wrap(it));
    let decode = |message: Vec<u8>| codec.decode(&[vec![0], message].concat());
    decode(nested(48, &|inner| field(2, &inner))).unwrap();
    decode(nested(24, &within_any)).unwrap();
    for message in [
        nested(49, &|inner| field(2, &inner)),
        nested(2000, &within_any),
        field(2, &[]).repeat(60_000),
        field(4, &vec![1; 300_000]),
        vec![0x7b; 10_000],
    ] {
        assert!(decode(message).unwrap_err().contains("split it"));
    }
}

#[test]
fn a_descriptor_in_base64_is_a_schema_too() {
    use base64::Engine;
    let descriptor = codec(SHOP).file.file_descriptor_proto().encode_to_vec();
    let codec = codec(&base64::engine::general_purpose::STANDARD.encode(descriptor));
    assert_eq!(codec.encode(&json!({"sizes": [1, 2]}), None), Ok(vec![0, 34, 2, 1, 2]));
}

#[test]
fn an_unusable_schema_says_why() {
    let import = |name: &str, to| Import { name: name.into(), text: format!("import '{to}';") };
    let fault = |text, imports: &[Import]| compile(text, imports).err().unwrap();
    assert!(fault("import 'a';", &[import("a", "b"), import("b", "a")]).contains("break the loop"));
    assert!(fault("import 'a';", &[]).contains("add a reference"));
    assert!(fault("message M {\n  optional int32 a = ;\n}", &[]).contains("in line 2"));
    // A descriptor with the syntax "editions", on which the library panics.
    assert!(fault("YghlZGl0aW9ucw==", &[]).contains("proto2 or proto3"));
}

#[test]
fn a_new_version_keeps_its_messages_and_their_fields_encodings() {
    let file = |body: &str| compile(&format!("syntax = 'proto3'; {body}"), &[]).unwrap();
    let reads = |body| file(body).check_reads(&file("message M { int32 a = 1; string b = 2; }"));
    assert_eq!(reads("message M { int64 renamed = 1; bool c = 3; }"), Ok(()));
    assert_eq!(reads("message M { string a = 1; }").unwrap_err(), "the field M.a has another type");
    assert_eq!(reads("message N {}").unwrap_err(), "it lacks the message M");
}
