//! Fuzzes backend responses: any text must survive each output format.

use bytes::Bytes;
use serde_json::{Value, json};

use super::{Node, Object, xml, yaml};
use crate::runtime::fuzz::{run, run_text};

const TEXTS: [&str; 4] = ["a: b #c", "<a b='1'>&amp;]]></a>", "- null", "0x1F"];

fn object(json: &Value) -> Object {
    Node::parse(&json.to_string().into()).unwrap().into_object()
}

fn value(node: Node) -> Option<Value> {
    let mut json = Vec::new();
    node.write_json(true, &mut json);
    serde_json::from_slice(&json).ok()
}

#[test]
fn json_means_the_same_once_it_is_rewritten() {
    run(&[r#"{"a": [1.10, "<\u00e9\n>", {"b": null}], "": {}}"#], |bytes| {
        let Ok(node) = Node::parse(&Bytes::copy_from_slice(bytes)) else { return false };
        let written = value(node);
        assert!(serde_json::from_slice(bytes).ok().is_none_or(|sent| written == Some(sent)));
        true
    });
}

#[test]
fn any_text_is_read_back_from_yaml() {
    run_text(&TEXTS, |text| {
        let data = json!({"list": [text, {text: [text], "z": 1}], "map": {text: {text: text}}});
        let written = yaml::write(object(&data));
        assert!(
            !written.contains(['\u{85}', '\u{2028}', '\u{2029}']),
            "YAML 1.1 breaks lines there"
        );
        assert_eq!(serde_saphyr::from_str::<Value>(&written).unwrap(), data);
        true
    });
}

#[test]
fn any_text_is_read_back_from_xml() {
    run_text(&TEXTS, |text| {
        let name = format!("k{text}");
        let data = json!({"r": {"-a": text, "t": format!("({text})"), "n": {name: "v"}}});
        let cdata = format!("<c>{}</c>", crate::http::xml::cdata(&format!("({text})")));
        let read = xml::read((xml::write(object(&data)) + &cdata).as_bytes()).unwrap();
        let read = value(Node::Object(read)).unwrap();
        let is_banned = |c| matches!(c, '\0'..='\x08' | '\x0b' | '\x0c' | '\x0e'..='\x1f' | '\u{fffe}' | '\u{ffff}');
        let text = text.replace(is_banned, "\u{fffd}");
        assert_eq!(read["r"]["-a"], text);
        assert_eq!([&read["r"]["t"], &read["c"]], [&format!("({text})"); 2]);
        assert!(read["r"]["n"].as_object().unwrap().values().eq(["v"]));
        true
    });
}

#[test]
fn xml_that_is_read_can_be_written_and_read_again() {
    run(
        &[r#"<?xml version="1.0"?><o x:id="7"> <i>a &amp; b</i><i><![CDATA[<c>]]></i>t<e/></o>"#],
        |bytes| {
            let Ok(data) = xml::read(bytes) else { return false };
            let written = xml::write(data);
            // A root that is added may be one level too many.
            let again = xml::read(written.as_bytes());
            assert!(
                again.as_ref().err().is_none_or(|cause| cause.contains("levels deep")),
                "{again:?}"
            );
            true
        },
    );
}
