//! Running this program again, in network, process and mount namespaces that end with it.

use std::path::Path;
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use tokio::process::Command;

/// The command, still without its arguments. `logs` is made anew for it.
pub fn in_namespaces(logs: &Path) -> Result<Command> {
    ensure!(rustix::process::geteuid().is_root(), "namespaces, the firewall and IPsec need root");
    if logs.exists() {
        std::fs::remove_dir_all(logs)?;
    }
    std::fs::create_dir_all(logs).with_context(|| format!("cannot make {}", logs.display()))?;
    let mut command = Command::new("unshare");
    command.args(["--net", "--pid", "--mount-proc", "--kill-child"]).arg(std::env::current_exe()?);
    command.stdin(Stdio::null()).kill_on_drop(true);
    Ok(command)
}
