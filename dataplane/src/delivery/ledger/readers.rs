//! What a ledger knows of the clients that stay between polls.

use std::collections::HashMap;

#[derive(Default)]
pub(super) struct Readers(HashMap<u64, Reader>);

#[derive(Default)]
struct Reader {
    held: usize,
    /// It has settled nothing since the lease of this number began.
    quiet_since: u64,
    is_silent: bool,
}

impl Readers {
    pub(super) fn held_by(&self, reader: u64) -> usize {
        self.0.get(&reader).map_or(0, |reader| reader.held)
    }

    pub(super) fn hold(&mut self, reader: u64) {
        self.0.entry(reader).or_default().held += 1;
    }

    pub(super) fn release(&mut self, reader: u64) {
        self.0.entry(reader).and_modify(|reader| reader.held -= 1);
    }

    /// Notes that `reader` has settled something before the lease `next_lease` began.
    pub(super) fn hear(&mut self, reader: u64, next_lease: u64) {
        self.0
            .entry(reader)
            .and_modify(|one| (one.quiet_since, one.is_silent) = (next_lease, false));
    }

    pub(super) fn note_expiry(&mut self, reader: u64, lease: u64) {
        self.0.entry(reader).and_modify(|one| one.is_silent |= lease >= one.quiet_since);
    }

    pub(super) fn take_silence(&mut self, reader: u64) -> bool {
        self.0.get_mut(&reader).is_some_and(|reader| std::mem::take(&mut reader.is_silent))
    }

    pub(super) fn forget(&mut self, reader: u64) {
        self.0.remove(&reader);
    }
}
