//! Small tools for `select!` loops.

/// Waits for the future in `slot` and empties it, or for ever if there is none. Cancelling the
/// wait leaves the future where it is.
pub(crate) async fn finished<F: Future + Unpin>(slot: &mut Option<F>) -> F::Output {
    let Some(future) = slot else { return std::future::pending().await };
    let output = future.await;
    *slot = None;
    output
}
