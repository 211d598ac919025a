//! A stock softphone registers, refreshes by its own timer, and deregisters when it quits.

use std::path::Path;
use std::process::Command;

use rustix::process::Signal;

use super::rig::capture::Capture;
use super::rig::core::Core;
use super::rig::process::Process;
use super::rig::redis::Redis;
use super::rig::subscribers::{DIGEST_MD5, DOMAIN, PASSWORD};
use super::rig::{available, eventually, free_port, installed};

const MODULE_FOLDERS: [&str; 4] = [
    "/usr/lib/baresip/modules",
    "/usr/lib64/baresip/modules",
    "/usr/local/lib/baresip/modules",
    "/opt/homebrew/lib/baresip/modules",
];

/// The folder of baresip's modules. Without one the test must skip.
pub fn modules() -> Option<&'static str> {
    let folder = MODULE_FOLDERS.into_iter().find(|folder| Path::new(folder).is_dir());
    let missing = "baresip's modules are in none of the usual folders";
    (installed(&["baresip"]) && available(folder.is_some(), missing)).then_some(folder).flatten()
}

async fn whole_life(transport: &str) {
    let Some((redis, modules)) = Redis::started().await.zip(modules()) else { return };
    let core = Core::split(&redis, &["--min-expires", "1"]).await;
    let capture = Capture::of_sip(&core).await;
    let local = format!("127.0.0.1:{}", free_port());
    let config = format!(
        "sip_listen {local}\nnet_interface 127.0.0.1\nmodule_path {modules}\nmodule g711.so\nmodule_app account.so\n"
    );
    // It refreshes when a tenth of `regint` is left.
    let (user, pcscf) = (DIGEST_MD5.imsi, core.sip);
    let account =
        format!("<sip:{user}@{DOMAIN}>;auth_pass={PASSWORD};outbound=\"sip:{pcscf};transport={transport}\";regint=8\n");
    let files = [("config", config.as_str()), ("accounts", &account)];
    let mut baresip = Process::with_files(Command::new("baresip").args(["-4", "-s", "-f", "."]), &files);

    eventually("baresip registers", async || core.registration(DIGEST_MD5).await["state"] == "registered").await;
    let first = core.expect_bound(DIGEST_MD5, &local).await;
    eventually("baresip refreshes", async || {
        let shown = core.registration(DIGEST_MD5).await;
        shown["contacts"][0]["expires_at"].as_str() > first["expires_at"].as_str()
    })
    .await;
    assert_eq!(core.expect_bound(DIGEST_MD5, &local).await["contact"], first["contact"]);

    baresip.signal(Signal::TERM);
    let trace = baresip.finish().await.success();
    core.expect_not_registered(DIGEST_MD5).await;
    assert!(trace.contains(";expires=0"), "the binding ran out instead of being removed");
    assert!(trace.contains(&format!("Via: SIP/2.0/{}", transport.to_uppercase())));
    let mut statuses = trace.lines().filter_map(|line| line.strip_prefix("SIP/2.0 "));
    assert_eq!(statuses.find(|status| !status.starts_with("200") && !status.starts_with("401")), None);
    if let Some(capture) = capture {
        capture.expect_well_formed().await;
    }
}

#[tokio::test]
async fn digest_over_udp() {
    whole_life("udp").await;
}

#[tokio::test]
async fn digest_over_tcp() {
    whole_life("tcp").await;
}
