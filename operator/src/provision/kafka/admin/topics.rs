//! Topics and their settings. A call for several gives one reply for each, in order.

use std::{collections::BTreeMap, ptr};

use rdkafka::{
    bindings::{
        self as sys, rd_kafka_AlterConfigOpType_t as Edit, rd_kafka_ResourceType_t as ResourceType,
    },
    error::RDKafkaErrorCode as Code,
    metadata::MetadataTopic,
};

use super::{
    Rejection, Reply, Session,
    native::{Native, c_string, check, check_error, items, string, timed_out},
};

/// How a topic is spread over the cluster.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Layout {
    pub(crate) partitions: i32,
    /// The fewest replicas that any partition has.
    pub(crate) replicas: i32,
}

/// A topic to create. What is absent is the broker's default.
#[derive(Debug)]
pub(crate) struct NewTopic {
    pub(crate) name: String,
    pub(crate) partitions: Option<i32>,
    pub(crate) replicas: Option<i32>,
    pub(crate) settings: BTreeMap<String, String>,
}

/// A setting as it is in force.
#[derive(Debug)]
pub(crate) struct Setting {
    /// `None` if Kafka keeps it secret.
    pub(crate) value: Option<String>,
    /// Whether it is set on the topic, and not inherited from the broker.
    pub(crate) on_topic: bool,
}

pub(crate) type Settings = BTreeMap<String, Setting>;

impl Session<'_> {
    /// Every topic that this user may see.
    pub(crate) fn topics(&self) -> Reply<BTreeMap<String, Layout>> {
        let count = |length: usize| i32::try_from(length).unwrap_or(i32::MAX);
        let metadata = self.client.fetch_metadata(None, self.timeout()?)?;
        let layouts = metadata.topics().iter().filter_map(|topic| {
            let replicas = topic.partitions().iter().map(|p| count(p.replicas().len())).min()?;
            let partitions = count(topic.partitions().len());
            Some((topic.name().to_owned(), Layout { partitions, replicas }))
        });
        Ok(layouts.collect())
    }

    /// Fails if ACLs hide the topic `name` from this user.
    pub(crate) fn check_visible(&self, name: &str) -> Reply {
        let metadata = self.client.fetch_metadata(Some(name), self.timeout()?)?;
        match metadata.topics().first().and_then(MetadataTopic::error).map(Code::from) {
            Some(code @ Code::TopicAuthorizationFailed) => Err(Rejection {
                code,
                message: "it exists, and its ACLs allow no Describe".to_owned(),
            }),
            _ => Ok(()),
        }
    }

    pub(crate) fn create_topics(&self, topics: &[&NewTopic]) -> Reply<Vec<Reply>> {
        let topics = topics.iter().map(|topic| new_topic(topic)).collect::<Reply<Vec<_>>>()?;
        let event = self.call_with(sys::rd_kafka_CreateTopics, &topics)?;
        // SAFETY: the event is this call's result.
        Ok(unsafe { replies(items(event.get(), sys::rd_kafka_CreateTopics_result_topics)) })
    }

    pub(crate) fn delete_topics(&self, names: &[&str]) -> Reply<Vec<Reply>> {
        // SAFETY: the constructor copies the name.
        let topics = names.iter().map(|name| unsafe {
            let topic = sys::rd_kafka_DeleteTopic_new(c_string(name)?.as_ptr());
            Native::new(topic, sys::rd_kafka_DeleteTopic_destroy)
        });
        let topics = topics.collect::<Reply<Vec<_>>>()?;
        let event = self.call_with(sys::rd_kafka_DeleteTopics, &topics)?;
        // SAFETY: the event is this call's result.
        Ok(unsafe { replies(items(event.get(), sys::rd_kafka_DeleteTopics_result_topics)) })
    }

    /// Brings each topic up to a number of partitions.
    pub(crate) fn grow_topics(&self, topics: &[(&str, i32)]) -> Reply<Vec<Reply>> {
        // SAFETY: the constructor copies the name, and writes no error message to a buffer of size
        // 0.
        let topics = topics.iter().map(|(name, total)| unsafe {
            let (name, total) = (c_string(name)?, usize::try_from(*total).unwrap_or_default());
            let topic = sys::rd_kafka_NewPartitions_new(name.as_ptr(), total, ptr::null_mut(), 0);
            Native::new(topic, sys::rd_kafka_NewPartitions_destroy)
        });
        let topics = topics.collect::<Reply<Vec<_>>>()?;
        let event = self.call_with(sys::rd_kafka_CreatePartitions, &topics)?;
        // SAFETY: the event is this call's result.
        Ok(unsafe { replies(items(event.get(), sys::rd_kafka_CreatePartitions_result_topics)) })
    }

    /// The settings that `wanted` picks by topic and key.
    pub(crate) fn settings(
        &self,
        names: &[&str],
        wanted: impl Fn(&str, &str) -> bool,
    ) -> Reply<Vec<Reply<Settings>>> {
        self.settings_of(ResourceType::RD_KAFKA_RESOURCE_TOPIC, names, wanted)
    }

    /// A setting of one of the cluster's nodes. `None` if it neither has it nor knows a default.
    pub(crate) fn node_setting(&self, key: &str) -> Reply<Option<Setting>> {
        let metadata = self.client.fetch_metadata(None, self.timeout()?)?;
        let node = metadata.brokers().first().ok_or_else(timed_out)?.id();
        let kind = ResourceType::RD_KAFKA_RESOURCE_BROKER;
        let mut nodes = self.settings_of(kind, &[&node.to_string()], |_, other| other == key)?;
        Ok(nodes.pop().ok_or_else(timed_out)??.remove(key))
    }

    fn settings_of(
        &self,
        kind: ResourceType,
        names: &[&str],
        wanted: impl Fn(&str, &str) -> bool,
    ) -> Reply<Vec<Reply<Settings>>> {
        let topics = names.iter().map(|name| resource(kind, name)).collect::<Reply<Vec<_>>>()?;
        let event = self.call_with(sys::rd_kafka_DescribeConfigs, &topics)?;
        // SAFETY: the event is this call's result, and outlives all that is read from it.
        unsafe {
            let topics = items(event.get(), sys::rd_kafka_DescribeConfigs_result_resources);
            let settings = topics.zip(names).map(|(topic, name)| {
                check_resource(topic)?;
                let entries = items(topic, sys::rd_kafka_ConfigResource_configs);
                let entries = entries.filter_map(|entry| {
                    let key = string(sys::rd_kafka_ConfigEntry_name(entry))?;
                    let value = string(sys::rd_kafka_ConfigEntry_value(entry));
                    let on_topic = sys::rd_kafka_ConfigEntry_source(entry)
                        == sys::rd_kafka_ConfigSource_t::RD_KAFKA_CONFIG_SOURCE_DYNAMIC_TOPIC_CONFIG;
                    wanted(name, &key).then_some((key, Setting { value, on_topic }))
                });
                Ok(entries.collect())
            });
            Ok(settings.collect())
        }
    }

    /// Sets some settings of each topic, and resets those that have no value. Others stay.
    pub(crate) fn edit_settings(
        &self,
        topics: &[(&str, &BTreeMap<String, Option<String>>)],
    ) -> Reply<Vec<Reply>> {
        let topics = topics.iter().map(|(name, edits)| edited_resource(name, edits));
        let topics = topics.collect::<Reply<Vec<_>>>()?;
        let event = self.call_with(sys::rd_kafka_IncrementalAlterConfigs, &topics)?;
        // SAFETY: the event is this call's result, and outlives all that is read from it.
        unsafe {
            let topics = items(event.get(), sys::rd_kafka_IncrementalAlterConfigs_result_resources);
            Ok(topics.map(|topic| check_resource(topic)).collect())
        }
    }
}

