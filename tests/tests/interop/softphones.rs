//! Linphone and Twinkle call each other, with the account settings of the manual.
//!
//! Each runs with an empty environment, in a network namespace whose only link leads to the core. Neither has a STUN
//! server or an update check unless one is set.

use std::collections::HashSet;
use std::process::Command;
use std::time::{Duration, Instant};

use super::rig::core::Core;
use super::rig::netns::Namespace;
use super::rig::process::{Process, run};
use super::rig::subscribers::{DOMAIN, PASSWORD};
use super::rig::{available, eventually, ims};

const PCSCF: &str = "192.0.2.1:5060";
/// A phone ignores a command while it is still busy with the last message, so one that had no effect is typed again.
const RETYPE_AFTER: Duration = Duration::from_secs(1);

/// What differs between the two.
struct Make {
    user: &'static str,
    /// Has every SIP message that it sends or receives. Twinkle's has only the first kilobyte of each.
    log: &'static str,
    /// What it prints when a call that it answered is up.
    established: &'static str,
    hold: &'static str,
    resume: &'static str,
    hang_up: &'static str,
    deregister: &'static str,
}

const LINPHONE: Make = Make {
    user: "lin",
    log: "log",
    established: " connected.",
    hold: "pause",
    resume: "resume",
    hang_up: "terminate",
    deregister: "unregister",
};
const TWINKLE: Make = Make {
    user: "twink",
    log: ".twinkle/twinkle.log",
    established: "call established",
    hold: "hold",
    resume: "retrieve",
    hang_up: "bye",
    deregister: "deregister",
};

struct Softphone {
    make: Make,
    process: Process,
}

impl Softphone {
    fn linphone(host: &Namespace, transport: &str) -> Self {
        let (user, proxy) = (LINPHONE.user, format!("sip:{PCSCF};transport={transport}"));
        let settings = format!(
            "[sip]\ndefault_proxy=0\nsip_port=5162\nsip_tcp_port=5162\n[auth_info_0]\nusername={user}\npasswd={PASSWORD}\n\
             [proxy_0]\nreg_identity=sip:{user}@{DOMAIN}\nreg_proxy=<{proxy}>\nreg_route=<{proxy};lr>\nreg_sendregister=1\n"
        );
        let files = [("linphonerc", settings.as_str()), (".local/share/linphone/.keep", "")];
        let mut phone = Self::start(LINPHONE, host, "linphonec -c linphonerc -d 5 -l log", &files);
        phone.process.type_line("soundcard use files");
        phone
    }

    fn twinkle(host: &Namespace, transport: &str) -> Self {
        let user = TWINKLE.user;
        let profile = format!(
            "user_name={user}\nuser_domain={DOMAIN}\nauth_name={user}\nauth_pass={PASSWORD}\noutbound_proxy={PCSCF}\n\
             sip_transport={transport}\n"
        );
        let system = "sip_port=5164\ndev_ringtone=alsa:null\ndev_speaker=alsa:null\ndev_mic=alsa:null\n\
                      validate_audio_dev=no\nplay_ringtone=no\nplay_ringback=no\n";
        let files = [(".twinkle/ims.cfg", profile.as_str()), (".twinkle/twinkle.sys", system)];
        Self::start(TWINKLE, host, "twinkle-console ims.cfg", &files)
    }

    fn start(make: Make, host: &Namespace, words: &str, files: &[(&str, &str)]) -> Self {
        let mut command = Command::new("sh");
        command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        command.args(["-c", &format!("HOME=$PWD exec {words}")]);
        Self { make, process: host.within(|| Process::interactive(&mut command, files)) }
    }

    /// How many messages in its log start so.
    fn count(&self, start: &str) -> usize {
        self.process.read(self.make.log).matches(&format!("\n{start}")).count()
    }

    fn received(&self, method: &str) -> usize {
        self.count(&format!("{method} sip:{}@", self.make.user))
    }

    fn successes(&self) -> usize {
        self.count("SIP/2.0 200 ")
    }

    /// How many transactions in its log have a message that starts so and holds `text`.
    fn transactions(&self, start: &str, method: &str, text: &str) -> usize {
        let key = |rest: &str| {
            let (head, rest) = rest.split_once("\r\n\r\n")?;
            let header = |name| head.lines().find_map(|line| line.strip_prefix(name));
            let body = rest.get(..header("Content-Length:").map_or(Some(0), |it| it.trim().parse().ok())?)?;
            let cseq = header("CSeq:").filter(|it| it.ends_with(method) && body.contains(text))?;
            Some([header("Call-ID:")?, header("From:")?.split_once("tag=")?.1, cseq].concat())
        };
        let log = self.process.read(self.make.log);
        log.split(&format!("\n{start}")).skip(1).filter_map(key).collect::<HashSet<_>>().len()
    }

