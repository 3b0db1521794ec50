//! Filling in a route's templates from a request.

use std::collections::HashMap;

use axum::extract::Query;
use bytes::Bytes;
use http::{header, request::Parts};
use weir_crds::{
    Id,
    expression::{Expression, Value, map},
    template::{Part, Template},
};

use crate::{
    delivery::variables,
    error::{ErrorKind, Result},
    message::Message,
};

/// What a template may use. None of it is ever evaluated itself.
pub(super) struct Scope<'a> {
    pub(super) head: &'a Parts,
    /// The path's placeholders, decoded.
    pub(super) placeholders: &'a [(String, Vec<u8>)],
    pub(super) subscription: &'a Id,
    pub(super) topic: &'a str,
    pub(super) message: &'a Message,
}

impl Scope<'_> {
    pub(super) fn fill(&self, template: &Template) -> Result<Bytes> {
        let mut filled = Vec::new();
        for part in template.parts() {
            match part {
                Part::Literal(text) => filled.extend_from_slice(text.as_bytes()),
                Part::Placeholder(name) => {
                    let found = self.placeholders.iter().find(|(known, _)| known == name);
                    filled.extend(found.into_iter().flat_map(|(_, value)| value));
                }
                Part::Expression(expression) => {
                    filled.extend(self.evaluate(expression).map_err(|cause| {
                        let cause = format!(
                            "the route's expression {expression:?} fails on this request: {cause}"
                        );
                        ErrorKind::BadInput.because(cause)
                    })?);
                }
            }
        }
        Ok(filled.into())
    }

    fn evaluate(&self, expression: &Expression) -> Result<Vec<u8>, String> {
        let value = expression.evaluate([
            ("request", if expression.mentions("request") { self.request() } else { Value::Null }),
            ("message", variables::message(expression, self.topic, self.message, None)),
            ("subscription", variables::subscription(self.subscription)),
        ])?;
        Ok(match value {
            Value::String(text) => text.as_bytes().to_vec(),
            Value::Bytes(bytes) => bytes.to_vec(),
            Value::Int(number) => number.to_string().into(),
            Value::UInt(number) => number.to_string().into(),
            Value::Float(number) => number.to_string().into(),
            Value::Bool(truth) => truth.to_string().into(),
            _ => return Err("its value is no text, number or truth value".to_owned()),
        })
    }

    fn request(&self) -> Value {
        let text = |bytes: &[u8]| Value::from(&*String::from_utf8_lossy(bytes));
        let Parts { method, uri, headers, .. } = self.head;
        let headers = headers.iter().filter(|(name, _)| *name != header::AUTHORIZATION);
        let query = Query::<HashMap<String, String>>::try_from_uri(uri).unwrap_or_default();
        map([
            ("method", method.as_str().into()),
            ("path", uri.path().into()),
            ("headers", map(headers.map(|(name, value)| (name.as_str(), text(value.as_bytes()))))),
            ("params", query.0.into()),
            ("pathParams", map(self.placeholders.iter().map(|(name, v)| (name.as_str(), text(v))))),
        ])
    }
}
