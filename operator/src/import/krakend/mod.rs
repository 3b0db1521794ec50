//! Converts a KrakenD configuration into Weir's resources.
//!
//! Every setting that is not understood is reported. If it may have restricted access, the import
//! fails closed: a route with it is left out, and a service with it accepts no callers.

mod backend;
mod brokers;
mod endpoint;
mod fields;
mod protection;
mod service;

use std::{collections::BTreeSet, path::Path};

use anyhow::{anyhow, ensure};
use serde::Serialize;
use serde_json::{Value, json};
use weir_crds::{
    Host, RootKey,
    expr::template::RoutePath,
    resolve,
    resources::{ApiEndpoint, ApiEndpointSpec, Method, Route, Validate},
};

use self::{
    brokers::{Needs, Reading},
    fields::{Converted, Fields, Note, Notes},
    service::Service,
};
use crate::manifest::{Manifests, ProductConfig, Severity, Sources};

/// The flags for what a KrakenD configuration does not contain.
#[derive(clap::Args)]
pub(crate) struct Options {
    /// What to call the ApiEndpoint and its Subscription
    #[arg(long, default_value = "krakend")]
    name: String,
    /// The servers behind kafka:// hosts
    #[arg(long, env = "KAFKA_BROKERS", value_name = "HOST:PORT", value_delimiter = ',')]
    kafka_brokers: Vec<String>,
    /// The server behind rabbit:// hosts
    #[arg(long, env = "RABBIT_SERVER_URL", value_name = "URL", hide_env_values = true)]
    rabbit_url: Option<String>,
}

pub(crate) struct Imported {
    pub(crate) manifests: String,
    /// One line for each thing that does not carry over, with its place.
    pub(crate) notes: Vec<String>,
}

/// The context in which each part of a configuration is read.
struct Context<'a> {
    options: &'a Options,
    /// Where files that the configuration names are looked for first.
    folder: &'a Path,
    service: &'a Service,
}

/// Routes that can share one Subscription, which has only one `consume` entry per topic.
#[derive(Default)]
struct RouteGroup {
    routes: Vec<Route>,
    produce: BTreeSet<String>,
    consume: Vec<Reading>,
}

pub(crate) fn import(file: &ProductConfig, options: &Options) -> anyhow::Result<Imported> {
    let notes = Notes::default();
    let describe = |Note { place, message }: &Note| {
        format!("{}:{}: {place}: {message}", file.name, file.line_of(place))
    };
    let root = Fields::new(file.content.clone(), String::new(), &notes);
    let (service, endpoints) =
        root.and_then(Service::read).map_err(|note| anyhow!(describe(&note)))?;
    let folder = Path::new(&file.name).parent().unwrap_or(Path::new(""));
    let context = Context { options, folder, service: &service };

    let (mut route_groups, mut needs, mut paths) =
        (vec![RouteGroup::default()], Needs::default(), BTreeSet::new());
    for (index, entry) in endpoints.into_iter().enumerate() {
        let (place, mut more) = (format!("endpoints[{index}]"), needs.shared());
        let route = Fields::new(entry, place.clone(), &notes)
            .and_then(|fields| endpoint::route(fields, &context, &mut more))
            .and_then(|route| admit(route, &service, &mut paths, &place));
        match route {
            Ok(route) => {
                if assign(&mut route_groups, route, &more) {
                    let message = "another route reads its topic differently, so this one has an \
                                   ApiEndpoint of its own, and in a cluster another Service";
                    notes.add(Note::new(&place, message));
                }
                needs = more;
            }
            Err(Note { place, message }) => {
                notes.add(Note::new(&place, format!("{message}. THE ROUTE IS LEFT OUT")));
            }
        }
    }

    let mut notes = notes.into_inner();
    notes.sort_by_key(|note| file.line_of(&note.place));
    // For kubectl, a line or paragraph separator ends a comment too.
    let breaks_line = |c: char| c.is_control() || (c.is_whitespace() && c != ' ');
    let notes: Vec<_> = notes.iter().map(|note| describe(note).replace(breaks_line, " ")).collect();
    let mut documents = needs.documents()?;
    for (index, route_group) in route_groups.into_iter().enumerate() {
        let name = if index == 0 {
            options.name.clone()
        } else {
            format!("{}-{}", options.name, index + 1)
        };
        documents.extend(route_group.documents(&name, &service)?);
    }
    let comments = notes.iter().flat_map(|note| ["# ", note, "\n"]);
    let manifests = comments.collect::<String>() + &documents.join("---\n");
    check(&manifests)?;
    Ok(Imported { manifests, notes })
}

