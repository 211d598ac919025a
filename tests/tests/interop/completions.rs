//! `ims completions`, and a real bash that uses its script.

use std::process::Command;

use super::rig::process::{Process, run};
use super::rig::{ims, installed};

#[tokio::test]
async fn every_shell_gets_a_script_and_an_unknown_one_is_refused() {
    for shell in ["bash", "elvish", "fish", "powershell", "zsh"] {
        let script = run(&mut ims::command(&["completions", shell])).await.success();
        assert!(script.contains("set-password") && script.contains("min-expires"), "{shell}:\n{script}");
    }
    let refused = run(&mut ims::command(&["completions", "csh"])).await;
    assert!(refused.status.code() == Some(2) && refused.stderr.contains("bash, elvish"), "{refused:#?}");
}

#[tokio::test]
async fn bash_completes_commands_flags_and_values() {
    const COMPLETE: &str = r#"source ./script; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1))
        _ims ims "${COMP_WORDS[COMP_CWORD]}" "${COMP_WORDS[COMP_CWORD - 1]}"; echo "${COMPREPLY[@]}""#;
    if !installed(&["bash"]) {
        return;
    }
    let script = run(&mut ims::command(&["completions", "bash"])).await.success();
    for (typed, offered) in [
        ("ims subs", "subscriber"),
        ("ims registration dere", "deregister"),
        ("ims hss --confi", "--config"),
        ("ims pcscf --sec-agree r", "required"),
    ] {
        let mut bash = Command::new("bash");
        bash.args(["-c", COMPLETE, "bash"]).args(typed.split(' '));
        assert_eq!(Process::with_files(&mut bash, &[("script", &script)]).finish().await.success().trim(), offered);
    }
}
