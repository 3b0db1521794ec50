//! Child processes that end with the test, and print their logs if it fails.

use std::{
    ffi::OsStr,
    fs::{self, File},
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    sync::{LazyLock, mpsc},
    time::Duration,
};

use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use tempfile::TempDir;

use crate::{
    eventually, scratch,
    wait::{PATIENCE, within},
};

/// How much of a log a failing test shows.
const LOG_LINES: usize = 60;

/// The built binary `name`: in `$WEIR_BIN`, or else in the target folder that holds this test.
pub fn binary(name: &str) -> PathBuf {
    let candidates: Vec<PathBuf> = match std::env::var_os("WEIR_BIN") {
        Some(folder) => vec![folder.into()],
        None => std::env::current_exe().unwrap().ancestors().skip(1).map(Path::to_owned).collect(),
    };
    let mut paths = candidates.iter().map(|folder| folder.join(name));
    paths.find(|path| path.is_file()).unwrap_or_else(|| panic!("{name} is not built; run e2e/run"))
}

/// A command whose process the kernel kills when the test process ends, however it ends.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new("setpriv");
    command.args(["--pdeathsig", "KILL", "--"]).arg(program).env("NO_COLOR", "1");
    command
}

/// A [`command`] that runs a script of `e2e/testbed/clients`.
pub fn python(script: &str) -> Command {
    let mut command = command(scratch::cache().join("clients/bin/python"));
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("testbed/clients").join(script);
    command.env("no_proxy", "*").arg(script);
    command
}

/// What a running process has taken so far.
pub struct Usage {
    /// Of all its threads, in the kernel too.
    pub cpu_seconds: f64,
    /// Its resident memory.
    pub resident_megabytes: f64,
    /// The most that it has had.
    pub peak_megabytes: f64,
    /// The part that is no file's, and that it cannot share with another process.
    pub own_megabytes: f64,
}

impl Usage {
    /// That of the process `id`.
    pub fn of(id: u32) -> Self {
        let [stat, status] = ["stat", "status"]
            .map(|file| fs::read_to_string(format!("/proc/{id}/{file}")).unwrap());
        let number = |word: &str| word.parse::<f64>().unwrap();
        let megabytes = |name| {
            let mut words = status.split_whitespace().skip_while(|word| *word != name);
            number(words.nth(1).unwrap()) * 1024.0 / 1e6
        };
        Self {
            // The kernel counts 100 ticks a second.
            cpu_seconds: stat.split(' ').skip(13).take(2).map(number).sum::<f64>() / 100.0,
            resident_megabytes: megabytes("VmRSS:"),
            peak_megabytes: megabytes("VmHWM:"),
            own_megabytes: megabytes("RssAnon:"),
        }
    }
}

/// Runs a [`command`] to its end, with `input` as its standard input.
pub async fn run(command: Command, input: impl AsRef<[u8]>) -> Output {
    run_within(PATIENCE, command, input).await
}

/// [`run`], for a command that may need longer than other waits.
pub async fn run_within(limit: Duration, mut command: Command, input: impl AsRef<[u8]>) -> Output {
    let folder = scratch::folder();
    let [stdin, stdout, stderr] = ["in", "out", "err"].map(|name| folder.path().join(name));
    fs::write(&stdin, input).unwrap();
    command.stdin(File::open(stdin).unwrap()).stdout(File::create(&stdout).unwrap());
    command.stderr(File::create(&stderr).unwrap());
    let mut process = Process::launch(command, folder, stderr);
    let code = process.exit_within(limit).await.code();
    let bytes = fs::read(stdout).unwrap();
    let stdout = String::from_utf8_lossy(&bytes).into_owned();
    Output { code, stdout, stderr: process.log(), bytes }
}

/// What a command that has ended printed.
#[derive(Debug)]
pub struct Output {
    /// Absent if a signal ended it.
    pub code: Option<i32>,
    /// Standard output, as text.
    pub stdout: String,
    /// Standard error.
    pub stderr: String,
    bytes: Vec<u8>,
}

