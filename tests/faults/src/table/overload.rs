//! The last row, which is a benchmark with a core and a load of its own.

use std::process::Stdio;

use anyhow::{Context, Result};
use tokio::process::Command;

use super::Options;
use super::trial::bare_line;

pub const NAME: &str = "overload";
pub const TITLE: &str = "Five times the highest clean rate";
const BENCHMARK: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../bench/overload.py");

pub async fn run(options: &Options) -> Result<bool> {
    let mut command = Command::new(BENCHMARK);
    command.arg("--ims").arg(&options.ims).args(options.short.then_some("--short")).stdout(Stdio::piped());
    let output = command.spawn().with_context(|| format!("cannot run {BENCHMARK}"))?.wait_with_output().await?;
    let said = String::from_utf8_lossy(&output.stdout);
    eprint!("{said}");
    let summary = said.lines().last().context("the benchmark gave no figures")?;
    let result = if output.status.success() { "holds" } else { "**fails**" };
    println!("{}", bare_line(TITLE, &format!("{result}: {summary}")));
    Ok(output.status.success())
}
