//! The memory, tasks and file descriptors of a sidecar, which show a leak.

use std::fs;

use crate::{Server, process::Usage, telemetry};

/// Half of the chart's limit for a sidecar.
const MAX_MEGABYTES: f64 = 128.0;
/// An allowance for what is opened on first use and then kept, such as a connection to one more node.
const SLACK: f64 = 16.0;

/// What a process holds at one moment.
#[derive(Clone, Copy, Debug)]
pub struct Footprint {
    /// Its resident memory without mapped files.
    pub megabytes: f64,
    /// The metric `weir_tasks`.
    pub tasks: f64,
    /// Its open file descriptors.
    pub descriptors: f64,
}

impl Footprint {
    pub(super) async fn of(server: &Server) -> Self {
        let metrics = server.admin.get("/metrics").await.text;
        let id = server.process.id();
        let descriptors = fs::read_dir(format!("/proc/{id}/fd")).unwrap().map(|_| 1.0).sum();
        let tasks = telemetry::sum(&metrics, "weir_tasks", &[]).unwrap();
        Self { megabytes: Usage::of(id).own_megabytes, tasks, descriptors }
    }

    /// The greater of each figure.
    pub(super) fn max(self, other: Self) -> Self {
        Self {
            megabytes: self.megabytes.max(other.megabytes),
            tasks: self.tasks.max(other.tasks),
            descriptors: self.descriptors.max(other.descriptors),
        }
    }

    pub(super) fn fits_a_pod(self) -> bool {
        self.megabytes < MAX_MEGABYTES
    }

    /// Whether it holds hardly more tasks and descriptors than `earlier`.
    pub(super) fn is_back_to(self, earlier: Self) -> bool {
        self.tasks <= earlier.tasks + SLACK && self.descriptors <= earlier.descriptors + SLACK
    }
}
