//! The embedded log's writer thread. All writes queued when a transaction begins share one disk
//! sync.

use std::{
    sync::{
        Arc,
        mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel},
    },
    thread::JoinHandle,
    time::{Duration, Instant},
};

use redb::{Database, ReadableDatabase, WriteTransaction};
use tokio::sync::oneshot;

use super::{LogError, store};
use crate::runtime::message::now_millis;

const QUEUE: usize = 4096;
const RETENTION_INTERVAL: Duration = Duration::from_secs(1);
const MAX_EXPIRED_PER_PASS: usize = 50_000;

pub(super) struct Writer {
    jobs: Option<SyncSender<Box<dyn Job>>>,
    thread: Option<JoinHandle<()>>,
}

trait Job: Send {
    fn run(&mut self, write: &WriteTransaction) -> store::Result<()>;
    fn finish(self: Box<Self>, committed: Result<(), LogError>);
}

struct Write<C, T, A> {
    change: C,
    after_commit: A,
    output: Option<T>,
    reply: oneshot::Sender<Result<T, LogError>>,
}

impl<C, T, A> Job for Write<C, T, A>
where
    C: Fn(&WriteTransaction) -> store::Result<T> + Send,
    T: Send,
    A: FnOnce() + Send,
{
    fn run(&mut self, write: &WriteTransaction) -> store::Result<()> {
        self.output = Some((self.change)(write)?);
        Ok(())
    }

    fn finish(self: Box<Self>, committed: Result<(), LogError>) {
        let Self { after_commit, output, reply, .. } = *self;
        after_commit();
        let _ = reply.send(committed.and_then(|()| output.ok_or_else(stopped)));
    }
}

fn stopped() -> LogError {
    LogError::Unconfirmed("its writer has stopped".into())
}

impl Writer {
    pub(super) fn start(database: Arc<Database>) -> std::io::Result<Self> {
        let (jobs, queue) = sync_channel(QUEUE);
        let thread = std::thread::Builder::new().name("log-writer".into());
        let thread = thread.spawn(move || run(&database, &queue))?;
        Ok(Self { jobs: Some(jobs), thread: Some(thread) })
    }

    /// Queues `change` at once. The future completes when the change is on disk. `after_commit`
    /// runs then, even if the future has been dropped.
    pub(super) fn write<C, T, A>(
        &self,
        change: C,
        after_commit: A,
    ) -> impl Future<Output = Result<T, LogError>> + use<C, T, A>
    where
        C: Fn(&WriteTransaction) -> store::Result<T> + Send + 'static,
        T: Send + 'static,
        A: FnOnce() + Send + 'static,
    {
        let (reply, result) = oneshot::channel();
        let job = Box::new(Write { change, after_commit, output: None, reply });
        let queued = self.jobs.as_ref().is_some_and(|jobs| jobs.try_send(job).is_ok());
        async move { if queued { result.await.map_err(|_| stopped())? } else { Err(LogError::Busy) } }
    }
}

impl Drop for Writer {
    /// Waits for the last transaction, so that the file is closed and needs no repair.
    fn drop(&mut self) {
        self.jobs = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

fn run(database: &Database, queue: &Receiver<Box<dyn Job>>) {
    let mut next_retention = Instant::now();
    let mut retention_failed = false;
    loop {
        if Instant::now() >= next_retention {
            let applied = apply_retention(database);
            if let (Err(error), false) = (&applied, retention_failed) {
                tracing::warn!("the embedded log cannot remove expired messages: {error}");
            }
            retention_failed = applied.is_err();
            next_retention = Instant::now() + RETENTION_INTERVAL;
        }
        let first =
            match queue.recv_timeout(next_retention.saturating_duration_since(Instant::now())) {
                Ok(job) => job,
                Err(RecvTimeoutError::Timeout) => continue,
                Err(RecvTimeoutError::Disconnected) => return,
            };
        let mut jobs: Vec<_> = std::iter::once(first).chain(queue.try_iter().take(QUEUE)).collect();
        let committed = transact(database, |write| jobs.iter_mut().try_for_each(|j| j.run(write)));
        let committed = committed.map_err(|error| LogError::Unconfirmed(error.to_string()));
        for job in jobs {
            job.finish(committed.clone());
        }
    }
}

pub(super) fn transact(
    database: &Database,
    change: impl FnOnce(&WriteTransaction) -> store::Result<()>,
) -> store::Result<()> {
    let write = database.begin_write()?;
    change(&write)?;
    Ok(write.commit()?)
}

/// Applies each topic's retention. With nothing due it writes nothing.
fn apply_retention(database: &Database) -> store::Result<()> {
    let read = database.begin_read()?;
    for topic in store::topics(&read)? {
        let Some(cutoff) =
            topic.retention.map(|retention_millis| now_millis().saturating_sub(retention_millis))
        else {
            continue;
        };
        if store::oldest(&read, &topic.key)?.is_some_and(|(_, time)| time < cutoff) {
            transact(database, |write| {
                store::expire(write, &topic.key, cutoff, MAX_EXPIRED_PER_PASS)
            })?;
        }
    }
    Ok(())
}
