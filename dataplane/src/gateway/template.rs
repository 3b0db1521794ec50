//! Fills in a route's templates from a request.

use std::{
    borrow::Cow,
    collections::{BTreeSet, HashMap},
};

use axum::extract::Query;
use bytes::Bytes;
use http::{header, request::Parts};
use weir_crds::{
    Id,
    expr::{
        Expression, Value, from_json, map,
        template::{Part, Source, Template},
    },
    resources::ProduceRoute,
};

use crate::{
    delivery::variables,
    http::dialect::{RequestContext, claim, claim_text},
    runtime::{
        error::{ErrorKind, Result},
        message::{Header, Message},
    },
};

/// Returns the value at a dotted path in an earlier backend's response.
pub(super) type Answers<'a> = &'a (dyn Fn(usize, &str) -> Option<String> + Sync);

/// The ids that a dialect assigned to a request. They are stored in its extensions.
#[derive(Clone)]
pub(crate) struct RequestIds {
    pub(crate) request: String,
    pub(crate) transaction: String,
}

/// The values that a template can use. They are data, and are never evaluated themselves.
#[derive(Clone, Copy)]
pub(crate) struct Scope<'a> {
    pub(crate) head: &'a Parts,
    pub(crate) context: &'a RequestContext,
    pub(crate) answers: Answers<'a>,
    subscription: Option<&'a Id>,
    topic: &'a str,
}

impl<'a> Scope<'a> {
    pub(crate) fn new(head: &'a Parts, context: &'a RequestContext) -> Self {
        let subscription = context.caller.clients().keys().next();
        Self { head, context, answers: &|_, _| None, subscription, topic: "" }
    }

    /// This scope with the Subscription and the topic, once they are known.
    pub(crate) fn acting(self, subscription: &'a Id, topic: &'a str) -> Self {
        Self { subscription: Some(subscription), topic, ..self }
    }

    pub(crate) fn fill(&self, template: &Template, message: &Message) -> Result<Bytes> {
        let mut filled = Vec::new();
        for part in template.parts() {
            filled.extend_from_slice(&self.value(part, message)?);
        }
        Ok(filled.into())
    }

    pub(crate) fn routing_key(&self, template: &Template) -> Result<String> {
        let key = String::from_utf8(self.fill(template, &Message::default())?.into());
        key.ok().filter(|key| key.len() <= 255).ok_or_else(|| {
            ErrorKind::BadInput.because("a routing key is text of 255 bytes at most; shorten it")
        })
    }

    /// The value of one part, unescaped.
    pub(crate) fn value<'p>(&'p self, part: &'p Part, message: &Message) -> Result<Cow<'p, [u8]>> {
        match part {
            Part::Literal(text) => Ok(text.as_bytes().into()),
            Part::Placeholder(name) => self.placeholder(name),
            Part::Expression(expression) => {
                self.evaluate(expression, message).map(Cow::from).map_err(|cause| {
                    ErrorKind::BadInput.because(format!(
                        "the route's expression {expression:?} fails on this request: {cause}"
                    ))
                })
            }
        }
    }

