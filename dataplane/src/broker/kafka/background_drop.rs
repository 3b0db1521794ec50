//! Drops Kafka clients off the async threads.

use std::{ops::Deref, sync::Arc};

/// Owns a client and drops it on a separate thread, since that blocks while the broker is
/// unreachable.
pub(super) struct BackgroundDrop<T: Send + Sync + 'static> {
    client: Arc<T>,
    /// Dropped after `health`, so that it holds the last reference.
    dropper: DropOnThread<T>,
}

struct DropOnThread<T: Send + Sync + 'static> {
    client: Option<Arc<T>>,
    destroyed: tokio_util::sync::CancellationToken,
}

impl<T: Send + Sync + 'static> BackgroundDrop<T> {
    pub(super) fn new(client: T) -> Self {
        let client = Arc::new(client);
        let destroyed = tokio_util::sync::CancellationToken::new();
        Self { dropper: DropOnThread { client: Some(Arc::clone(&client)), destroyed }, client }
    }

    /// Waits until the client has been destroyed.
    pub(super) fn destroyed(&self) -> impl Future<Output = ()> + use<T> {
        self.dropper.destroyed.clone().cancelled_owned()
    }
}

impl<T: Send + Sync + 'static> Deref for BackgroundDrop<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.client
    }
}

impl<T: Send + Sync + 'static> Drop for DropOnThread<T> {
    fn drop(&mut self) {
        let last_reference = (self.client.take(), self.destroyed.clone().drop_guard());
        // If the thread cannot start, the closure is dropped here, which is slow but correct.
        let _ =
            std::thread::Builder::new().name("kafka-close".into()).spawn(|| drop(last_reference));
    }
}
