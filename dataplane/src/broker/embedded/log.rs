//! The embedded log's API for the provisioner and the data path: topics, groups, appends and reads.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    fs, io,
    ops::Range,
    path::Path,
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use redb::{Database, ReadTransaction, ReadableDatabase};
use tokio::sync::watch;
use weir_crds::resources::StartFrom;

use super::{
    LogError, store,
    writer::{Writer, transact},
};
use crate::{
    broker::offsets::Checkpoint,
    runtime::message::{Message, now_millis},
};

const CACHE_BYTES: usize = 8 << 20;

/// A durable log in a folder. A write has been synced to disk by the time it returns. Clones share
/// the log, which closes when the last is dropped.
#[derive(Clone)]
pub struct Log(Arc<Inner>);

struct Inner {
    writer: Writer,
    database: Arc<Database>,
    topic_state: Mutex<HashMap<Arc<str>, Arc<TopicState>>>,
}

/// What the users of one topic share in memory.
#[derive(Default)]
pub(super) struct TopicState {
    /// Counts how often the topic has been deleted, and wakes its readers at each write.
    pub(super) deletions: watch::Sender<u64>,
    /// Each group has one reader at a time.
    readers: Mutex<HashMap<String, Arc<tokio::sync::Mutex<()>>>>,
    /// The groups whose positions were deleted with the topic. If the topic is recreated, they
    /// start at its oldest message.
    former_groups: Mutex<BTreeSet<String>>,
}

impl TopicState {
    pub(super) fn group_lock(&self, group: &str) -> Arc<tokio::sync::Mutex<()>> {
        let mut readers = self.readers.lock();
        readers.retain(|_, group_lock| Arc::strong_count(group_lock) > 1);
        Arc::clone(readers.entry(group.to_owned()).or_default())
    }
}

/// A topic of the [`Log`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TopicInfo {
    /// How long it keeps a message. `None` means forever.
    pub retention: Option<Duration>,
    /// The groups that have a position in it.
    pub groups: BTreeSet<String>,
}

impl Log {
    /// Opens the log in `folder`, or starts one there. Blocks the thread.
    pub fn open(folder: impl AsRef<Path>) -> Result<Self, LogError> {
        let folder = folder.as_ref();
        Self::try_open(folder).map_err(|cause| {
            LogError::Open(format!("cannot open the embedded log in {}: {cause}", folder.display()))
        })
    }

    fn try_open(folder: &Path) -> Result<Self, Box<dyn std::error::Error>> {
        check_format(folder)?;
        let opened =
            Database::builder().set_cache_size(CACHE_BYTES).create(folder.join("log.redb"));
        if let Err(redb::DatabaseError::DatabaseAlreadyOpen) = opened {
            return Err("another process has it open; stop that, or name another folder".into());
        }
        let database = Arc::new(opened?);
        transact(&database, store::create_tables)?;
        fs::File::open(folder)?.sync_all()?;
        let writer = Writer::start(Arc::clone(&database))?;
        Ok(Self(Arc::new(Inner { writer, database, topic_state: Mutex::default() })))
    }

    /// The topics, by their keys.
    pub async fn topics(&self) -> Result<BTreeMap<String, TopicInfo>, LogError> {
        let (rows, groups) = self.read(|at| Ok((store::topics(at)?, store::groups(at)?))).await?;
        let mut topics = BTreeMap::new();
        for row in rows {
            let retention = row
                .retention
                .map(|retention_millis| Duration::from_millis(retention_millis.unsigned_abs()));
            topics.insert(row.key, TopicInfo { retention, groups: BTreeSet::new() });
        }
        for (topic, group) in groups {
            topics.entry(topic).or_default().groups.insert(group);
        }
        Ok(topics)
    }

    /// Creates a topic, or changes its retention.
    pub async fn put_topic(&self, key: &str, retention: Option<Duration>) -> Result<(), LogError> {
        let retention_millis = retention
            .map(|retention_millis| retention_millis.as_millis().try_into().unwrap_or(i64::MAX));
        let key = key.to_owned();
        self.write(move |write| store::put_topic(write, &key, retention_millis)).await
    }

    /// Removes a topic with its messages and positions, if it exists.
    pub async fn delete_topic(&self, key: &str) -> Result<(), LogError> {
        let (topic_state, key) = (self.topic_state(key), key.to_owned());
        let groups = self.read(store::groups).await?.into_iter();
        topic_state
            .former_groups
            .lock()
            .extend(groups.filter(|(of, _)| *of == key).map(|(_, name)| name));
        let notify = move || topic_state.deletions.send_modify(|count| *count += 1);
        self.0.writer.write(move |write| store::delete_topic(write, &key), notify).await
    }

