//! Topic lookup and topic and key changes, shared by the dialects that manage topics over REST.

use std::{borrow::Cow, sync::Arc};

use percent_encoding::percent_decode_str;
use weir_crds::{
    Id,
    config::sidecar::{Catalog, Change, Denial, Endpoint, ListedTopic},
};

use crate::{
    delivery::{Caller, ConfigSnapshot, Consumer, Producer, Provisioning, TopicRef},
    http::dialect::Setup,
    runtime::error::{ErrorKind, Result},
};

/// One endpoint's topics, under one configuration.
pub(super) struct TopicDirectory {
    pub(super) endpoint: Endpoint,
    pub(super) catalog: Catalog,
    provisioning: Provisioning,
}

/// The possible meanings of a topic name in a request.
pub(super) struct TopicName {
    /// A declared Topic, matched by its name or its `topicName`. It takes precedence.
    pub(super) declared: Option<Id>,
    /// A topic that was created over REST.
    pub(super) dynamic: String,
}

impl TopicDirectory {
    pub(super) fn new(setup: &Setup<'_>) -> Self {
        Self::of(setup.endpoint, setup.provisioning)
    }

    fn of(endpoint: &Endpoint, provisioning: &Provisioning) -> Self {
        let mut endpoint = endpoint.clone();
        let catalog = endpoint.catalog.take().unwrap_or_default();
        Self { endpoint, catalog, provisioning: provisioning.clone() }
    }

    /// The configuration that is served now, which may be newer than this one's.
    pub(super) fn latest(&self) -> Result<Arc<ConfigSnapshot>> {
        let gone = || ErrorKind::Unavailable.because("this endpoint is no longer served");
        self.provisioning.latest().ok_or_else(gone)
    }

    /// This endpoint's directory under a later configuration.
    pub(super) fn renew(&self, snapshot: &ConfigSnapshot) -> Result<Self> {
        Ok(Self::of(snapshot.endpoint(&self.endpoint.id)?, &self.provisioning))
    }

    /// The decoded segments of `path` below `basePath`. A trailing slash is ignored.
    pub(super) fn segments<'a>(&self, path: &'a str) -> Result<Vec<Cow<'a, str>>> {
        let path = path.strip_prefix(self.endpoint.settings.base_path()).unwrap_or(path);
        let segments = path.strip_suffix('/').unwrap_or(path).split('/').skip(1);
        let decoded = segments.map(|segment| percent_decode_str(segment).decode_utf8());
        let decoded: Result<_, _> = decoded.collect();
        decoded.map_err(|_| ErrorKind::BadInput.because("the path is not UTF-8; correct it"))
    }

    /// The topics that `caller` can see: all that were created through this endpoint, and the
    /// declared ones that it has a grant for.
    pub(super) fn topics<'a>(
        &'a self,
        caller: &'a Caller,
    ) -> impl Iterator<Item = &'a ListedTopic> {
        self.catalog.topics.iter().filter(|topic| is_shown(topic, caller))
    }

    /// Finds one of [`TopicDirectory::topics`]. The error is `NotFound` only if the name is unused.
    pub(super) fn find(&self, caller: &Caller, name: &TopicName) -> Result<&ListedTopic> {
        let declared = name.declared.as_ref().and_then(|id| {
            let topics = self.catalog.topics.iter().filter(|topic| topic.origin.is_none());
            let mut topics = topics.filter(|topic| topic.id.namespace == id.namespace);
            let by_name = topics.clone().find(|topic| topic.id == *id);
            by_name.or_else(|| topics.find(|topic| topic.topic_name == id.name))
        });
        let dynamic = &name.dynamic;
        match declared.or_else(|| Some(self.catalog.dynamic_topic(dynamic)?.0)) {
            Some(topic) if is_shown(topic, caller) => Ok(topic),
            None if name.declared.as_ref().is_none_or(|id| !caller.knows_of(id)) => {
                Err(ErrorKind::NotFound
                    .because(format!("there is no topic {dynamic:?}; create it")))
            }
            _ => Err(ErrorKind::Forbidden.because(format!(
                "this caller has no grant for the topic {dynamic:?}; add it to its Subscription"
            ))),
        }
    }

    /// The topic's name for use in a [`Change`]. Fails for a declared Topic, which REST calls
    /// cannot change.
    pub(super) fn changeable(&self, caller: &Caller, name: &TopicName) -> Result<String> {
        let topic = self.find(caller, name)?;
        topic.origin.as_ref().map(|origin| origin.name.clone()).ok_or_else(|| {
            let id = &topic.id;
            ErrorKind::Forbidden.because(format!("the Topic {id} is declared; change its manifest"))
        })
    }

    /// Requests `change`, and returns once it has taken effect.
    pub(super) async fn change(
        &self,
        by: &Caller,
        change: Change,
    ) -> Result<Arc<ConfigSnapshot>, Denial> {
        let nobody = || Denial::Forbidden("this caller acts as no Subscription".to_owned());
        let subscription = by.clients().keys().next().ok_or_else(nobody)?;
        self.provisioning.change(&self.endpoint, subscription, change).await
    }

    /// The named consumer `id` of `entry`, once it is provisioned on the broker.
    pub(super) async fn client(&self, entry: &Consumer, id: &str) -> Result<Arc<Consumer>> {
        self.provisioning.provisioned_client(&self.endpoint.id, entry, id).await
    }
}

fn is_shown(topic: &ListedTopic, caller: &Caller) -> bool {
    topic.origin.is_some() || producer(caller, topic).is_ok() || consumer(caller, topic).is_ok()
}

/// The name under which a topic is listed. A declared Topic uses its resource name, unless its
/// `topicName` is not a valid resource name.
pub(super) fn listed_name<'a>(topic: &'a ListedTopic, home: &str) -> Cow<'a, str> {
    let is_foreign = topic.topic_name.contains(|c: char| c.is_ascii_uppercase() || c == '_');
    match &topic.origin {
        Some(origin) => Cow::from(&origin.name),
        None if topic.id.namespace != home => topic.id.to_string().into(),
        None => Cow::from(if is_foreign { &topic.topic_name } else { &topic.id.name }),
    }
}

pub(super) fn producer<'a>(caller: &'a Caller, topic: &ListedTopic) -> Result<&'a Arc<Producer>> {
    grant(caller, topic, "write to", |wanted| caller.producer(wanted))
}

pub(super) fn consumer<'a>(caller: &'a Caller, topic: &ListedTopic) -> Result<&'a Arc<Consumer>> {
    grant(caller, topic, "read", |wanted| caller.consumer(wanted))
}

/// These APIs cannot name a Subscription, so the first one that has the grant is used.
fn grant<T>(
    caller: &Caller,
    topic: &ListedTopic,
    verb: &str,
    find: impl Fn(TopicRef<'_>) -> Result<T>,
) -> Result<T> {
    let id = topic.id.to_string();
    let as_one =
        |own: &Id| find(TopicRef { topic: &id, subscription: Some(&own.to_string()) }).ok();
    caller.clients().keys().find_map(as_one).ok_or_else(|| {
        ErrorKind::Forbidden.because(match &topic.origin {
            Some(origin) => format!("this caller may not {verb} {:?}; ask its owner", origin.name),
            None => format!("this caller may not {verb} {id}; add the Topic to its Subscription"),
        })
    })
}
