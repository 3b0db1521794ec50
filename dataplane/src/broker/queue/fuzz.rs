//! Fuzzing of the envelope.

use bytes::Bytes;

use super::envelope::{AMQP_EVENT_PREFIXES, Binding};
use crate::runtime::{
    fuzz::run_text,
    message::{Header, Message, Via},
};

#[test]
fn a_message_comes_out_of_a_queue_as_it_went_in() {
    let seeds = ["weir-key,weir-header-a,CC", "ce-specversion,ce-id,id,cloudEvents_id,specversion"];
    run_text(&seeds, |names| {
        let header = |name: &str| Header::new(name.to_owned(), name.to_owned());
        let (headers, key) = (names.split(',').map(header).collect(), Some(Bytes::from("k")));
        let message = Message { key, headers, ..Message::default() };
        for event_prefixes in [&[""], AMQP_EVENT_PREFIXES] {
            let binding = Binding { event_prefixes, is_reserved: |name| name == "CC" };
            let received =
                binding.decode(binding.encode(&message).1, Via::RoutingKey(String::new()), None);
            assert_eq!(received.record.message, message);
        }
        true
    });
}
