//! SIP over TLS with a stock softphone, `openssl s_client` and our own phone.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use ims_runtime::tls::client_config;
use ims_sip::{Config, Endpoint, Target, Transport};
use ims_ue::Phone;
use rustix::process::Signal;
use tempfile::TempDir;

use super::baresip::modules;
use super::rig::core::Core;
use super::rig::process::{Process, run};
use super::rig::subscribers::{DIGEST_MD5, DOMAIN, PASSWORD};
use super::rig::{eventually, free_port, ims, installed};

/// Writes a self-signed pair for the loopback address, and gives the certificate.
fn issue(directory: &Path) -> String {
    let issued = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    std::fs::write(directory.join("tls.key"), issued.signing_key.serialize_pem()).unwrap();
    std::fs::write(directory.join("tls.crt"), issued.cert.pem()).unwrap();
    issued.cert.pem()
}

/// The core, and its address for TLS.
async fn start(directory: &Path) -> (Core, String) {
    // With no nonce to reuse, only TLS can spare a refresh its challenge.
    let flags = ["--min-expires=1", "--digest-nonce-lifetime=0", "--tls-certificate", directory.to_str().unwrap()];
    let mut core = Core::start(&[DIGEST_MD5], &flags).await;
    let ready = core.process.line("stdout", "ready sip=").await;
    (core, ready.split_once(" tls=").unwrap().1.trim().to_owned())
}

/// Whether a handshake succeeds for a client that trusts this certificate alone.
async fn serves(address: &str, certificate: &str, version: &str) -> bool {
    let mut client = Command::new("openssl");
    client.args(["s_client", "-connect", address, version, "-CAfile", "ca", "-verify_return_error"]);
    let done = Process::with_files(client.args(["-verify_ip", "127.0.0.1"]), &[("ca", certificate)]).finish().await;
    done.status.success() && done.stdout.contains(certificate)
}

#[tokio::test]
async fn baresip_registers_and_keeps_its_connection_through_a_renewal() {
    let Some(modules) = modules().filter(|_| installed(&["openssl"])) else { return };
    let directory = TempDir::new().unwrap();
    let first_certificate = issue(directory.path());
    let (core, pcscf) = start(directory.path()).await;
    let config = format!(
        "sip_listen 127.0.0.1:{}\nnet_interface 127.0.0.1\nsip_cafile ca\nmodule_path {modules}\nmodule g711.so\n\
         module_app account.so\n",
        free_port()
    );
    let user = DIGEST_MD5.imsi;
    let account =
        format!("<sip:{user}@{DOMAIN}>;auth_pass={PASSWORD};outbound=\"sip:{pcscf};transport=tls\";regint=8\n");
    let files = [("config", config.as_str()), ("accounts", &account), ("ca", &first_certificate)];
    let mut baresip = Process::with_files(Command::new("baresip").args(["-4", "-s", "-f", "."]), &files);
    eventually("baresip registers", async || core.registration(DIGEST_MD5).await["state"] == "registered").await;

    let renewed = issue(directory.path());
    eventually("the new certificate is served", async || serves(&pcscf, &renewed, "-tls1_3").await).await;
    let before = core.expect_bound(DIGEST_MD5, "transport=tls").await;
    eventually("baresip refreshes", async || {
        core.registration(DIGEST_MD5).await["contacts"][0]["expires_at"].as_str() > before["expires_at"].as_str()
    })
    .await;

    baresip.signal(Signal::TERM);
    let trace = baresip.finish().await.success();
    core.expect_not_registered(DIGEST_MD5).await;
    assert!(trace.contains("Via: SIP/2.0/TLS") && trace.contains(";expires=0"));
    let sources: BTreeSet<_> = trace.lines().filter_map(|line| line.strip_suffix(&format!(" -> {pcscf}"))).collect();
    assert_eq!(sources.len(), 1, "{sources:?}");
    let mut statuses = trace.lines().filter_map(|line| line.strip_prefix("SIP/2.0 "));
    assert_eq!(statuses.find(|status| !status.starts_with("200") && !status.starts_with("401")), None);
}

/// baresip cannot show this: its refreshes have no Authorization, which is where `tls-yes` goes.
#[tokio::test]
async fn a_refresh_is_challenged_only_on_a_new_connection() {
    let directory = TempDir::new().unwrap();
    issue(directory.path());
    let (_core, pcscf) = start(directory.path()).await;
    let (pcscf, trust) =
        (Target::tls(pcscf.parse().unwrap()), client_config(&directory.path().join("tls.crt")).unwrap());
    let local = "127.0.0.1:5061".parse().unwrap();
    let mut phone = Phone::new(DIGEST_MD5.identity(), DIGEST_MD5.credentials(), local, 1);
    phone.move_to(local, Transport::Tls);
    for connection in ["first", "second"] {
        let (endpoint, _) = Endpoint::tls_client(Config::new(local), trust.clone(), pcscf.addr.ip().into());
        for expected in [2, 1, 1] {
            let (first, mut requests) = (phone.register(600), 0);
            ims_ue::complete(&mut phone, &endpoint, pcscf, first, |_| requests += 1).await.unwrap();
            assert_eq!(requests, expected, "on the {connection} connection");
        }
    }
}

#[tokio::test]
async fn a_replaced_certificate_is_served_and_a_broken_one_is_not() {
    if !installed(&["openssl"]) {
        return;
    }
    let directory = TempDir::new().unwrap();
    let old = issue(directory.path());
    let (core, pcscf) = start(directory.path()).await;
    assert!(serves(&pcscf, &old, "-tls1_2").await && serves(&pcscf, &old, "-tls1_3").await);

    std::fs::write(directory.path().join("tls.key"), "not a key").unwrap();
    eventually("the fault is logged", async || {
        assert!(serves(&pcscf, &old, "-tls1_3").await);
        core.process.read("stderr").contains("keeping the old TLS certificate")
    })
    .await;

    let new = issue(directory.path());
    eventually("the new certificate is served", async || serves(&pcscf, &new, "-tls1_3").await).await;
    assert!(!serves(&pcscf, &old, "-tls1_3").await);
}

#[tokio::test]
async fn a_missing_certificate_is_named_at_the_start() {
    let flags = ["dev", "--sip", "127.0.0.1:0", "--admin", "127.0.0.1:0", "--tls-certificate", "nowhere"];
    let done = run(&mut ims::command(&flags)).await;
    assert!(!done.status.success() && done.stderr.contains("--tls-certificate: nowhere/tls.crt"), "{done:?}");
}

#[tokio::test]
async fn our_phone_names_a_port_of_its_own() {
    let directory = TempDir::new().unwrap();
    issue(directory.path());
    let (core, pcscf) = start(directory.path()).await;
    let mut phone = ims::command(&["ue", "register", "--transport", "tls", "--pcscf", &pcscf]);
    phone.args(["--impi", DIGEST_MD5.imsi, "--password", PASSWORD, "--tls-ca"]).arg(directory.path().join("tls.crt"));
    let printed = run(&mut phone).await.success();
    let sent_by = printed.split_once("Via: SIP/2.0/TLS ").unwrap().1.split(';').next().unwrap();
    assert!(sent_by != pcscf && ![0, 5061].contains(&sent_by.parse::<SocketAddr>().unwrap().port()), "{printed}");
    core.expect_bound(DIGEST_MD5, &format!("{sent_by};transport=tls")).await;
}
