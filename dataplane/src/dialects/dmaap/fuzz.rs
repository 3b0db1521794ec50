//! Fuzzing of DMaaP's batches, filters and signed dates.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue};
use serde_json::Value;

use super::{batch::Batch, filter::Filter, signature};
use crate::runtime::fuzz::{run, run_text};

#[test]
fn cambria_frames_are_read_as_they_are_written() {
    run(&["2.6.k1héllo\n0.1.x", "0.0."], |bytes| {
        let Ok(messages) = Batch::frames(Bytes::copy_from_slice(bytes)) else { return false };
        let frames = messages.iter().flat_map(|message| {
            let [key, body] =
                [&message.key, &message.body].map(|part| part.as_deref().unwrap_or_default());
            [format!("{}.{}.", key.len(), body.len()).as_bytes(), key, body].concat()
        });
        assert_eq!(Batch::frames(frames.collect()), Ok(messages));
        true
    });
}

#[test]
fn lines_lose_nothing_but_their_ends() {
    run(&["a\r\nb\rc\n\nd"], |bytes| {
        let lines = Batch::keyed(None).lines(Bytes::copy_from_slice(bytes)).unwrap();
        let kept = lines.into_iter().flat_map(|line| line.body.unwrap());
        assert!(kept.eq(bytes.iter().copied().filter(|byte| !b"\r\n".contains(byte))));
        true
    });
}

#[test]
fn objects_mean_the_same_without_their_white_space() {
    run(&[r#"[{"cambria.partition": "k", "a": "x \" y\\"}, { "b": [1.10] }]"#], |bytes| {
        let Ok(messages) = Batch::keyed(None).objects(bytes) else { return false };
        if let Ok(sent) = serde_json::from_slice::<Vec<Value>>(bytes) {
            let bodies = messages.into_iter().map(|message| message.body.unwrap());
            assert!(bodies.map(|body| serde_json::from_slice::<Value>(&body).unwrap()).eq(sent));
        }
        true
    });
}

#[test]
fn a_filter_and_its_negation_never_agree() {
    let seeds = [
        r#"{"class":"And","filters":[{"class":"RegEx","field":"${a.b}","value":"o.+"}]}"#,
        r#"{"class":"Contains","string":"${a.b}-${n}","value":"7"}"#,
        r#"{"class":"WithinSecondsFrom","field":"n","seconds":5,"baseline":"${n}"}"#,
    ];
    run_text(&seeds, |text| {
        let negated = Filter::parse(&format!(r#"{{"class":"Not","filter":{text}}}"#));
        let (Ok(filter), Ok(negated)) = (Filter::parse(text), negated) else { return false };
        let message = r#"{"a": {"b": "oslo"}, "n": 7}"#;
        assert_ne!(filter.matches(message), negated.matches(message));
        true
    });
}

#[test]
fn a_signed_date_is_taken_out_whatever_it_says() {
    let seeds = [
        "2031-03-09T09:15:00+0100",
        "Sun, 09 Mar 31 09:15:00 GMT+01:00",
        "Sun Mar  9 08:15:00 CET 2031",
    ];
    run(&seeds, |date| {
        let Ok(date) = HeaderValue::from_bytes(date) else { return false };
        let mut headers = HeaderMap::new();
        headers.insert("x-cambriaauth", HeaderValue::from_static("key:dGFn"));
        headers.insert("x-cambriadate", date);
        let is_taken = signature::take(&mut headers, Duration::MAX).is_ok();
        assert!(headers.is_empty());
        is_taken
    });
}
