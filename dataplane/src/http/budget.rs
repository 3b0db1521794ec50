//! The memory budget that the bodies of all requests share.

use std::sync::LazyLock;

use tokio::sync::{Semaphore, SemaphorePermit};

use crate::runtime::{
    error::{Error, ErrorKind, Result},
    limits,
};

/// Bodies larger than this cannot use the last eighth of the budget, which keeps acknowledgements
/// and ordinary messages moving.
const SMALL: usize = 64 << 10;
/// The approximate memory overhead of one message in a batch, until it is confirmed.
const MESSAGE_BYTES: usize = 512;

static BUDGET: LazyLock<Semaphore> =
    LazyLock::new(|| Semaphore::new(limits::get().total_body_bytes()));

/// A share of the budget, which is released on drop.
#[derive(Default)]
pub(crate) struct Reservation(Option<SemaphorePermit<'static>>);

impl Reservation {
    pub(crate) fn new(bytes: usize) -> Result<Self> {
        let mut held = Self::default();
        held.grow(bytes).map(|()| held)
    }

    pub(crate) fn bytes(&self) -> usize {
        self.0.as_ref().map_or(0, SemaphorePermit::num_permits)
    }

    /// Fails unless it could grow by `bytes` now.
    pub(super) fn check_capacity(&self, bytes: usize) -> Result<()> {
        let reserved = if self.bytes() + bytes > SMALL { reserve() } else { 0 };
        if bytes + reserved <= BUDGET.available_permits() { Ok(()) } else { Err(used_up()) }
    }

    pub(crate) fn grow(&mut self, bytes: usize) -> Result<()> {
        self.check_capacity(bytes)?;
        let more = bytes.try_into().ok().and_then(|bytes| BUDGET.try_acquire_many(bytes).ok());
        let more = more.ok_or_else(used_up)?;
        match &mut self.0 {
            Some(held) => held.merge(more),
            None => self.0 = Some(more),
        }
        Ok(())
    }

    /// Adds the overhead of the messages that a body was split into, capped at what an idle sidecar
    /// has free.
    pub(crate) fn add_messages(&mut self, count: usize) -> Result<()> {
        let most = (limits::get().total_body_bytes() - 2 * reserve()).saturating_sub(self.bytes());
        self.grow(count.saturating_mul(MESSAGE_BYTES).min(most))
    }
}

fn reserve() -> usize {
    limits::get().total_body_bytes() / 8
}

fn used_up() -> Error {
    ErrorKind::SlowDown.because(
        "too many bytes are in flight in the sidecar; slow down, or raise \
         --max-total-body-size",
    )
}
