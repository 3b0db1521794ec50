//! Runs Weir and a baseline alternately, and prints the results as Markdown.

use std::path::Path;

use crate::{
    chart::{self, Bar},
    load::Sample,
};

const ROUNDS: usize = 5;

pub(crate) struct Report {
    bars: Vec<Bar>,
    facts: Vec<(String, String)>,
}

impl Report {
    pub(crate) fn start() -> Self {
        println!(
            "| Work | By | Messages a second | Median, ms | 99th percentile, ms | CPU each, µs | Peak memory, MB |"
        );
        println!("|---|---|--:|--:|--:|--:|--:|");
        Self { bars: Vec::new(), facts: Vec::new() }
    }

    /// Runs both once to warm up, and then in turn. It is drawn if the second is not Weir.
    pub(crate) async fn compare(
        &mut self,
        work: &str,
        (first, mut run_first): (&'static str, impl AsyncFnMut() -> Sample),
        (second, mut run_second): (&'static str, impl AsyncFnMut() -> Sample),
    ) {
        let mut rounds = Vec::new();
        for _ in 0..=ROUNDS {
            rounds.push((run_first().await, run_second().await));
        }
        let (firsts, seconds): (Vec<_>, Vec<_>) = rounds.into_iter().skip(1).unzip();
        let rates = [(first, row(work, first, &firsts)), (second, row("", second, &seconds))];
        if first == "Weir" {
            self.bars.push(Bar { work: work.to_owned(), rates });
        }
    }

    /// Notes a figure that has no baseline.
    pub(crate) fn fact(&mut self, what: &str, figure: String) {
        self.facts.push((what.to_owned(), figure));
    }

    pub(crate) fn finish(self, chart_file: &Path) {
        println!("\n| The sidecar | |\n|---|--:|");
        for (what, figure) in self.facts {
            println!("| {what} | {figure} |");
        }
        std::fs::write(chart_file, chart::draw(&self.bars)).unwrap();
        eprintln!("\nThe chart is in {}", chart_file.display());
    }
}

/// Prints a row, and gives its median rate.
fn row(work: &str, by: &str, samples: &[Sample]) -> f64 {
    let column = |of: fn(&Sample) -> Option<f64>| samples.iter().filter_map(of).collect::<Vec<_>>();
    let rates = column(|s| Some(s.messages / s.seconds));
    let peak = column(|s| Some(s.peak_megabytes)).into_iter().fold(0.0, f64::max);
    println!(
        "| {work} | {by} | {} | {} | {} | {} | {peak:.1} |",
        spread(rates.clone(), 0),
        spread(column(|s| Some(s.latency?.0)), 2),
        spread(column(|s| Some(s.latency?.1)), 1),
        spread(column(|s| Some(s.cpu_seconds * 1e6 / s.messages)), 1),
    );
    crate::load::percentiles(rates).0
}

/// The median, and half the distance from the least to the most as a share of that.
pub(crate) fn spread(mut values: Vec<f64>, decimals: usize) -> String {
    values.sort_by(f64::total_cmp);
    let (Some(least), Some(most)) = (values.first(), values.last()) else { return String::new() };
    let median = values[values.len() / 2];
    format!("{median:.decimals$} ±{:.0}%", (most - least) / median * 50.0)
}
