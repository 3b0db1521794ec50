//! The output formats of a route's response.

use http::{HeaderMap, HeaderValue, header};
use weir_crds::resources::{OutputEncoding, Route};

use super::{COLLECTION, CONTENT, GatewayOptions, Node, Object, xml, yaml};
use crate::runtime::message::media_type;

#[derive(Clone, Copy)]
pub(in crate::gateway) enum Format {
    Json,
    Collection,
    Text,
    Xml,
    Yaml,
}

impl Format {
    pub(in crate::gateway) fn of(
        route: &Route,
        request: &HeaderMap,
        options: &'static GatewayOptions,
    ) -> Self {
        match route.output_encoding.unwrap_or_default() {
            OutputEncoding::Json | OutputEncoding::FastJson | OutputEncoding::NoOp => Self::Json,
            OutputEncoding::JsonCollection => Self::Collection,
            OutputEncoding::String => Self::Text,
            OutputEncoding::Xml => Self::Xml,
            OutputEncoding::Yaml => Self::Yaml,
            OutputEncoding::Negotiate => Self::accepted(request, options).unwrap_or(Self::Json),
        }
    }

    /// The first format that `Accept` lists, ignoring weights.
    fn accepted(request: &HeaderMap, options: &'static GatewayOptions) -> Option<Self> {
        let lines = request.get_all(header::ACCEPT).iter();
        let mut ranges = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b','));
        let aliases = options.knows_media_type_aliases;
        ranges.find_map(|range| match (&*media_type(range).to_ascii_lowercase(), aliases) {
            (b"application/json" | b"application/*" | b"*/*", _) => Some(Self::Json),
            (b"application/xml", _) | (b"text/xml", true) => Some(Self::Xml),
            (b"application/x-yaml" | b"text/plain" | b"text/*", _)
            | (b"application/yaml", true) => Some(Self::Yaml),
            _ => None,
        })
    }

    pub(in crate::gateway) fn describe(self, route: &Route, answer: &mut HeaderMap) {
        let content_type = match self {
            Self::Json | Self::Collection => "application/json; charset=utf-8",
            Self::Text => "text/plain; charset=utf-8",
            Self::Xml => "application/xml",
            Self::Yaml => "application/yaml; charset=utf-8",
        };
        answer.insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
        if route.output_encoding == Some(OutputEncoding::Negotiate) {
            answer.insert(header::VARY, HeaderValue::from_static("Accept"));
        }
    }

    pub(in crate::gateway) fn write(
        self,
        data: Option<Object>,
        options: &'static GatewayOptions,
    ) -> Vec<u8> {
        let json = |node: Node| {
            let mut out = Vec::new();
            node.write_json(options.rewrites_json, &mut out);
            out
        };
        let is_null = data.is_none() && !options.accepts_empty;
        let mut data = data.unwrap_or_default();
        match self {
            Self::Json if is_null => b"null".to_vec(),
            Self::Json => json(Node::Object(data)),
            Self::Collection => json(data.remove(COLLECTION).unwrap_or(Node::List(Vec::new()))),
            Self::Text => match data.remove(CONTENT).map(Node::opened) {
                Some(Node::Text(text)) => text.into(),
                _ => Vec::new(),
            },
            Self::Xml => xml::write(data).into(),
            Self::Yaml => yaml::write(data).into(),
        }
    }
}
