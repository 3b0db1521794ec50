//! Fuzzing of the last event id.

use super::event_id;
use crate::runtime::fuzz::run_text;

#[test]
fn an_event_id_is_read_as_it_is_written() {
    run_text(&["orders@0#41,1#7;returns@0#-1", "b3JkZXJzQDAjNDE="], |text| {
        let Ok(cursors) = event_id::read(text) else { return false };
        for is_encoded in [false, true] {
            let named = cursors.iter().map(|(topic, cursor)| (topic.as_str(), cursor));
            assert_eq!(event_id::read(&event_id::write(named, is_encoded)).as_ref(), Ok(&cursors));
        }
        true
    });
}
