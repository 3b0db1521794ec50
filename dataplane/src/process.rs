//! What Weir's programs do alike.

use std::io::IsTerminal;

use tokio::signal::unix::{SignalKind, signal};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::EnvFilter;

/// Logs to standard error at the level that `WEIR_LOG` names, which is `info` by default. Lines are
/// JSON in a Kubernetes pod, and text elsewhere.
pub fn init_logging() {
    let filter = EnvFilter::builder()
        .with_default_directive(LevelFilter::INFO.into())
        .with_env_var("WEIR_LOG")
        .from_env_lossy();
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr);
    if std::env::var_os("KUBERNETES_SERVICE_HOST").is_some() {
        logs.json().flatten_event(true).init();
    } else {
        logs.with_ansi(std::io::stderr().is_terminal()).with_target(false).init();
    }
}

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
