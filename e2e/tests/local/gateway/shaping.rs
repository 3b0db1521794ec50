//! Encodings, and all that changes an answer's data.

use serde_json::{Value, json};
use weir_e2e::backend::Backend;

use super::{get, route, serve, with};

/// A backend's answer, its settings, the route's, and the body that the caller must get.
type Case<'a> = (&'a str, Value, Value, &'a str);

/// Both dialects give the same result, if the response is compact and sorted already.
async fn assert_all(cases: &[Case<'_>]) {
    let backend = Backend::start().await;
    let routes = cases.iter().enumerate().map(|(n, (answer, shaping, more, _))| {
        route(&format!("/{n}"), &[with(backend.giving(answer), shaping)], more)
    });
    let routes: Vec<_> = routes.collect();
    for dialect in ["Weir", "KrakenD"] {
        let dev = serve(dialect, &routes).await;
        for (n, (answer, shaping, more, expected)) in cases.iter().enumerate() {
            let response = dev.api.get(&format!("/{n}")).await;
            assert_eq!(
                (response.status, &*response.text),
                (200, *expected),
                "{answer} {shaping} {more}"
            );
        }
    }
}

fn shaped<'a>(answer: &'a str, shaping: Value, expected: &'a str) -> Case<'a> {
    (answer, shaping, json!({}), expected)
}

#[tokio::test]
async fn target_allow_deny_mapping_and_group_apply_in_that_order() {
    let data = r#"{"a":{"b":{"c":1,"d":2},"e":3},"l":[{"c":4}]}"#;
    assert_all(&[
        shaped(data, json!({"target": "a.b"}), r#"{"c":1,"d":2}"#),
        shaped(data, json!({"target": "l"}), "{}"),
        shaped(data, json!({"target": "none", "group": "g"}), r#"{"g":{}}"#),
        shaped(data, json!({"allow": ["a.b.c", "l.c"]}), r#"{"a":{"b":{"c":1}}}"#),
        shaped(data, json!({"allow": ["a.b.none", "l"]}), r#"{"l":[{"c":4}]}"#),
        shaped(data, json!({"deny": ["a.b", "l.c", "l.0"]}), r#"{"a":{"e":3},"l":[{"c":4}]}"#),
        shaped(
            r#"{"a":1,"b":2}"#,
            json!({"mapping": {"a": "b", "b": "a", "c": "d"}}),
            r#"{"a":2,"b":1}"#,
        ),
        shaped(
            data,
            json!({"target": "a", "allow": ["e"], "mapping": {"e": "f"}, "group": "g"}),
            r#"{"g":{"f":3}}"#,
        ),
        shaped(
            r#"{"a":{"\u0073ecret":1,"\ud800":2}}"#,
            json!({"deny": ["a.secret", "a.\u{fffd}\u{fffd}\u{fffd}"]}),
            r#"{"a":{}}"#,
        ),
    ])
    .await;
}

#[tokio::test]
async fn flatmap_reaches_into_lists() {
    let data = r#"{"a":[{"n":1,"x":{"y":2}},{"n":3}],"b":[4]}"#;
    let step = |op: &str, paths: &[&str]| json!({"flatmap": [{"op": op, "paths": paths}]});
    assert_all(&[
        shaped(data, step("Delete", &["a.*.x", "b"]), r#"{"a":[{"n":1},{"n":3}]}"#),
        shaped(data, step("Delete", &["a.0", "b.*"]), r#"{"a":[{"n":3}],"b":[]}"#),
        shaped(
            data,
            step("Move", &["a.*.n", "z.*.m"]),
            r#"{"a":[{"m":1,"x":{"y":2}},{"m":3}],"b":[4]}"#,
        ),
        shaped(
            data,
            step("Move", &["a.*.x.y", "a.*.y"]),
            r#"{"a":[{"n":1,"x":{},"y":2},{"n":3}],"b":[4]}"#,
        ),
        shaped(
            data,
            step("Move", &["a.1.n", "n"]),
            r#"{"a":[{"n":1,"x":{"y":2}},{}],"b":[4],"n":3}"#,
        ),
        shaped(r#"{"b":[4]}"#, step("Move", &["b", "c.d"]), r#"{"c":{"d":[4]}}"#),
        shaped(r#"{"a":[1],"b":[2]}"#, step("Append", &["a", "b"]), r#"{"b":[2,1]}"#),
        shaped(r#"{"a":[1],"b":2}"#, step("Append", &["a", "b"]), r#"{"a":[1],"b":2}"#),
        (r#"{"a":1}"#, json!({"group": "g"}), step("Move", &["g.a", "a"]), r#"{"a":1,"g":{}}"#),
    ])
    .await;
}

#[tokio::test]
async fn every_encoding_is_read_and_written_with_all_digits() {
    let numbers = r#"{"n":[1.10,12345678901234567890123,1e400,-0]}"#;
    let nested = r#"{"a":[{"b":"no","c":null},[],"x: y"],"d":{"e":1.10}}"#;
    let xml = "<?xml version=\"1.0\"?><o id=\"7\">\n <i>a &amp; b</i><i><![CDATA[<c>]]></i><t u=\"kg\">2</t><e/></o>";
    let (read, written) =
        (|name: &str| json!({"encoding": name}), |name: &str| json!({"outputEncoding": name}));
    let collection = json!({"isCollection": true});
    assert_all(&[
        shaped(numbers, read("json"), numbers),
        shaped("[1.0]", collection.clone(), r#"{"collection":[1.0]}"#),
        shaped(numbers, read("safejson"), numbers),
        shaped("[1]", read("safejson"), r#"{"collection":[1]}"#),
        shaped(" 1.50\n", read("safejson"), r#"{"content":1.50}"#),
        shaped("a \"b\"", read("string"), r#"{"content":"a \"b\""}"#),
        shaped(
            xml,
            json!({"encoding": "xml", "deny": ["o.i"]}),
            r##"{"o":{"-id":"7","e":"","t":{"#text":"2","-u":"kg"}}}"##,
        ),
        (
            xml,
            read("xml"),
            written("xml"),
            r#"<o id="7"><e/><i>a &amp; b</i><i>&lt;c&gt;</i><t u="kg">2</t></o>"#,
        ),
        (
            r#"{"a":1.10,"<b>":true}"#,
            json!({}),
            written("xml"),
            "<doc><_b_>true</_b_><a>1.10</a></doc>",
        ),
        (numbers, json!({}), written("fast-json"), numbers),
        ("[1.0]", collection, written("json-collection"), "[1.0]"),
        (numbers, json!({}), written("json-collection"), "[]"),
        ("plain", read("string"), written("string"), "plain"),
        (r#"{"content":1}"#, json!({}), written("string"), ""),
        (
            nested,
            json!({}),
            written("yaml"),
            "a:\n  - b: \"no\"\n    c: null\n  - []\n  - \"x: y\"\nd:\n  e: 1.10\n",
        ),
    ])
    .await;
}

#[tokio::test]
async fn negotiate_takes_the_first_type_that_it_knows() {
    let backend = Backend::start().await;
    let more = json!({"outputEncoding": "negotiate"});
    let dev = serve("KrakenD", &[route("/", &[backend.giving(r#"{"a":1}"#)], &more)]).await;
    let json = ("application/json; charset=utf-8", r#"{"a":1}"#);
    let yaml = ("application/yaml; charset=utf-8", "a: 1\n");
    for (accept, (content_type, body)) in [
        ("image/png, application/xml;q=0.1, application/json", ("application/xml", "<a>1</a>")),
        ("text/plain", yaml),
        ("text/*", yaml),
        ("application/x-yaml", yaml),
        ("text/xml", json),
        ("*/*", json),
    ] {
        let response = get(&dev.api, "/", &[("accept", accept)]).await;
        assert_eq!((response.header("content-type"), &*response.text), (Some(content_type), body));
        assert_eq!(response.header("vary"), Some("Accept"));
    }
}

#[tokio::test]
async fn static_data_applies_when_its_condition_holds() {
    let backend = Backend::start().await;
    let (good, bad) = (backend.giving(r#"{"a":1}"#), backend.answering(503, &[], ""));
    let detailed = with(bad.clone(), &json!({"errorDetails": "x"}));
    let outcomes =
        [vec![good.clone()], vec![good.clone(), bad.clone()], vec![good, detailed], vec![bad]];
    let conditions = [
        ("Always", [true, true, true, true]),
        ("Success", [true, false, true, false]),
        ("Errored", [false, true, false, true]),
        ("Complete", [true, false, false, false]),
        ("Incomplete", [false, true, true, true]),
    ];
    let routes = conditions.iter().flat_map(|(when, _)| {
        let more = json!({"staticData": {"data": {"a": 0}, "when": when}});
        (0..)
            .zip(&outcomes)
            .map(move |(n, backends)| route(&format!("/{when}/{n}"), backends, &more))
    });
    let dev = serve("KrakenD", &routes.collect::<Vec<_>>()).await;
    for (when, expected) in conditions {
        for (n, applies) in expected.into_iter().enumerate() {
            let response = dev.api.get(&format!("/{when}/{n}")).await;
            assert_eq!(response.text.contains(r#""a":0"#), applies, "{when} {response:?}");
            assert_eq!(response.status, if n == 3 && !applies { 500 } else { 200 });
            assert_eq!(response.header("x-krakend-completed") == Some("true"), n == 0);
        }
    }
}