/// Accepts a route if Weir can serve it and no earlier route has its method and path.
fn admit(
    route: Route,
    service: &Service,
    paths: &mut BTreeSet<(Method, String)>,
    place: &str,
) -> Converted<Route> {
    let spec = ApiEndpointSpec { routes: vec![route.clone()], ..service.spec.clone() };
    let mut faults = ApiEndpoint::new("trial", spec).validate().into_iter();
    if let Some(fault) = faults.find(|fault| fault.field.starts_with("spec.routes")) {
        let field = fault.field.trim_start_matches("spec.routes[0].");
        return Err(Note::new(
            place,
            format!("Weir would refuse its {field}: {}", fault.message.trim_end_matches('.')),
        ));
    }
    let shape = RoutePath::parse(&route.path).map(|path| path.shape).unwrap_or_default();
    let is_first = paths.insert((route.method(), shape));
    is_first
        .then_some(route)
        .ok_or_else(|| Note::new(place, "an earlier endpoint has its method and path"))
}

/// Puts `route` in the first group that it fits, and returns whether that is not the first group.
fn assign(route_groups: &mut Vec<RouteGroup>, route: Route, needs: &Needs) -> bool {
    let clash = |a: &Reading, b: &Reading| a.topic == b.topic && a != b;
    let fits = |route_group: &RouteGroup| {
        !route_group.consume.iter().any(|a| needs.consume.iter().any(|b| clash(a, b)))
    };
    let index = route_groups.iter().position(fits).unwrap_or(route_groups.len());
    route_groups.resize_with(route_groups.len().max(index + 1), RouteGroup::default);
    let route_group = &mut route_groups[index];
    route_group.routes.push(route);
    route_group.produce.extend(needs.produce.iter().cloned());
    for reading in &needs.consume {
        if !route_group.consume.contains(reading) {
            route_group.consume.push(reading.clone());
        }
    }
    index > 0
}

impl RouteGroup {
    fn documents(self, name: &str, service: &Service) -> anyhow::Result<[String; 2]> {
        let mut client = json!({});
        if !service.is_closed && self.routes.iter().any(|route| route.jwt.is_some()) {
            client["credentials"] = json!({"jwt": {"clientId": "*"}});
        }
        if !self.produce.is_empty() {
            client["produce"] = self.produce.iter().map(|topic| json!({"topic": topic})).collect();
        }
        if !self.consume.is_empty() {
            client["consume"] = self.consume.into_iter().map(|reading| reading.entry).collect();
        }
        let has_open_routes =
            !service.is_closed && self.routes.iter().any(|route| route.jwt.is_none());
        let endpoint = ApiEndpointSpec {
            subscriptions: vec![name.to_owned()],
            anonymous: has_open_routes.then(|| name.to_owned()),
            routes: self.routes,
            ..service.spec.clone()
        };
        Ok([document("Subscription", name, client)?, document("ApiEndpoint", name, endpoint)?])
    }
}

fn document(kind: &str, name: &str, spec: impl Serialize) -> anyhow::Result<String> {
    #[derive(Serialize)]
    #[serde(rename_all = "camelCase")]
    struct Document<'a, T> {
        api_version: &'a str,
        kind: &'a str,
        metadata: Value,
        spec: T,
    }
    let metadata = json!({"name": name});
    Ok(serde_saphyr::to_string(&Document { api_version: "weir.dev/v1", kind, metadata, spec })?)
}

/// Makes sure that `weir dev` would serve what is printed.
fn check(text: &str) -> anyhow::Result<()> {
    let manifests = Manifests::load(&Sources::of_text("<output>", text));
    let resolution = resolve(&manifests.resources, Host::Local, &RootKey::new(b""));
    let findings = manifests.findings(&resolution, |_, _| Severity::Error);
    let lines: Vec<_> = findings.iter().map(ToString::to_string).collect();
    ensure!(
        lines.is_empty(),
        "the resources would be refused; change what leads to:\n{}",
        lines.join("\n")
    );
    Ok(())
}
