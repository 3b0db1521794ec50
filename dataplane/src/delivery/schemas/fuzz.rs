//! Fuzzing of the conversion between JSON and Avro.

use super::avro::Codec;
use crate::runtime::fuzz::run;

const SCHEMA: &str = r#"{"type": "record", "name": "Node", "fields": [
    {"name": "at", "type": "long", "default": 0},
    {"name": "raw", "type": ["null", "bytes"], "default": null},
    {"name": "tags", "type": {"type": "map", "values": "string"}, "default": {}},
    {"name": "below", "type": {"type": "array", "items": ["int", "Node"]}, "default": []}]}"#;

#[test]
fn what_is_written_as_avro_is_read_and_written_alike() {
    let codec = Codec::new(SCHEMA).unwrap();
    run(&[r#"{"at":5,"raw":"ÿ","tags":{"a":"b"},"below":[1,{"int":2},{"at":-7}]}"#], |text| {
        let json = crate::runtime::json::parse(text).ok();
        let Some(datum) = json.and_then(|json| codec.encode(&json).ok()) else { return false };
        let read = codec.decode(&datum).unwrap();
        assert_eq!(codec.decode(&codec.encode(&read).unwrap()), Ok(read));
        true
    });
}
