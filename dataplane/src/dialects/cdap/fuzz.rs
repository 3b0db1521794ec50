//! Fuzzing of CDAP's bodies, ids, transactions and marks.

use bytes::Bytes;

use super::{
    avro::Binary,
    ids::MessageId,
    journal::Entry,
    json::Json,
    marks::{self, Mark},
    transaction::Transaction,
    wire::{Encoding, Flavor},
};
use crate::{
    delivery::ControlRecord,
    runtime::{
        fuzz::{run, run_text},
        message::{Place, Record},
    },
};

/// Reads `body` as that of every call.
fn read(encoding: &dyn Encoding, body: &[u8]) -> bool {
    let (body, mut is_read) = (Bytes::copy_from_slice(body), false);
    if let Ok(publication) = encoding.read_publication(body.clone()) {
        assert!(publication.payloads.iter().map(|one| one.len() + 1).sum::<usize>() <= body.len());
        is_read = true;
    }
    for flavor in [Flavor::Guide, Flavor::Service] {
        is_read |= encoding.read_query(body.clone(), flavor).is_ok();
        if let Ok(rollback) = encoding.read_rollback(body.clone(), flavor) {
            let written = encoding.write_rollback(&rollback).into();
            let again = encoding.read_rollback(written, Flavor::Service).unwrap();
            assert_eq!((again.pointer, again.stamps), (rollback.pointer, rollback.stamps));
            is_read = true;
        }
    }
    is_read
}

#[test]
fn binary_bodies_stay_within_their_bytes_and_a_rollback_is_read_as_written() {
    let seeds: [&[u8]; 3] = [
        b"\x02\x01\x04\x02a\x02\x02b\x00",
        b"\x00\x0e\x08\x02\x0a\x04",
        b"\x00\x04id\x01\x00\x14\x02",
    ];
    run(&seeds, |body| read(&Binary, body));
}

#[test]
fn json_bodies_do_likewise() {
    let seeds = [
        r#"{"transactionWritePointer":{"long":7},"messages":["a","\u00ff"]}"#,
        r#"{"startFrom":{"bytes":"id"},"inclusive":false,"limit":"5","transaction":null}"#,
        r#"{"transactionWritePointer":7,"rollbackRange":{"startTimestamp":1,"startSequenceId":-2,
            "endTimestamp":3,"endSequenceId":4}}"#,
    ];
    run(&seeds, |body| read(&Json, body));
}

#[test]
fn no_id_comes_before_the_first_of_its_time() {
    run(&[MessageId::first_at(1_900_000_000_000).as_bytes()], |bytes| {
        let Ok(id) = MessageId::parse(bytes) else { return false };
        assert!(id.as_bytes() == bytes && MessageId::first_at(id.time()) <= id);
        true
    });
}

#[test]
fn a_transaction_ends_where_it_says() {
    let seed = [
        &b"\x0a\0\x01\0\0\0\0\0\0\0\x1e\x0a\0\x02\0\0\0\0\0\0\0\x14"[..],
        b"\x0f\0\x03\x0a\0\0\0\x01\0\0\0\0\0\0\0\x05\x08\0\x09\0\0\0\x02",
        b"\x0d\0\x20\x0b\x0c\0\0\0\x01\0\0\0\x01k\x02\0\x01\x01\0\0",
    ];
    run(&[seed.concat()], |bytes| {
        let parses = |bytes: &[u8]| Transaction::parse(Bytes::copy_from_slice(bytes)).is_ok();
        let is_whole = parses(bytes);
        assert!(
            !is_whole || !(parses(&bytes[..bytes.len() - 1]) || parses(&[bytes, b"\0"].concat()))
        );
        is_whole
    });
}

#[test]
fn a_rollback_is_read_as_it_was_noted() {
    let read = |note: ControlRecord| {
        let record = Record::new(note.into(), Place::Log { partition: 0, offset: 0 }, 0);
        Mark::of(&Entry { offset: 0, record }).ok().flatten()
    };
    run_text(&["cdap/1 rollback 7 -1 65536"], |text| {
        let note = ControlRecord { text: text.to_owned(), body: Bytes::new() };
        let Some(Mark::Rollback(first)) = read(note) else { return false };
        let Some(Mark::Rollback(again)) = read(marks::rollback(&first)) else {
            panic!("it is lost")
        };
        assert_eq!((again.pointer, again.stamps), (first.pointer, first.stamps));
        true
    });
}