    /// Types `command` until `count` has grown.
    async fn order(&mut self, command: &str, count: impl Fn(&Self) -> usize) {
        let (before, mut typed) = (count(self), None::<Instant>);
        eventually(&format!("{} obeys {command:?}", self.make.user), async || {
            let has_obeyed = count(self) > before;
            if !has_obeyed && typed.is_none_or(|at| at.elapsed() > RETYPE_AFTER) {
                self.process.type_line(command);
                typed = Some(Instant::now());
            }
            has_obeyed
        })
        .await;
    }

    /// Has it send a request that `other` must get.
    async fn send(&mut self, command: &str, method: &str, other: &Self) {
        let (before, start) = (other.received(method), format!("{method} sip:{}@", other.make.user));
        self.order(command, |it| it.count(&start)).await;
        other.await_request(method, before).await;
    }

    async fn await_request(&self, method: &str, before: usize) {
        eventually(&format!("{} gets the {method}", self.make.user), async || self.received(method) > before).await;
    }

    async fn call(&mut self, callee: &mut Self) {
        let established = |it: &Self| it.process.read("stdout").matches(it.make.established).count();
        let (acks, calls) = (callee.received("ACK"), established(callee));
        self.send(&format!("call {}", callee.make.user), "INVITE", callee).await;
        callee.order("answer", Self::successes).await;
        callee.await_request("ACK", acks).await;
        eventually("the call is up", async || established(callee) > calls).await;
    }

    async fn hold_and_resume(&mut self, other: &Self) {
        for command in [self.make.hold, self.make.resume] {
            let acks = other.received("ACK");
            self.send(command, "INVITE", other).await;
            other.await_request("ACK", acks).await;
        }
    }

    async fn hang_up(&mut self, other: &Self) {
        let before = self.successes();
        self.send(self.make.hang_up, "BYE", other).await;
        eventually("the BYE is answered", async || self.successes() > before).await;
    }
}

/// Each phone is caller and callee, and in each part it holds, is held, hangs up and is hung up on.
async fn conversations(linphones_transport: &str, twinkles_transport: &str) {
    let is_installed = |tool: &str| {
        let found = std::env::split_paths(&std::env::var_os("PATH").unwrap()).any(|folder| folder.join(tool).exists());
        available(found, &format!("{tool} is not installed"))
    };
    if Namespace::permitted().is_none() || !is_installed("linphonec") || !is_installed("twinkle-console") {
        return;
    }
    // The first call may build the binary, which is not to be done without a network.
    ims::command(&[]);
    let [core, one, other] = std::array::from_fn(|_| Namespace::new());
    Namespace::link("one", [(&core, &["192.0.2.1/24"]), (&one, &["192.0.2.2/24"])]);
    Namespace::link("other", [(&core, &["198.51.100.1/24"]), (&other, &["198.51.100.2/24"])]);
    one.run("ip route add default via 192.0.2.1");
    other.run("ip route add default via 198.51.100.1");
    let _on_the_core = core.enter();
    let users = format!("impi,password\n{},{PASSWORD}\n{},{PASSWORD}\n", LINPHONE.user, TWINKLE.user);
    let core = Core::with_file("users.csv", &users, &["--sip", PCSCF, "--log", "info,ims_cscf::serving=debug"]).await;

    let mut phones = [Softphone::linphone(&one, linphones_transport), Softphone::twinkle(&other, twinkles_transport)];
    for phone in &phones {
        eventually(&format!("{} registers", phone.make.user), async || phone.successes() > 0).await;
    }
    for _ in 0..2 {
        let [caller, callee] = &mut phones;
        caller.call(callee).await;
        // Twinkle sends no BYE if it is told to before it has handled an ACK, so who hangs up sends the last ACK.
        callee.hold_and_resume(caller).await;
        caller.hold_and_resume(callee).await;
        caller.hang_up(callee).await;
        caller.call(callee).await;
        callee.hang_up(caller).await;
        phones.reverse();
    }
    // Four calls, four holds and four resumptions.
    let linphone = &phones[0];
    assert_eq!(linphone.transactions("INVITE ", "INVITE", "a=sendonly"), 4);
    assert_eq!(["INVITE", "BYE"].map(|method| linphone.transactions("SIP/2.0 200 ", method, "")), [12, 4]);

    for phone in &mut phones {
        phone.order(phone.make.deregister, Softphone::successes).await;
    }
    let listed = run(&mut ims::command(&["registration", "list", "--json", "--admin", &core.admin])).await.success();
    assert!(!listed.contains("\"registered\""), "{listed}");
}

/// As it comes, Twinkle registers by UDP and sends its longer requests by TCP.
#[tokio::test]
async fn linphone_and_twinkle_call_hold_and_hang_up_over_udp() {
    conversations("udp", "auto").await;
}

#[tokio::test]
async fn linphone_and_twinkle_call_hold_and_hang_up_over_tcp() {
    conversations("tcp", "tcp").await;
}