fn new_topic(topic: &NewTopic) -> Reply<Native<sys::rd_kafka_NewTopic_t>> {
    let (partitions, replicas) = (topic.partitions.unwrap_or(-1), topic.replicas.unwrap_or(-1));
    let name = c_string(&topic.name)?;
    // SAFETY: both functions copy their strings, and write no error message to a buffer of size 0.
    unsafe {
        let new =
            sys::rd_kafka_NewTopic_new(name.as_ptr(), partitions, replicas, ptr::null_mut(), 0);
        let new = Native::new(new, sys::rd_kafka_NewTopic_destroy)?;
        for (key, value) in &topic.settings {
            let (key, value) = (c_string(key)?, c_string(value)?);
            let code = sys::rd_kafka_NewTopic_set_config(new.get(), key.as_ptr(), value.as_ptr());
            check(code, ptr::null())?;
        }
        Ok(new)
    }
}

fn resource(kind: ResourceType, name: &str) -> Reply<Native<sys::rd_kafka_ConfigResource_t>> {
    // SAFETY: the constructor copies the name.
    unsafe {
        let resource = sys::rd_kafka_ConfigResource_new(kind, c_string(name)?.as_ptr());
        Native::new(resource, sys::rd_kafka_ConfigResource_destroy)
    }
}

fn edited_resource(
    topic: &str,
    edits: &BTreeMap<String, Option<String>>,
) -> Reply<Native<sys::rd_kafka_ConfigResource_t>> {
    let resource = resource(ResourceType::RD_KAFKA_RESOURCE_TOPIC, topic)?;
    for (key, value) in edits {
        let (key, value) = (c_string(key)?, value.as_deref().map(c_string).transpose()?);
        let (edit, value) = match &value {
            Some(value) => (Edit::RD_KAFKA_ALTER_CONFIG_OP_TYPE_SET, value.as_ptr()),
            None => (Edit::RD_KAFKA_ALTER_CONFIG_OP_TYPE_DELETE, ptr::null()),
        };
        // SAFETY: the strings are copied, and an error that comes back is ours to destroy.
        unsafe {
            let add = sys::rd_kafka_ConfigResource_add_incremental_config;
            let error = add(resource.get(), key.as_ptr(), edit, value);
            if let Ok(error) = Native::new(error, sys::rd_kafka_error_destroy) {
                check_error(error.get())?;
            }
        }
    }
    Ok(resource)
}

/// # Safety
/// `resource` is alive.
unsafe fn check_resource(resource: *const sys::rd_kafka_ConfigResource_t) -> Reply {
    // SAFETY: the caller's promise.
    unsafe {
        let message = sys::rd_kafka_ConfigResource_error_string(resource);
        check(sys::rd_kafka_ConfigResource_error(resource), message)
    }
}

/// # Safety
/// The `results` are alive.
unsafe fn replies(
    results: impl Iterator<Item = *const sys::rd_kafka_topic_result_t>,
) -> Vec<Reply> {
    // SAFETY: the caller's promise.
    let replies = results.map(|result| unsafe {
        let message = sys::rd_kafka_topic_result_error_string(result);
        check(sys::rd_kafka_topic_result_error(result), message)
    });
    replies.collect()
}
