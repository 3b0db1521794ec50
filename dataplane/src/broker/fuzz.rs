//! Fuzzing of cursors and of offset commit metadata.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};

use super::{
    Cursor,
    offsets::{Checkpoint, OffsetTracker, SourceInfo},
};
use crate::runtime::fuzz::{run, run_text};

#[test]
fn a_cursor_is_read_as_it_prints() {
    run_text(&["0:17,1:4", "3-16"], |text| {
        let Ok(cursor) = text.parse::<Cursor>() else { return false };
        assert!(cursor.iter().all(|(partition, offset)| partition >= 0 && offset >= 0));
        assert_eq!(cursor.to_string().parse(), Ok(cursor));
        true
    });
}

#[test]
fn storing_metadata_again_settles_nothing_more() {
    let second = b"\x0e\0\0\x09\0\0\0\x0a\x01\0\x01\0\x01\x02\x01\x03\x01\0";
    run(&[&b"\x01\x03\x02\x00"[..], b"\x05\x01\x09\x00", second], |bytes| {
        let stores_metadata = |version: &u8| {
            let metadata = format!("weir{version}:{}", URL_SAFE_NO_PAD.encode(bytes));
            let mut first = OffsetTracker::restore(&Checkpoint { offset: 7, metadata });
            let (stored, start) =
                (first.checkpoint(SourceInfo::default(), 3000), first.first_unsettled());
            let mut second = OffsetTracker::restore(&stored);
            for offset in start..start.saturating_add(64) {
                let (before, after) = (first.read(offset, None), second.read(offset, None));
                assert!(before.is_none() || after.is_some(), "{offset} is lost");
            }
            !stored.metadata.is_empty()
        };
        [1, 2].iter().filter(|version| stores_metadata(version)).count() > 0
    });
}
