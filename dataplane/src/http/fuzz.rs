//! Fuzzing of what all dialects share: templates, paths, durations, sizes, JSON and headers.

use base64::{Engine, engine::general_purpose::STANDARD};
use bytes::Bytes;
use serde_json::{Value, json};
use weir_crds::{
    HumanDuration, Size,
    expr::{
        from_json,
        template::{Part, RoutePath, Template},
    },
};

use super::envelope;
use crate::runtime::{
    fuzz::{run, run_text},
    json,
    message::{Header, Message},
};

#[test]
fn a_template_is_evaluated_or_refused_and_text_with_doubled_braces_stays_text() {
    let seeds = [
        "{{a}}-{region}/{JWT.sub}",
        r"{#{'}': 'it\'s'}['}']}{#message.json.n + 1}",
        "{##jsonPath(#message.content, '$.a[0]')}{#request.headers['X-A'][0].toLowerCase()}",
        "{#message.json.a.exists(x, x / 2 % 3 == -1) ? string(2.5) : 'a'.matches('^a+$')}",
    ];
    let data = json!({"json": {"n": 1, "a": [2]}, "headers": {"x-a": "B"}});
    run_text(&seeds, |text| {
        let doubled = Template::parse(&format!("!{}", text.replace('{', "{{").replace('}', "}}")));
        assert_eq!(doubled.unwrap().parts(), [Part::Literal(format!("!{text}"))]);
        let Ok(template) = Template::parse(text) else { return false };
        for part in template.parts() {
            if let Part::Expression(expression) = part {
                let _ = expression
                    .evaluate(["message", "request"].map(|n| (n, from_json(data.clone()))));
            }
        }
        true
    });
}

#[test]
fn a_routes_shape_is_a_path_with_one_mark_for_each_placeholder() {
    run_text(&["/users/{id}/report.{format}", "/files/{*rest}", "/a%20b/*"], |text| {
        let Ok(path) = RoutePath::parse(text) else { return false };
        assert_eq!(path.shape.matches('{').count(), path.placeholders.len());
        let filled = path.shape.replace("{}", "x").replace("{*}", "x");
        assert_eq!(filled.parse::<http::uri::PathAndQuery>().unwrap().path(), filled);
        true
    });
}

#[test]
fn durations_and_sizes_are_read_as_they_print() {
    run_text(&["1h30m", "7d", "500ms"], |text| {
        let Ok(span) = text.parse::<HumanDuration>() else { return false };
        assert_eq!(
            span.to_string().parse::<HumanDuration>().unwrap().get().as_millis(),
            span.get().as_millis()
        );
        true
    });
    run_text(&["8Mi", "10 kB", "65536"], |text| {
        text.parse::<Size>().inspect(|size| assert_eq!(size.to_string().parse(), Ok(*size))).is_ok()
    });
}

#[test]
fn json_is_measured_as_it_is_parsed() {
    fn measure(value: &Value) -> (usize, usize) {
        let inner: Vec<_> = match value {
            Value::Array(items) => items.iter().map(measure).collect(),
            Value::Object(fields) => fields.values().map(measure).collect(),
            _ => return (0, 0),
        };
        let (depths, values): (Vec<_>, Vec<_>) = inner.iter().copied().unzip();
        (
            1 + depths.into_iter().max().unwrap_or(0),
            inner.len().max(1) + values.iter().sum::<usize>(),
        )
    }
    run(&[r#"{"a[":[1,{"b":"\"],\\"},[]],"c":{}}"#], |text| {
        let Ok(value) = json::parse::<Value>(text) else { return false };
        let (text, (depth, values)) = (value.to_string().into_bytes(), measure(&value));
        assert!(json::is_within(&text, depth, values));
        assert!(depth == 0 || !json::is_within(&text, depth - 1, values));
        assert!(values == 0 || !json::is_within(&text, depth, values - 1));
        true
    });
}

#[test]
fn a_pushed_header_arrives_whole_and_under_a_name_of_weirs() {
    run(&["trace=a, b", "ce-type=é %", "Content-Type=text/plain", "host=\r\nX: 1"], |bytes| {
        let Some(at) = bytes.iter().position(|byte| *byte == b'=').filter(|at| *at > 0) else {
            return false;
        };
        let Ok(name) = str::from_utf8(&bytes[..at]) else { return false };
        let value = Bytes::copy_from_slice(&bytes[at + 1..]);
        let headers = vec![Header::new(name.to_owned(), value.clone())];
        let sealed = envelope::to_headers(&Message {
            headers,
            body: Some(Bytes::new()),
            ..Message::default()
        });
        assert_eq!(sealed.len(), 1);
        if let Some(pair) = sealed.get("weir-encoded-header") {
            assert_eq!(*pair, format!("{}:{}", STANDARD.encode(name), STANDARD.encode(value)));
        } else {
            assert_eq!(
                envelope::to_message(&sealed, Bytes::new()).unwrap().header(name),
                Some(&value)
            );
        }
        true
    });
}
