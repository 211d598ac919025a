//! A server that can be killed, frozen and started again, and commands that run to their end.

use std::fs::File;
use std::net::Ipv4Addr;
use std::path::Path;
use std::process::Stdio;

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process};
use tokio::process::{Child, Command};
use tokio::time::timeout;

use super::PATIENCE;

pub struct Process {
    pub name: String,
    pub address: Ipv4Addr,
    command: Command,
    child: Option<Child>,
}

impl Process {
    /// Its output goes to `NAME.log` in `directory`.
    pub fn new(name: String, address: Ipv4Addr, mut command: Command, directory: &Path) -> Result<Self> {
        let log = File::create(directory.join(format!("{name}.log")))?;
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log).current_dir(directory).kill_on_drop(true);
        let mut process = Self { name, address, command, child: None };
        process.command.gid(process.group());
        Ok(process)
    }

    /// Its own, so that the firewall can tell its connections, which leave from 127.0.0.1 like everyone's.
    pub fn group(&self) -> u32 {
        self.address.to_bits() & 0xffff
    }

    pub fn start(&mut self) -> Result<()> {
        self.child = Some(self.command.spawn().with_context(|| format!("cannot start {}", self.name))?);
        Ok(())
    }

    /// With SIGKILL.
    pub async fn kill(&mut self) -> Result<()> {
        self.expect_no_crash()?;
        Ok(self.child.take().with_context(|| format!("{} is not running", self.name))?.kill().await?)
    }

    pub fn freeze(&self) -> Result<()> {
        self.signal(Signal::STOP)
    }

    pub fn thaw(&self) -> Result<()> {
        self.signal(Signal::CONT)
    }

    pub fn expect_no_crash(&mut self) -> Result<()> {
        if let Some(status) = self.child.as_mut().map(Child::try_wait).transpose()?.flatten() {
            bail!("{} has ended by itself ({status})", self.name);
        }
        Ok(())
    }

    fn signal(&self, signal: Signal) -> Result<()> {
        let pid = self.child.as_ref().and_then(Child::id).and_then(|id| Pid::from_raw(id.try_into().ok()?));
        Ok(kill_process(pid.with_context(|| format!("{} is not running", self.name))?, signal)?)
    }
}

/// Runs a command whose words have no spaces, and gives its output.
pub async fn run(line: &str) -> Result<String> {
    let mut words = line.split_whitespace();
    output(Command::new(words.next().unwrap_or_default()).args(words)).await.with_context(|| line.to_owned())
}

pub async fn output(command: &mut Command) -> Result<String> {
    let output = timeout(PATIENCE, command.stdin(Stdio::null()).kill_on_drop(true).output()).await??;
    let [said, errors] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes).trim().to_owned());
    ensure!(output.status.success(), "{}: {errors} {said}", output.status);
    Ok(said)
}
