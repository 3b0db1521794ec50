//! The ends of partitions, and the positions of groups in them.

use std::{collections::BTreeMap, ptr};

use rdkafka::{
    Offset, TopicPartitionList, bindings as sys,
    consumer::{BaseConsumer, Consumer},
};

use super::{
    ConnectionError, Reply, Session,
    native::{Native, c_string, check, check_error, items, string},
};

/// A topic's name and a partition's number.
pub(crate) type Partition = (String, i32);

pub(crate) type Offsets = BTreeMap<Partition, i64>;

/// One end of a partition.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Edge {
    Start,
    End,
}

/// The calls on the positions of groups. They have a client of their own, a consumer that joins no
/// group: on any other, librdkafka 2.16 follows a null pointer when a coordinator is not ready.
pub(crate) struct Groups<'a>(Session<'a>);

impl Session<'_> {
    /// Connects for `calls` on groups, of which `any_group` is one.
    pub(crate) fn with_groups<T>(
        &self,
        any_group: &str,
        calls: impl FnOnce(&Groups<'_>) -> T,
    ) -> Reply<T> {
        let mut config = self.config.clone();
        config.set("group.id", any_group).set("enable.auto.commit", "false");
        let consumer: BaseConsumer<_> = config.create_with_context(ConnectionError::default())?;
        let consumer = config.authenticate(consumer);
        Ok(calls(&Groups(Session { client: consumer.client(), ..*self })))
    }

    /// Every group that this user may see, with whether it has members.
    pub(crate) fn groups(&self) -> Reply<BTreeMap<String, bool>> {
        use sys::rd_kafka_consumer_group_state_t as State;
        // SAFETY: the event is this call's result, and outlives all that is read from it.
        unsafe {
            let event = self.call(|client, options, queue| {
                sys::rd_kafka_ListConsumerGroups(client, options, queue);
            })?;
            for error in items(event.get(), sys::rd_kafka_ListConsumerGroups_result_errors) {
                check_error(error)?;
            }
            let groups = items(event.get(), sys::rd_kafka_ListConsumerGroups_result_valid);
            let groups = groups.filter_map(|group| {
                // librdkafka has no names for the states of KIP-848, which all have members.
                let is_empty = matches!(
                    sys::rd_kafka_ConsumerGroupListing_state(group),
                    State::RD_KAFKA_CONSUMER_GROUP_STATE_EMPTY
                        | State::RD_KAFKA_CONSUMER_GROUP_STATE_DEAD
                );
                Some((string(sys::rd_kafka_ConsumerGroupListing_group_id(group))?, !is_empty))
            });
            Ok(groups.collect())
        }
    }
}

impl Groups<'_> {
    /// The offset at one edge of each partition.
    pub(crate) fn edges(&self, partitions: &[Partition], edge: Edge) -> Reply<Offsets> {
        // librdkafka's numbers for these two are the ones that ask for the edges.
        let ask = match edge {
            Edge::Start => Offset::Beginning,
            Edge::End => Offset::End,
        };
        let list = list(partitions.iter().map(|partition| (partition, ask)))?;
        // SAFETY: the call copies the list, and the event outlives all that is read from it.
        unsafe {
            let event = self.0.call(|client, options, queue| {
                sys::rd_kafka_ListOffsets(client, list.ptr(), options, queue);
            })?;
            let results = items(event.get(), sys::rd_kafka_ListOffsets_result_infos);
            offsets(results.map(|info| sys::rd_kafka_ListOffsetsResultInfo_topic_partition(info)))
        }
    }

    /// The positions that `group` has stored in any of `partitions`.
    pub(crate) fn positions(&self, group: &str, partitions: &[Partition]) -> Reply<Offsets> {
        let list = list(partitions.iter().map(|partition| (partition, Offset::Invalid)))?;
        // SAFETY: the constructor copies its arguments, and the event is this call's result.
        unsafe {
            let ask =
                sys::rd_kafka_ListConsumerGroupOffsets_new(c_string(group)?.as_ptr(), list.ptr());
            let ask = Native::new(ask, sys::rd_kafka_ListConsumerGroupOffsets_destroy)?;
            let event = self.0.call_with(sys::rd_kafka_ListConsumerGroupOffsets, &[ask])?;
            group_offsets(items(event.get(), sys::rd_kafka_ListConsumerGroupOffsets_result_groups))
        }
    }

    /// Removes `group` with its positions. Kafka refuses while the group has members.
    pub(crate) fn delete(&self, group: &str) -> Reply {
        // SAFETY: the constructor copies its argument, and the event is this call's result.
        unsafe {
            let ask = sys::rd_kafka_DeleteGroup_new(c_string(group)?.as_ptr());
            let ask = Native::new(ask, sys::rd_kafka_DeleteGroup_destroy)?;
            let event = self.0.call_with(sys::rd_kafka_DeleteGroups, &[ask])?;
            group_offsets(items(event.get(), sys::rd_kafka_DeleteGroups_result_groups)).map(drop)
        }
    }

    /// Stores positions for `group`. Kafka refuses while the group has members.
    pub(crate) fn set_positions(&self, group: &str, positions: &Offsets) -> Reply {
        let list = list(positions.iter().map(|(partition, at)| (partition, Offset::Offset(*at))))?;
        // SAFETY: the constructor copies its arguments, and the event is this call's result.
        unsafe {
            let ask =
                sys::rd_kafka_AlterConsumerGroupOffsets_new(c_string(group)?.as_ptr(), list.ptr());
            let ask = Native::new(ask, sys::rd_kafka_AlterConsumerGroupOffsets_destroy)?;
            let event = self.0.call_with(sys::rd_kafka_AlterConsumerGroupOffsets, &[ask])?;
            let groups = items(event.get(), sys::rd_kafka_AlterConsumerGroupOffsets_result_groups);
            group_offsets(groups).map(drop)
        }
    }
}

fn list<'a>(entries: impl Iterator<Item = (&'a Partition, Offset)>) -> Reply<TopicPartitionList> {
    let mut list = TopicPartitionList::new();
    for ((topic, number), offset) in entries {
        list.add_partition(topic, *number).set_offset(offset)?;
    }
    Ok(list)
}

/// # Safety
/// The `groups` are alive.
unsafe fn group_offsets(
    groups: impl Iterator<Item = *const sys::rd_kafka_group_result_t>,
) -> Reply<Offsets> {
    let mut found = Offsets::new();
    for group in groups {
        // SAFETY: the caller's promise. A list has `cnt` elements.
        unsafe {
            check_error(sys::rd_kafka_group_result_error(group))?;
            if let Some(list) = sys::rd_kafka_group_result_partitions(group).as_ref() {
                let count = usize::try_from(list.cnt).unwrap_or_default();
                found.extend(offsets((0..count).map(|at| list.elems.add(at).cast_const()))?);
            }
        }
    }
    Ok(found)
}

/// The offsets of those `partitions` that have one.
///
/// # Safety
/// The `partitions` are alive.
unsafe fn offsets(
    partitions: impl Iterator<Item = *const sys::rd_kafka_topic_partition_t>,
) -> Reply<Offsets> {
    let mut found = Offsets::new();
    for partition in partitions {
        // SAFETY: the caller's promise.
        unsafe {
            let partition = &*partition;
            check(partition.err, ptr::null())?;
            if let Some(topic) = string(partition.topic).filter(|_| partition.offset >= 0) {
                found.insert((topic, partition.partition), partition.offset);
            }
        }
    }
    Ok(found)
}