    /// Gives `group` a position in a topic, unless it has one.
    pub async fn create_group(
        &self,
        key: &str,
        group: &str,
        start_from: StartFrom,
    ) -> Result<(), LogError> {
        if self.position(key, group).await?.is_some() {
            return Ok(());
        }
        let is_former = self.topic_state(key).former_groups.lock().contains(group);
        let start = self.start(key, if is_former { StartFrom::Earliest } else { start_from });
        self.put_position(key, group, start.await?).await
    }

    /// Removes the position of `group` in a topic.
    pub async fn delete_group(&self, key: &str, group: &str) -> Result<(), LogError> {
        self.topic_state(key).former_groups.lock().remove(group);
        let (key, group) = (key.to_owned(), group.to_owned());
        self.write(move |write| store::delete_position(write, &key, &group)).await
    }

    /// How many messages of a topic lie at or after the position of `group`.
    pub async fn lag(&self, key: &str, group: &str) -> Result<i64, LogError> {
        let position = self.position(key, group).await?.map_or(0, |at| at.offset);
        let extent = self.extent(key).await?;
        Ok((extent.end - position.max(extent.start)).max(0))
    }

    pub(super) async fn start(&self, key: &str, from: StartFrom) -> Result<Checkpoint, LogError> {
        let extent = self.extent(key).await?;
        Ok(Checkpoint::at(if from == StartFrom::Latest { extent.end } else { extent.start }))
    }

    pub(super) async fn extent(&self, key: &str) -> Result<Range<i64>, LogError> {
        let topic = key.to_owned();
        let extent = self.read(move |read| store::extent(read, &topic)).await?;
        extent.ok_or_else(|| LogError::NoTopic(key.to_owned()))
    }

    pub(super) async fn position(
        &self,
        key: &str,
        group: &str,
    ) -> Result<Option<Checkpoint>, LogError> {
        let (key, group) = (key.to_owned(), group.to_owned());
        self.read(move |read| store::position(read, &key, &group)).await
    }

    pub(super) fn put_position(
        &self,
        key: &str,
        group: &str,
        at: Checkpoint,
    ) -> impl Future<Output = Result<(), LogError>> + use<> {
        let (key, group) = (key.to_owned(), group.to_owned());
        self.write(move |write| store::put_position(write, &key, &group, &at))
    }

    pub(super) async fn append(
        &self,
        key: Arc<str>,
        messages: &[Message],
    ) -> Result<Range<i64>, LogError> {
        let (topic_state, topic, messages) =
            (self.topic_state(&key), Arc::clone(&key), messages.to_vec());
        let append = move |write: &_| store::append(write, &topic, &messages, now_millis());
        let offsets =
            self.0.writer.write(append, move || topic_state.deletions.send_modify(|_| {}));
        offsets.await?.ok_or_else(|| LogError::NoTopic(key.to_string()))
    }

    pub(super) fn topic_state(&self, key: &str) -> Arc<TopicState> {
        let mut topic_state = self.0.topic_state.lock();
        match topic_state.get(key) {
            Some(found) => Arc::clone(found),
            None => Arc::clone(topic_state.entry(key.into()).or_default()),
        }
    }

    /// Queues `change` at once.
    pub(super) fn write<C>(&self, change: C) -> impl Future<Output = Result<(), LogError>> + use<C>
    where
        C: Fn(&redb::WriteTransaction) -> store::Result<()> + Send + 'static,
    {
        self.0.writer.write(change, || {})
    }

    /// Starts `query` at once, on a blocking thread.
    pub(super) fn read<T, L>(
        &self,
        query: L,
    ) -> impl Future<Output = Result<T, LogError>> + use<T, L>
    where
        T: Send + 'static,
        L: FnOnce(&ReadTransaction) -> store::Result<T> + Send + 'static,
    {
        let database = Arc::clone(&self.0.database);
        let running = tokio::task::spawn_blocking(move || query(&database.begin_read()?));
        async {
            let result = running.await.map_err(|error| LogError::Unreadable(error.to_string()))?;
            result.map_err(|error| LogError::Unreadable(error.to_string()))
        }
    }
}

/// The version is in a separate file, so that a newer log is refused without being opened.
fn check_format(folder: &Path) -> Result<(), Box<dyn std::error::Error>> {
    let (path, ours) = (folder.join("log.format"), store::FORMAT.to_string());
    match fs::read_to_string(&path) {
        Ok(found) if found.trim() == ours => Ok(()),
        Ok(found) => Err(format!(
            "it has the format {:?}, and this Weir knows only {ours}; upgrade Weir",
            found.trim()
        )
        .into()),
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            fs::create_dir_all(folder)?;
            let draft = path.with_extension("new");
            fs::write(&draft, ours + "\n")?;
            fs::File::open(&draft)?.sync_all()?;
            Ok(fs::rename(draft, path)?)
        }
        Err(error) => Err(error.into()),
    }
}