impl Output {
    /// Asserts the exit code.
    #[track_caller]
    #[must_use]
    pub fn exited(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "exit code, after:\n{}{}", self.stdout, self.stderr);
        self
    }

    /// Asserts success, and gives standard output.
    #[track_caller]
    pub fn ok(self) -> String {
        self.exited(0).stdout
    }

    /// Asserts that the command printed `text`, on either stream.
    #[track_caller]
    pub fn says(&self, text: &str) -> &Self {
        let all = format!("{}{}", self.stdout, self.stderr);
        assert!(all.contains(text), "expected {text:?} in:\n{all}");
        self
    }

    /// Standard output, byte for byte.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }
}

/// A running program. It is killed on drop.
pub struct Process {
    name: String,
    child: Child,
    log: PathBuf,
    _folder: TempDir,
}

impl Process {
    /// Starts a [`command`], with both of its output streams going to its log.
    pub fn spawn(mut command: Command) -> Self {
        let folder = scratch::folder();
        let log = folder.path().join("log");
        let file = File::create(&log).unwrap();
        command.stdin(Stdio::null()).stdout(file.try_clone().unwrap()).stderr(file);
        Self::launch(command, folder, log)
    }

    fn launch(command: Command, folder: TempDir, log: PathBuf) -> Self {
        // The kernel ties a child to the thread that made it, and a test's thread ends before the
        // broker that it started for all. So one thread, which never ends, makes every child.
        type Order = (Command, mpsc::SyncSender<std::io::Result<Child>>);
        static PARENT: LazyLock<mpsc::SyncSender<Order>> = LazyLock::new(|| {
            let (orders, received) = mpsc::sync_channel::<Order>(0);
            std::thread::spawn(move || {
                for (mut command, reply) in received {
                    let _ = reply.send(command.spawn());
                }
            });
            orders
        });
        let words = command.get_args().skip_while(|word| *word != "--").skip(1);
        let name = words.map(OsStr::to_string_lossy).collect::<Vec<_>>().join(" ");
        let (reply, child) = mpsc::sync_channel(1);
        PARENT.send((command, reply)).unwrap();
        let child = child.recv().unwrap().unwrap_or_else(|error| panic!("{name}: {error}"));
        Self { name, child, log, _folder: folder }
    }

    /// Its process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// All that it has printed.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    /// Waits until it has printed `text` so many `times`.
    pub async fn logged(&mut self, text: &str, times: usize) {
        eventually(&format!("{text:?} in the log"), async || {
            let found = self.log().matches(text).count() >= times;
            if !found {
                self.assert_running();
            }
            found
        })
        .await;
    }

    /// Fails the test if it has ended.
    pub fn assert_running(&mut self) {
        if let Some(status) = self.child.try_wait().unwrap() {
            panic!("{} ended with {status}", self.name);
        }
    }

    /// Sends it a signal, unless it has ended.
    pub fn signal(&mut self, signal: Signal) {
        if self.child.try_wait().unwrap().is_none() {
            kill(Pid::from_raw(self.id().cast_signed()), signal).unwrap();
        }
    }

    /// `kill -9`. It is gone when this returns.
    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// Asks it to stop, and waits until it has.
    pub async fn terminate(&mut self) -> ExitStatus {
        self.signal(Signal::SIGTERM);
        self.exit().await
    }

    /// Waits until it ends.
    pub async fn exit(&mut self) -> ExitStatus {
        self.exit_within(PATIENCE).await
    }

    async fn exit_within(&mut self, limit: Duration) -> ExitStatus {
        let what = format!("the end of {}", self.name);
        within(limit, &what, async || self.child.try_wait().unwrap()).await
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(LOG_LINES)..].join("\n");
            eprintln!("---- the log of {} ----\n{tail}", self.name);
        }
    }
}
