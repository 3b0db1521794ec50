//! Process setup that both programs share: the allocator, the TLS provider and signals.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::signal::unix::{SignalKind, signal};

/// Tunes the allocator and installs the TLS crypto provider. Call it first, before any thread
/// starts.
pub fn init() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    give_large_buffers_back();
    #[expect(deprecated, reason = "unlike aws-lc, ring builds with a C compiler alone")]
    let _ = rustls::crypto::ring::default_provider().install_default();
}

/// By default, glibc raises its thresholds after one large allocation and then keeps such buffers
/// after they are freed, per thread. A sidecar would hold several times its budget permanently.
/// glibc would also keep free memory in eight arenas per core of the node.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[expect(unsafe_code, reason = "glibc's settings have no safe interface")]
fn give_large_buffers_back() {
    // SAFETY: `mallopt` takes only numbers, and no other thread is allocating yet.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 1 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 4 << 20);
        libc::mallopt(libc::M_ARENA_MAX, 4);
    }
}

/// Gives the allocator's free pages back to the system, in the background and at a bounded rate.
pub(crate) fn release_free_memory() {
    const INTERVAL: Duration = Duration::from_millis(100);
    static LAST: Mutex<Option<Instant>> = Mutex::new(None);
    let mut last = LAST.lock();
    if last.is_none_or(|at| at.elapsed() >= INTERVAL) {
        *last = Some(Instant::now());
        #[cfg(all(target_os = "linux", target_env = "gnu"))]
        #[expect(unsafe_code, reason = "glibc's allocator has no safe interface")]
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            // SAFETY: `malloc_trim` takes only a number, and any thread may call it.
            runtime.spawn_blocking(|| unsafe { libc::malloc_trim(0) });
        }
    }
}

/// Completes on `SIGTERM` or `SIGINT`. It listens from the call, not from its first poll.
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