    fn placeholder(&self, name: &str) -> Result<Cow<'_, [u8]>> {
        if let Some(value) = self.context.placeholder(name) {
            return Ok(value.into());
        }
        let (found, kind) = match Source::of(name) {
            Source::Claim(name) => {
                let found = self.context.claims.as_ref().and_then(|claims| claim(claims, name));
                (found.map(claim_text), ErrorKind::Forbidden)
            }
            Source::Answer { backend, path } => {
                ((self.answers)(backend, path), ErrorKind::BadGateway)
            }
            Source::Path => (None, ErrorKind::BadInput),
        };
        let missing = || kind.because(format!("the route needs {{{name}}}, which has no value"));
        found.map(|text| text.into_bytes().into()).ok_or_else(missing)
    }

    fn evaluate(&self, expression: &Expression, message: &Message) -> Result<Vec<u8>, String> {
        let value = expression.evaluate([
            ("request", if expression.mentions("request") { self.request() } else { Value::Null }),
            ("message", variables::message(expression, self.topic, message, None)),
            ("subscription", self.subscription.map_or(Value::Null, variables::subscription)),
        ])?;
        Ok(match value {
            Value::String(text) => text.as_bytes().to_vec(),
            Value::Bytes(bytes) => bytes.to_vec(),
            Value::Int(number) => number.to_string().into(),
            Value::UInt(number) => number.to_string().into(),
            Value::Float(number) => number.to_string().into(),
            Value::Bool(flag) => flag.to_string().into(),
            _ => return Err("its value is not text, a number or a boolean".to_owned()),
        })
    }

    fn request(&self) -> Value {
        let text = |bytes: &[u8]| Value::from(&*String::from_utf8_lossy(bytes));
        let Parts { method, uri, headers, .. } = self.head;
        let RequestContext { placeholders, claims, address, .. } = self.context;
        let headers = headers.iter().filter(|(name, _)| *name != header::AUTHORIZATION);
        let query = Query::<HashMap<String, String>>::try_from_uri(uri).unwrap_or_default();
        let ids = self.head.extensions.get::<RequestIds>();
        map([
            ("id", ids.map_or(Value::Null, |ids| ids.request.as_str().into())),
            ("transactionId", ids.map_or(Value::Null, |ids| ids.transaction.as_str().into())),
            ("paths", uri.path().split('/').collect::<Vec<_>>().into()),
            ("method", method.as_str().into()),
            ("path", uri.path().into()),
            ("headers", map(headers.map(|(name, value)| (name.as_str(), text(value.as_bytes()))))),
            ("params", query.0.into()),
            ("pathParams", map(placeholders.iter().map(|(name, v)| (&**name, text(v))))),
            ("claims", claims.as_deref().cloned().map_or(Value::Null, from_json)),
            ("remoteAddress", address.to_string().into()),
        ])
    }
}

/// The topic of a route. The caller needs a grant for whatever it evaluates to.
#[derive(Clone)]
pub(crate) struct TopicTemplate {
    template: Template,
    home: String,
}

impl TopicTemplate {
    pub(crate) fn new(text: &str, home: &str) -> Result<Self, String> {
        Ok(Self { template: Template::parse(text)?, home: home.to_owned() })
    }

    pub(crate) fn reads_message(&self) -> bool {
        self.template.mentions("message")
    }

    /// The topic as `namespace/name`.
    pub(crate) fn fill(&self, scope: &Scope<'_>, message: &Message) -> Result<String> {
        let name = scope.fill(&self.template, message)?;
        Ok(Id::parse(&String::from_utf8_lossy(&name), &self.home).to_string())
    }

    /// The distinct topics of a comma-separated list.
    pub(crate) fn fill_list(&self, scope: &Scope<'_>, message: &Message) -> Result<BTreeSet<Id>> {
        let list = scope.fill(&self.template, message)?;
        let list = String::from_utf8_lossy(&list);
        let names = list.split(',').map(str::trim).filter(|name| !name.is_empty());
        Ok(names.map(|name| Id::parse(name, &self.home)).collect())
    }
}

/// The templates of what a route publishes.
pub(crate) struct MessageTemplate {
    pub(crate) topic: TopicTemplate,
    key: Option<Template>,
    routing_key: Option<Template>,
    headers: Vec<(String, Template)>,
}

impl MessageTemplate {
    pub(crate) fn new(spec: &ProduceRoute, home: &str) -> Result<Self, String> {
        let headers = spec.headers.iter().map(|(name, v)| Ok((name.clone(), Template::parse(v)?)));
        Ok(Self {
            topic: TopicTemplate::new(&spec.topic, home)?,
            key: spec.key.as_deref().map(Template::parse).transpose()?,
            routing_key: spec.routing_key.as_deref().map(Template::parse).transpose()?,
            headers: headers.collect::<Result<_, String>>()?,
        })
    }

    /// Sets the key and headers of `message`. Every template sees the original message.
    pub(crate) fn complete(&self, scope: &Scope<'_>, message: &mut Message) -> Result<()> {
        let key = self.key.as_ref().map(|key| scope.fill(key, message)).transpose()?;
        let fill = |(name, value): &(String, _)| {
            Ok(Header::new(name.clone(), scope.fill(value, message)?))
        };
        let headers = self.headers.iter().map(fill).collect::<Result<Vec<_>>>()?;
        let routing_key = self.routing_key.as_ref().map(|key| scope.routing_key(key));
        if let Some(key) = routing_key.transpose()? {
            message.address_mut().routing_key = Some(key);
        }
        message.key = key.or(message.key.take());
        message
            .headers
            .retain(|old| !headers.iter().any(|new| new.name.eq_ignore_ascii_case(&old.name)));
        message.headers.extend(headers);
        Ok(())
    }
}
