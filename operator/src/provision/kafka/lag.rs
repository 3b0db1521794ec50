//! Measures the lag of Kafka consumer groups.

use weir_crds::config::sidecar::Consumer;

use super::{
    Kafka, READ_TIMEOUT,
    admin::{Edge, Groups, Partition, Reply},
    positions::partitions,
};

/// It takes three calls, and one for each consumer.
pub(super) async fn measure(kafka: &Kafka, consumers: &[&Consumer]) -> Reply<Vec<Option<i64>>> {
    let Some(any_group) = consumers.first().map(|first| first.group.clone()) else {
        return Ok(Vec::new());
    };
    let names: Vec<_> =
        consumers.iter().map(|c| (c.group.clone(), c.source.name.clone())).collect();
    let measuring = kafka.session(READ_TIMEOUT, move |session| {
        let layouts = session.topics()?;
        let readers = names.into_iter().map(|(group, topic)| {
            (group, partitions(&topic, layouts.get(&topic).map_or(0, |layout| layout.partitions)))
        });
        session.with_groups(&any_group, |groups| lags(groups, &readers.collect::<Vec<_>>()))?
    });
    measuring.await
}

fn lags(groups: &Groups<'_>, readers: &[(String, Vec<Partition>)]) -> Reply<Vec<Option<i64>>> {
    let mut all: Vec<_> = readers.iter().flat_map(|(_, read)| read).cloned().collect();
    all.sort_unstable();
    all.dedup();
    if all.is_empty() {
        return Ok(Vec::new());
    }
    let (starts, ends) = (groups.edges(&all, Edge::Start)?, groups.edges(&all, Edge::End)?);
    let lag = |(group, read): &(String, Vec<Partition>)| {
        let positions = (!read.is_empty()).then(|| groups.positions(group, read).ok())??;
        let behind = |partition| {
            let position = positions.get(partition).max(starts.get(partition))?;
            Some((ends.get(partition)? - position).max(0))
        };
        read.iter().map(behind).sum()
    };
    Ok(readers.iter().map(lag).collect())
}
