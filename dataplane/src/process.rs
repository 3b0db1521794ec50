//! What Weir's programs do alike.

use tokio::signal::unix::{SignalKind, signal};

/// Chooses the cryptography behind TLS. Call it before any connection is made.
pub fn init_tls() {
    #[expect(deprecated, reason = "unlike aws-lc, ring builds with a C compiler alone")]
    let _ = rustls::crypto::ring::default_provider().install_default();
}

/// Ends at `SIGTERM` or `SIGINT`. It listens from the call, not from its first poll.
pub fn shutdown_signal() -> impl Future<Output = ()> {
    let listen = |kind| {
        let signal = signal(kind);
        async move {
            match signal {
                Ok(mut signal) => drop(signal.recv().await),
                // The signal then keeps its default effect, which also ends the process.
                Err(_) => std::future::pending().await,
            }
        }
    };
    let (terminate, interrupt) = (listen(SignalKind::terminate()), listen(SignalKind::interrupt()));
    async move {
        tokio::select! {
            () = terminate => {}
            () = interrupt => {}
        }
    }
}
