//! The data folder: all that Weir keeps between runs when it has no cluster.

use std::{
    fs::{self, DirBuilder, File, TryLockError},
    io::{self, ErrorKind, Write},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, bail, ensure};
use base64::{Engine, prelude::BASE64_STANDARD};
use parking_lot::Mutex;
use tempfile::NamedTempFile;
use weir_crds::{RootKey, config::desired};
use weir_dataplane::broker::embedded::Log;

use super::{LocalState, ResolvedManifests, unblock};

/// The version of the folder's layout and of the state file.
const VERSION: u32 = 1;

const FORMAT: &str = "format";
const KEY: &str = "root.key";
const STATE_FILE: &str = "ledger";
const LOCK: &str = "lock";
const LOG: &str = "log";

/// An open data folder. Clones share it. Opening it or its log blocks.
#[derive(Clone)]
pub(crate) struct DataFolder(Arc<Inner>);

struct Inner {
    path: PathBuf,
    key: RootKey,
    state: Mutex<Arc<LocalState>>,
    /// Held while the state file is written. A file lock keeps other processes out.
    writer: Mutex<Option<File>>,
}

impl DataFolder {
    /// Opens the folder exclusively, and creates it if needed.
    pub(crate) fn lock(path: &Path) -> anyhow::Result<Self> {
        Self::create(path)?;
        let lock = File::create(path.join(LOCK)).with_context(|| cannot("write to", path))?;
        match lock.try_lock() {
            Ok(()) => Self::load(path, Some(lock)),
            Err(TryLockError::WouldBlock) => bail!(
                "the data folder {} is in use by another `weir dev` or `weir apply`; stop that \
                 one, or name another folder with --data-dir",
                path.display()
            ),
            Err(TryLockError::Error(error)) => Err(error).with_context(|| cannot("lock", path)),
        }
    }

    /// Opens the folder read-only, even if another process uses it. It is created if needed, so
    /// that passwords derived now stay valid.
    pub(crate) fn share(path: &Path) -> anyhow::Result<Self> {
        Self::create(path)?;
        Self::load(path, None)
    }

    /// Opens the folder to read, if it exists. It writes nothing.
    pub(crate) fn existing(path: &Path) -> anyhow::Result<Option<Self>> {
        has_format(path)?.then(|| Self::load(path, None)).transpose()
    }

    fn create(path: &Path) -> anyhow::Result<()> {
        if has_format(path)? {
            return Ok(());
        }
        let is_new = !path.exists();
        let mut secret = [0; 32];
        getrandom::fill(&mut secret).context("cannot generate a root key")?;
        let create = || {
            DirBuilder::new().recursive(true).mode(0o700).create(path)?;
            if is_new {
                write_once(path, ".gitignore", "*\n")?;
            }
            write_once(path, KEY, &(BASE64_STANDARD.encode(secret) + "\n"))?;
            // Written last, because it marks the folder as complete.
            write_once(path, FORMAT, &format!("{VERSION}\n"))
        };
        create().with_context(|| cannot("make", path))
    }

    fn load(path: &Path, lock: Option<File>) -> anyhow::Result<Self> {
        let secret = read(&path.join(KEY))?.filter(|secret| secret.trim().len() >= 32);
        let secret = secret.with_context(|| damaged(&path.join(KEY)))?;
        let state = read(&path.join(STATE_FILE))?.map(|text| serde_json::from_str(&text));
        let state = state.transpose().with_context(|| damaged(&path.join(STATE_FILE)))?;
        Ok(Self(Arc::new(Inner {
            path: path.to_owned(),
            key: RootKey::new(secret.trim().as_bytes()),
            state: Mutex::new(Arc::new(state.unwrap_or_default())),
            writer: Mutex::new(lock),
        })))
    }

    /// What every generated password is derived from.
    pub(crate) fn key(&self) -> &RootKey {
        &self.0.key
    }

    /// Whether the embedded log exists.
    pub(crate) fn has_log(&self) -> bool {
        self.0.path.join(LOG).exists()
    }

    /// Opens the embedded log, which only one process can have open.
    pub(crate) fn open_log(&self) -> anyhow::Result<Log> {
        Ok(Log::open(self.0.path.join(LOG))?)
    }

    /// The state as it was last stored.
    pub(crate) fn state(&self) -> Arc<LocalState> {
        Arc::clone(&self.0.state.lock())
    }

    /// Stores the deletion policies of `declared`, and returns each broker's desired state.
    pub(crate) async fn declare(
        &self,
        declared: &Arc<ResolvedManifests>,
    ) -> anyhow::Result<Vec<desired::Broker>> {
        let declared = Arc::clone(declared);
        self.update(move |state| state.declare(&declared)).await
    }

    /// Changes the state atomically. The change is on disk when this returns successfully.
    pub(super) async fn update<T: Send + 'static>(
        &self,
        change: impl FnOnce(&mut LocalState) -> T + Send + 'static,
    ) -> anyhow::Result<T> {
        let folder = self.clone();
        unblock(move || {
            let Inner { path, state, writer, .. } = &*folder.0;
            let writer = writer.lock();
            ensure!(writer.is_some(), "the data folder is open only to read");
            let before = folder.state();
            let mut after = LocalState::clone(&before);
            let result = change(&mut after);
            if after != *before {
                let text = serde_json::to_string(&after)?;
                replace(path, STATE_FILE, &text).with_context(|| cannot("write to", path))?;
                *state.lock() = Arc::new(after);
            }
            Ok(result)
        })
        .await
    }
}

/// Whether `path` is a data folder already. One that this version cannot read is an error.
fn has_format(path: &Path) -> anyhow::Result<bool> {
    let file = path.join(FORMAT);
    let Some(text) = read(&file)? else { return Ok(false) };
    let version: u32 = text.trim().parse().with_context(|| damaged(&file))?;
    ensure!(
        version <= VERSION,
        "the data folder {} has format {version}, and this Weir reads up to {VERSION}; upgrade \
         Weir, or name another folder with --data-dir",
        path.display()
    );
    Ok(true)
}

fn read(file: &Path) -> anyhow::Result<Option<String>> {
    match fs::read_to_string(file) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        read => read.map(Some).with_context(|| format!("cannot read {}", file.display())),
    }
}

/// A temporary file that only its owner can read, and that is not yet under its final name.
fn draft(folder: &Path, text: &str) -> io::Result<NamedTempFile> {
    let mut draft = NamedTempFile::new_in(folder)?;
    draft.write_all(text.as_bytes())?;
    draft.as_file().sync_all()?;
    Ok(draft)
}

fn replace(folder: &Path, name: &str, text: &str) -> io::Result<()> {
    draft(folder, text)?.persist(folder.join(name))?;
    File::open(folder)?.sync_all()
}

/// Of two processes that write at once, one wins, and both then read the same.
fn write_once(folder: &Path, name: &str, text: &str) -> io::Result<()> {
    match draft(folder, text)?.persist_noclobber(folder.join(name)) {
        Err(lost) if lost.error.kind() != ErrorKind::AlreadyExists => Err(lost.error),
        _ => File::open(folder)?.sync_all(),
    }
}

fn cannot(verb: &str, folder: &Path) -> String {
    format!("cannot {verb} the data folder {} (--data-dir names another)", folder.display())
}

fn damaged(file: &Path) -> String {
    format!(
        "{} is missing or damaged; restore it, or name another folder with --data-dir",
        file.display()
    )
}
