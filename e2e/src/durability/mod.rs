//! The durability test: a [`Load`] records every message while a seeded schedule injects
//! [`faults`] or goes through [`ordinary_life`], and the history is then audited.
//! `docs/durability.md` has the method.

mod application;
mod audit;
mod consumer;
pub mod faults;
mod history;
mod load;
pub mod ordinary_life;
mod producer;
mod shared;
mod traffic;

pub use self::{audit::DurabilityAudit, load::Load};
use crate::{Project, Server, eventually};

/// A broker that has just started may not take changes yet.
async fn apply(project: &Project) {
    eventually("weir apply to succeed", async || {
        let output = project.run("apply", &[]).await;
        if output.code == Some(0) { Ok(()) } else { Err(output.stdout + &output.stderr) }
    })
    .await;
}

fn assert_healthy(replica: &mut Server) {
    replica.process.assert_running();
    assert_no_panic(replica);
}

fn assert_no_panic(replica: &Server) {
    let log = replica.process.log();
    assert_eq!(log.lines().find(|line| line.contains("panicked")), None);
}
