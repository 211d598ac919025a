//! The wall clock of one process, which libfaketime reads from a file. Its monotonic clock stays true.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::process::{Process, run};

const LIBRARY: &str = "libfaketimeMT.so.1";

pub struct Clock {
    file: PathBuf,
}

impl Clock {
    /// For a process that has not been started.
    pub async fn of(process: &mut Process, directory: &Path) -> Result<Self> {
        // The library names files in /dev/shm by the process id, and a killed process leaves them there.
        ensure!(std::process::id() == 1, "this is not a new process and mount namespace");
        run("mount -t tmpfs tmpfs /dev/shm").await?;
        let clock = Self { file: directory.join("clock-offset") };
        clock.write(0)?;
        process.set_variable("LD_PRELOAD", library()?);
        process.set_variable("FAKETIME_TIMESTAMP_FILE", &clock.file);
        process.set_variable("FAKETIME_NO_CACHE", "1");
        process.set_variable("FAKETIME_DONT_FAKE_MONOTONIC", "1");
        Ok(clock)
    }

    /// Sets it this many seconds ahead of the true time.
    pub fn set(&self, process: &Process, seconds: i64) -> Result<()> {
        let is_loaded = std::fs::read_to_string(format!("/proc/{}/maps", process.id()?))?.contains(LIBRARY);
        ensure!(is_loaded, "{} has not loaded libfaketime: is the program linked statically?", process.name);
        self.write(seconds)
    }

    /// By renaming, so that no reader finds half of it.
    fn write(&self, seconds: i64) -> Result<()> {
        let next = self.file.with_extension("next");
        std::fs::write(&next, format!("{seconds:+}\n"))?;
        Ok(std::fs::rename(next, &self.file)?)
    }
}

fn library() -> Result<PathBuf> {
    let debian = format!("/usr/lib/{}-linux-gnu", std::env::consts::ARCH);
    let places = [&debian, "/usr/lib64", "/usr/lib", "/usr/local/lib"];
    let mut paths = places.into_iter().map(|place| Path::new(place).join("faketime").join(LIBRARY));
    paths.find(|path| path.exists()).context("libfaketime is not installed")
}
