//! Folders and addresses that no other test, in this process or another, uses.

use std::{
    fs::{self, File},
    net::{IpAddr, Ipv4Addr, SocketAddr},
    path::PathBuf,
    sync::{
        LazyLock,
        atomic::{AtomicU16, AtomicU32, Ordering},
    },
};

use tempfile::TempDir;
use tokio::net::TcpSocket;

/// This process's folder, and the lock that shows it to be in use. What a shared broker or a killed
/// test leaves behind is swept by the next run.
static RUN: LazyLock<(PathBuf, File)> = LazyLock::new(|| {
    let root = std::env::temp_dir().join(format!("weir-e2e-{}", nix::unistd::getuid()));
    fs::create_dir_all(&root).unwrap();
    for run in fs::read_dir(&root).unwrap().flatten().map(|entry| entry.path()) {
        if File::open(run.join("lock")).is_ok_and(|lock| lock.try_lock().is_ok()) {
            let _ = fs::remove_dir_all(run);
        }
    }
    let run = TempDir::with_prefix_in("run-", &root).unwrap().keep();
    let lock = File::create(run.join("lock.new")).unwrap();
    lock.lock().unwrap();
    fs::rename(run.join("lock.new"), run.join("lock")).unwrap();
    (run, lock)
});

/// Where `e2e/run` keeps what it installs.
pub fn cache() -> PathBuf {
    let named = std::env::var_os("WEIR_CACHE").map(PathBuf::from);
    named.unwrap_or_else(|| std::env::home_dir().unwrap().join(".cache/weir"))
}

/// An empty folder that is removed on drop.
pub fn folder() -> TempDir {
    TempDir::with_prefix_in("test-", &RUN.0).unwrap()
}

/// A loopback address made from this process's id.
pub fn host() -> IpAddr {
    let [_, high, middle, low] = std::process::id().to_be_bytes();
    Ipv4Addr::new(127, high + 1, middle, low).into()
}

/// A free port on [`host`], which stays free while its user restarts.
pub fn address() -> SocketAddr {
    address_on(host())
}

/// A free port on `host`. It is below the range that outgoing connections draw from.
pub fn address_on(host: IpAddr) -> SocketAddr {
    static NEXT: AtomicU16 = AtomicU16::new(20_000);
    let mut all = (0..1000).map(|_| SocketAddr::new(host, NEXT.fetch_add(1, Ordering::Relaxed)));
    all.find(is_free).unwrap_or_else(|| panic!("cannot listen on {host}"))
}

/// It does not listen to find out. A child that is being started has a copy of every socket for a
/// moment, and a listening one would keep the port from its user.
fn is_free(address: &SocketAddr) -> bool {
    let probe = TcpSocket::new_v4().unwrap();
    probe.set_reuseaddr(true).and_then(|()| probe.bind(*address)).is_ok()
}

/// A name such as `t7`, different at each call. It suits a namespace or the start of a name.
pub fn unique_name() -> String {
    static NEXT: AtomicU32 = AtomicU32::new(1);
    format!("t{}", NEXT.fetch_add(1, Ordering::Relaxed))
}
