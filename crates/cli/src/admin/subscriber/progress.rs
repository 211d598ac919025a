//! Follows an import that reports as it goes, and draws how far it is on standard error.

use std::io::{self, Write};

use anyhow::{Context, Result, bail, ensure};
use ims_admin::wire::{ImportEvent, ImportProgress, ImportReport};
use reqwest::Response;

use crate::output::printable_lines;

const WIDTH: u64 = 30;
/// Longer than any line of progress.
const MAX_LINE: usize = 16 << 20;
const CUT_SHORT: &str = "the HSS stopped answering during the import; it is safe to run it again";

pub async fn follow(response: Response) -> Result<ImportReport> {
    let outcome = outcome(response).await;
    draw("");
    outcome
}

async fn outcome(mut response: Response) -> Result<ImportReport> {
    let mut pending = Vec::new();
    loop {
        pending.extend_from_slice(&response.chunk().await.context(CUT_SHORT)?.context(CUT_SHORT)?);
        while let Some(end) = pending.iter().position(|byte| *byte == b'\n') {
            let line: Vec<u8> = pending.drain(..=end).collect();
            match serde_json::from_slice(&line).ok().context("the answer is not the admin API's")? {
                ImportEvent::Progress(progress) => draw(&bar(progress)),
                ImportEvent::Done(report) => return Ok(report),
                ImportEvent::Failed(cause) => bail!("{}", printable_lines(&cause)),
            }
        }
        ensure!(pending.len() <= MAX_LINE, "the answer is not the admin API's");
    }
}

/// The total is known only once every subscriber has been checked.
fn bar(ImportProgress { checked, written }: ImportProgress) -> String {
    if written == 0 {
        return format!("checking: {checked} subscribers");
    }
    let filled = (written.saturating_mul(WIDTH) / checked.max(1)).min(WIDTH);
    let (done, left) = ("#".repeat(filled as usize), "-".repeat((WIDTH - filled) as usize));
    format!("writing: [{done}{left}] {written} of {checked}")
}

/// Replaces the line. A terminal that has gone does not stop the import.
fn draw(text: &str) {
    write!(io::stderr(), "\r\x1b[K{text}").ok();
}
