//! Helpers for `select!` loops.

/// Waits for the future in `slot` and empties the slot, or waits for ever if it is empty. It is
/// cancel safe.
pub(crate) async fn finished<F: Future + Unpin>(slot: &mut Option<F>) -> F::Output {
    let Some(future) = slot else { return std::future::pending().await };
    let output = future.await;
    *slot = None;
    output
}
