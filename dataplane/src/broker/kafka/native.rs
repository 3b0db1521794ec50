//! The few calls of librdkafka that the `rdkafka` crate lacks.
#![expect(unsafe_code, reason = "these calls exist only in the raw bindings")]

use std::{ffi::CStr, ops::Range, ptr, time::Duration};

use rdkafka::{ClientContext, bindings as sys, client::Client, error::RDKafkaErrorCode as Code};

/// The offsets that `partition` held at the last fetch. An end that is not known yet is negative.
pub(super) fn last_extent(
    client: &Client<impl ClientContext>,
    topic: &CStr,
    partition: i32,
) -> Range<i64> {
    let (client, mut oldest, mut end) = (client.native_ptr(), -1, -1);
    // SAFETY: the client and the name are alive, and the call writes only the two numbers.
    unsafe {
        let (oldest, end) = (&raw mut oldest, &raw mut end);
        sys::rd_kafka_get_watermark_offsets(client, topic.as_ptr(), partition, oldest, end);
    }
    oldest..end
}

/// How many fetched messages and other events a consumer has waiting.
pub(super) fn queue_length(client: &Client<impl ClientContext>) -> usize {
    // SAFETY: the client is alive, and the reference to its queue is given back once.
    unsafe {
        let queue = sys::rd_kafka_queue_get_consumer(client.native_ptr());
        if queue.is_null() {
            return 0;
        }
        let length = sys::rd_kafka_queue_length(queue);
        sys::rd_kafka_queue_destroy(queue);
        length
    }
}

/// The low 32 bits of the random id that `topic` got at creation, or 0 if Kafka has no topic ids.
/// Blocks the thread.
pub(super) fn topic_id(
    client: &Client<impl ClientContext>,
    topic: &CStr,
    timeout: Duration,
) -> Result<u32, Code> {
    let (client, mut names) = (client.native_ptr(), [topic.as_ptr()]);
    let millis = i32::try_from(timeout.as_millis()).unwrap_or(i32::MAX);
    // SAFETY: the client and the name are alive, the call copies its arguments, and each object is
    // destroyed once. A result that comes after its queue is destroyed is discarded.
    unsafe {
        let any_call = sys::rd_kafka_admin_op_t::RD_KAFKA_ADMIN_OP_ANY;
        let options = sys::rd_kafka_AdminOptions_new(client, any_call);
        sys::rd_kafka_AdminOptions_set_request_timeout(options, millis, ptr::null_mut(), 0);
        let topics = sys::rd_kafka_TopicCollection_of_topic_names(names.as_mut_ptr(), names.len());
        let queue = sys::rd_kafka_queue_new(client);
        sys::rd_kafka_DescribeTopics(client, topics, options, queue);
        let event = sys::rd_kafka_queue_poll(queue, millis);
        let id = if event.is_null() { Err(Code::OperationTimedOut) } else { described_id(event) };
        sys::rd_kafka_event_destroy(event);
        sys::rd_kafka_queue_destroy(queue);
        sys::rd_kafka_TopicCollection_destroy(topics);
        sys::rd_kafka_AdminOptions_destroy(options);
        id
    }
}

/// # Safety
/// `event` is the live result of `rd_kafka_DescribeTopics`.
unsafe fn described_id(event: *mut sys::rd_kafka_event_t) -> Result<u32, Code> {
    let check = |code| match Code::from(code) {
        Code::NoError => Ok(()),
        code => Err(code),
    };
    // SAFETY: the caller's promise. All that is read belongs to the event, and the array has
    // `count` items.
    unsafe {
        check(sys::rd_kafka_event_error(event))?;
        let mut count = 0;
        let topics = sys::rd_kafka_DescribeTopics_result_topics(event, &raw mut count);
        if count == 0 {
            return Err(Code::UnknownTopicOrPartition);
        }
        // The code of a null error is `NoError`.
        check(sys::rd_kafka_error_code(sys::rd_kafka_TopicDescription_error(*topics)))?;
        let id = sys::rd_kafka_TopicDescription_topic_id(*topics);
        let bits = sys::rd_kafka_Uuid_least_significant_bits(id);
        Ok(u32::try_from(bits & i64::from(u32::MAX)).unwrap_or_default())
    }
}
