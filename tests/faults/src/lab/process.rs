//! A server that can be killed, frozen and started again, and commands that run to their end.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process};
use tokio::process::{Child, Command};
use tokio::time::timeout;

use super::PATIENCE;

pub struct Process {
    pub name: String,
    pub address: Ipv4Addr,
    /// What the next start runs.
    pub program: PathBuf,
    arguments: Vec<String>,
    /// Its whole environment.
    variables: BTreeMap<String, OsString>,
    directory: PathBuf,
    log: File,
    child: Option<Child>,
}

impl Process {
    /// Its output goes to `NAME.log` in `directory`.
    pub fn new(
        name: String,
        address: Ipv4Addr,
        program: &Path,
        arguments: Vec<String>,
        directory: &Path,
    ) -> Result<Self> {
        let log = File::create(directory.join(format!("{name}.log")))?;
        let variables = std::env::var_os("PATH").map(|path| ("PATH".to_owned(), path)).into_iter().collect();
        let (program, directory) = (program.into(), directory.into());
        Ok(Self { name, address, program, arguments, variables, directory, log, child: None })
    }

    /// From its next start on.
    pub fn set_variable(&mut self, name: &str, value: impl AsRef<OsStr>) {
        self.variables.insert(name.into(), value.as_ref().into());
    }

    /// Its own, so that the firewall can tell its connections, which leave from 127.0.0.1 like everyone's.
    pub fn group(&self) -> u32 {
        self.address.to_bits() & 0xffff
    }

    pub fn start(&mut self) -> Result<()> {
        let mut command = Command::new(&self.program);
        command.args(&self.arguments).env_clear().envs(&self.variables).current_dir(&self.directory).gid(self.group());
        command.stdin(Stdio::null()).stdout(self.log.try_clone()?).stderr(self.log.try_clone()?).kill_on_drop(true);
        self.child = Some(command.spawn().with_context(|| format!("cannot start {}", self.name))?);
        Ok(())
    }

    /// With SIGKILL.
    pub async fn kill(&mut self) -> Result<()> {
        self.expect_no_crash()?;
        Ok(self.child.take().with_context(|| format!("{} is not running", self.name))?.kill().await?)
    }

    /// With SIGTERM, after which it must end well.
    pub async fn stop(&mut self) -> Result<()> {
        self.signal(Signal::TERM)?;
        let Some(mut child) = self.child.take() else { return Ok(()) };
        let status = timeout(PATIENCE, child.wait()).await.with_context(|| format!("{} does not end", self.name))??;
        ensure!(status.success(), "{} ended with {status}", self.name);
        Ok(())
    }

    /// For a process that may end by itself.
    pub fn is_running(&mut self) -> Result<bool> {
        if self.child.as_mut().map(Child::try_wait).transpose()?.flatten().is_some() {
            self.child = None;
        }
        Ok(self.child.is_some())
    }

    pub fn id(&self) -> Result<u32> {
        self.child.as_ref().and_then(Child::id).with_context(|| format!("{} is not running", self.name))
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
        Ok(kill_process(Pid::from_raw(self.id()?.try_into()?).context("a process id of 0")?, signal)?)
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
