//! Finding and running the `ims` binary.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;

use serde_json::Value;

/// Cargo builds a binary only for the tests of its own package, so these tests ask for it, and never get an old one.
static BINARY: LazyLock<Result<PathBuf, String>> = LazyLock::new(|| {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(".."));
    // Naming a test target selects the features that `cargo test` has just built, which leaves only the binary to do.
    cargo.args([
        "build",
        "--bin",
        "ims",
        "--test",
        env!("CARGO_CRATE_NAME"),
        "--message-format=json-render-diagnostics",
    ]);
    cargo.arg("--target-dir").arg(Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap());
    cargo.args((!cfg!(debug_assertions)).then_some("--release"));
    // Build scripts that watch these would otherwise run again.
    remove_variables(&mut cargo, &["CARGO_PKG_", "CARGO_MANIFEST_", "OUT_DIR"]);
    let built = cargo.stdin(Stdio::null()).output().unwrap();
    if !built.status.success() {
        return Err(String::from_utf8_lossy(&built.stderr).into_owned());
    }
    let mut messages = serde_json::Deserializer::from_slice(&built.stdout).into_iter::<Value>().map(Result::unwrap);
    let artifact = messages.find(|message| message["target"]["name"] == "ims" && message["executable"].is_string());
    Ok(artifact.expect("cargo names the binary")["executable"].as_str().unwrap().into())
});

/// `ims` with none of the caller's own settings.
pub fn command(arguments: &[&str]) -> Command {
    let mut command = Command::new(BINARY.as_ref().unwrap_or_else(|errors| panic!("cannot build ims:\n{errors}")));
    remove_variables(command.args(arguments), &["IMS_", "OTEL_"]);
    command
}

fn remove_variables(command: &mut Command, prefixes: &[&str]) {
    for (name, _) in std::env::vars_os() {
        if prefixes.iter().any(|prefix| name.to_string_lossy().starts_with(prefix)) {
            command.env_remove(name);
        }
    }
}
