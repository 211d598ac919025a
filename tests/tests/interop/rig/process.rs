//! A child process whose output can be read while it runs, and is shown if its test fails.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, kill_process, test_kill_process};
use tempfile::TempDir;

use super::eventually;

pub struct Process {
    name: String,
    child: Child,
    /// Its working directory, which holds its input and output too.
    directory: TempDir,
}

/// How a process ended, and what it wrote.
#[derive(Debug)]
pub struct Finished {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        Self::with_files(command, &[])
    }

    /// Starts it in a new directory with these files. The one named `stdin` is its standard input.
    pub fn with_files(command: &mut Command, files: &[(&str, &str)]) -> Self {
        Self::spawn(command, files, None)
    }

    /// The same, with [`type_line`](Self::type_line) for its standard input.
    pub fn interactive(command: &mut Command, files: &[(&str, &str)]) -> Self {
        Self::spawn(command, files, Some(Stdio::piped()))
    }

    pub fn type_line(&mut self, line: &str) {
        writeln!(self.child.stdin.as_mut().unwrap(), "{line}").unwrap();
    }

    fn spawn(command: &mut Command, files: &[(&str, &str)], stdin: Option<Stdio>) -> Self {
        let directory = TempDir::new().unwrap();
        let path = |name| directory.path().join(name);
        for (name, text) in [("stdin", "")].iter().chain(files) {
            fs::create_dir_all(path(*name).parent().unwrap()).unwrap();
            fs::write(path(*name), text).unwrap();
        }
        command.current_dir(&directory).stdin(stdin.unwrap_or_else(|| File::open(path("stdin")).unwrap().into()));
        command.stdout(File::create(path("stdout")).unwrap()).stderr(File::create(path("stderr")).unwrap());
        let words = std::iter::once(command.get_program()).chain(command.get_args());
        let name = words.map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" ");
        Self { name, child: command.spawn().unwrap(), directory }
    }

    pub fn path(&self, file: &str) -> PathBuf {
        self.directory.path().join(file)
    }

    /// A file of its directory as it is now, such as `stdout` or `stderr`.
    pub fn read(&self, file: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(file)).unwrap_or_default()).into_owned()
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// Waits for a whole line that holds `text`.
    pub async fn line(&mut self, file: &str, text: &str) -> String {
        let mut found = None;
        eventually(&format!("{} writes {text:?}", self.name), async || {
            let running = self.is_running();
            let written = self.read(file);
            found = written
                .split_inclusive('\n')
                .find(|line| line.contains(text) && line.ends_with('\n'))
                .map(String::from);
            assert!(running || found.is_some(), "{} ended without writing {text:?}", self.name);
            found.is_some()
        })
        .await;
        found.unwrap()
    }

    pub fn signal(&self, which: Signal) {
        signal(self.child.id(), which);
    }

    pub async fn finish(&mut self) -> Finished {
        eventually(&format!("{} ends", self.name), async || !self.is_running()).await;
        Finished { status: self.child.wait().unwrap(), stdout: self.read("stdout"), stderr: self.read("stderr") }
    }

    /// Kills it and its children. It is stopped first, so that it can neither start another nor free one's id.
    fn kill(&mut self) {
        let _ = kill_process(Pid::from_child(&self.child), Signal::STOP);
        for thread in fs::read_dir(format!("/proc/{}/task", self.child.id())).into_iter().flatten().flatten() {
            let children = fs::read_to_string(thread.path().join("children")).unwrap_or_default();
            for child in children.split_whitespace().filter_map(|id| id.parse().ok()) {
                let _ = kill_process(pid(child), Signal::KILL);
            }
        }
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.is_running() {
            self.kill();
        }
        if std::thread::panicking() {
            let output = self.read("stdout") + &self.read("stderr");
            let lines: Vec<_> = output.lines().collect();
            println!("---- {}\n{}", self.name, lines[lines.len().saturating_sub(80)..].join("\n"));
        }
    }
}

impl Finished {
    /// The standard output of a run that must have succeeded.
    #[track_caller]
    pub fn success(self) -> String {
        assert!(self.status.success(), "{}\n{}{}", self.status, self.stdout, self.stderr);
        self.stdout
    }
}

pub async fn run(command: &mut Command) -> Finished {
    Process::start(command).finish().await
}

pub fn signal(id: u32, signal: Signal) {
    kill_process(pid(id), signal).unwrap();
}

pub fn exists(id: u32) -> bool {
    test_kill_process(pid(id)).is_ok()
}

fn pid(id: u32) -> Pid {
    Pid::from_raw(id.try_into().unwrap()).unwrap()
}
