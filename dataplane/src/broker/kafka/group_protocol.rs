//! Chooses how a consumer takes part in its group, and explains why a group refuses it.
//!
//! All members of a classic group must have an assignor in common. librdkafka's default ones are
//! eager, and it cannot offer those together with the cooperative one. So a group that may have other
//! members is joined with the eager ones, which Java's clients offer too, and any other with the
//! cooperative one. If the members that are there refuse that choice, the other is tried.

use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use weir_crds::config::sidecar::KafkaGroup;

use super::{
    ClientSettings,
    health::refused,
    member::{GroupMember, SESSION_TIMEOUT, failed},
};
use crate::runtime::error::{Error, ErrorKind};

const ASSIGNORS: &str = "partition.assignment.strategy";
const EAGER: &str = "range,roundrobin";
const COOPERATIVE: &str = "cooperative-sticky";

/// The settings to join `group` with, and those to try if it has no assignor in common with them.
pub(super) fn settings(
    common: &ClientSettings,
    group: &KafkaGroup,
) -> (ClientSettings, Option<ClientSettings>) {
    let mut first = common.clone();
    first.set_all(&group.member_config);
    // Under KIP-848, Kafka decides the rest.
    if first.get("group.protocol") == Some("consumer") {
        return (first, None);
    }
    first.set_default("session.timeout.ms", &SESSION_TIMEOUT.as_millis().to_string());
    first.set_default("heartbeat.interval.ms", "1000");
    if first.get(ASSIGNORS).is_some() {
        return (first, None);
    }
    let (preferred, other) =
        if group.is_shared { (EAGER, COOPERATIVE) } else { (COOPERATIVE, EAGER) };
    let mut second = first.clone();
    first.set(ASSIGNORS, preferred);
    second.set(ASSIGNORS, other);
    (first, Some(second))
}

/// Whether a member with these settings gives up all its partitions in each rebalance.
pub(super) fn is_eager(settings: &ClientSettings) -> bool {
    settings.get(ASSIGNORS).is_some_and(|assignors| assignors != COOPERATIVE)
}

/// The error that ends `member`, or `None` if librdkafka recovers from `error` by itself.
pub(super) fn refusal(member: &GroupMember, error: &KafkaError) -> Option<Error> {
    let is_fatal = matches!(error, KafkaError::MessageConsumptionFatal(_));
    let fatal = is_fatal.then(|| member.fatal_error()).flatten();
    let cause = match fatal.or(error.rdkafka_error_code())? {
        code @ Code::TopicAuthorizationFailed => return Some(refused(&member.topic, code)),
        Code::GroupAuthorizationFailed => {
            "its user may not read that group; retry once the Subscription is Ready or, with \
             accessControl: Unmanaged, give the user Read on the group"
        }
        Code::InconsistentGroupProtocol => {
            "its members have no assignor in common with this one; set partition.assignment.strategy \
             in kafka.clientConfig to one of theirs, or have them offer range"
        }
        Code::InvalidSessionTimeout => {
            "it does not allow the session timeout; set session.timeout.ms in kafka.clientConfig \
             within the cluster's group.min.session.timeout.ms and group.max.session.timeout.ms"
        }
        Code::GroupMaxSizeReached => {
            "it has as many members as the cluster allows; run fewer replicas, or raise group.max.size"
        }
        Code::UnsupportedAssignor => {
            "the cluster has no such assignor; change group.remote.assignor in kafka.clientConfig"
        }
        Code::UnsupportedFeature | Code::UnsupportedVersion | Code::GroupIdNotFound if is_fatal => {
            "the cluster or the group does not take the protocol of KIP-848; remove group.protocol \
             from kafka.clientConfig"
        }
        _ => return is_fatal.then(|| failed("consuming", error)),
    };
    let group = &member.group;
    Some(ErrorKind::Unavailable.because(format!(
        "Kafka refuses to let this client join the group {group:?}, since {cause}"
    )))
}
