//! Watches the manifest files for changes.
//!
//! It polls, which works alike for editors that rename, mounted volumes and network folders.

use std::{sync::Arc, time::Duration};

use futures::Stream;
use weir_crds::RootKey;

use crate::{
    local::{ResolvedManifests, unblock},
    manifest::{Sources, Stamp},
};

const POLL: Duration = Duration::from_millis(200);

/// The manifests as they are now, and each later version that has no fault.
pub(super) async fn watch(
    sources: Sources,
    key: RootKey,
    service_account: Option<String>,
) -> anyhow::Result<(ResolvedManifests, impl Stream<Item = ResolvedManifests>)> {
    let reader = Arc::new(Reader { sources, key, service_account });
    let loaded = reader.stamp().await?;
    let first = reader.load().await?;
    let later = futures::stream::unfold((reader, loaded), async |(reader, mut loaded)| {
        loop {
            match reader.next(&mut loaded).await {
                Ok(declared) => return Some((declared, (reader, loaded))),
                Err(error) => tracing::error!("the last good configuration stays, since {error:#}"),
            }
        }
    });
    Ok((first, later))
}

struct Reader {
    sources: Sources,
    key: RootKey,
    service_account: Option<String>,
}

impl Reader {
    /// Waits for files that differ from `loaded`. They count only if they are unchanged from before
    /// a pause until after they are read, because a half-written file could look like a removed
    /// Topic.
    async fn next(self: &Arc<Self>, loaded: &mut Stamp) -> anyhow::Result<ResolvedManifests> {
        let mut before = loaded.clone();
        loop {
            tokio::time::sleep(POLL).await;
            let now = self.stamp().await?;
            if now == before && now != *loaded {
                let declared = self.load().await;
                if self.stamp().await? == now {
                    *loaded = now;
                    return declared;
                }
            }
            before = now;
        }
    }

    async fn stamp(self: &Arc<Self>) -> anyhow::Result<Stamp> {
        let reader = Arc::clone(self);
        unblock(move || Ok(reader.sources.stamp())).await
    }

    async fn load(self: &Arc<Self>) -> anyhow::Result<ResolvedManifests> {
        let reader = Arc::clone(self);
        let load = move || {
            ResolvedManifests::load(&reader.sources, &reader.key, reader.service_account.as_deref())
        };
        unblock(load).await
    }
}
