//! Linphone and Twinkle call each other, with the account settings of the manual.
//!
//! Each runs with an empty environment, in a network namespace whose only link leads to the core. Neither has a STUN
//! server or an update check unless one is set.

use std::collections::HashSet;
use std::process::Command;
use std::time::{Duration, Instant};

use super::rig::core::Core;
use super::rig::netns::Namespace;
use super::rig::process::Process;
use super::rig::subscribers::{DOMAIN, PASSWORD};
use super::rig::{available, eventually, ims};

const PCSCF: &str = "192.0.2.1:5060";
/// A phone ignores a command while it is still busy with the last message, so one that had no effect is typed again.
const RETYPE_AFTER: Duration = Duration::from_secs(1);

/// What differs between the two.
struct Make {
    user: &'static str,
    /// Has every SIP message that it sends or receives.
    log: &'static str,
    hold: &'static str,
    resume: &'static str,
    hang_up: &'static str,
}

const LINPHONE: Make = Make { user: "lin", log: "log", hold: "pause", resume: "resume", hang_up: "terminate" };
const TWINKLE: Make =
    Make { user: "twink", log: ".twinkle/twinkle.log", hold: "hold", resume: "retrieve", hang_up: "bye" };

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
        let no_sound = "dev_ringtone=alsa:none\ndev_speaker=alsa:none\ndev_mic=alsa:none\nvalidate_audio_dev=no\n\
                        play_ringtone=no\nplay_ringback=no\n";
        let files = [(".twinkle/ims.cfg", profile.as_str()), (".twinkle/twinkle.sys", no_sound)];
        Self::start(TWINKLE, host, "twinkle-console --sip-port 5164 ims.cfg", &files)
    }

    fn start(make: Make, host: &Namespace, words: &str, files: &[(&str, &str)]) -> Self {
        let mut command = Command::new("sh");
        command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        command.args(["-c", &format!("HOME=$PWD exec {words}")]);
        Self { make, process: host.within(|| Process::interactive(&mut command, files)) }
    }

    /// The messages in its log that start so and are of this method, without retransmissions.
    fn messages(&self, start: &str, method: &str) -> Vec<String> {
        let (log, mut seen) = (self.process.read(self.make.log), HashSet::new());
        let with_key = |text: &str| {
            let (head, rest) = text.split_once("\r\n\r\n")?;
            let header = |name| head.lines().find_map(|line| line.strip_prefix(name));
            let body = rest.get(..header("Content-Length:").map_or(Some(0), |it| it.trim().parse().ok())?)?;
            let key = [header("Call-ID:")?, header("From:")?, header("CSeq:").filter(|it| it.ends_with(method))?];
            Some((key.concat(), format!("{head}\r\n\r\n{body}")))
        };
        let separator = format!("\n{start}");
        let all = log.split(&separator).skip(1).filter_map(with_key);
        all.filter_map(|(key, text)| seen.insert(key).then_some(text)).collect()
    }

    /// The requests that it has sent to, or received for, `user`.
    fn requests(&self, method: &str, user: &str) -> Vec<String> {
        self.messages(&format!("{method} sip:{user}@"), method)
    }

    fn received(&self, method: &str) -> Vec<String> {
        self.requests(method, self.make.user)
    }

    fn successes(&self, method: &str) -> usize {
        self.messages("SIP/2.0 200 ", method).len()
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

    /// Has it send a request, and gives that as `other` got it.
    async fn send(&mut self, command: &str, method: &str, other: &Self) -> String {
        let before = other.received(method).len();
        self.order(command, |it| it.requests(method, other.make.user).len()).await;
        eventually(&format!("{} gets the {method}", other.make.user), async || other.received(method).len() > before)
            .await;
        other.received(method).remove(before)
    }

    async fn await_ack(&self, invite: &str) {
        let header =
            |text: &str, name| text.lines().find(|line| line.starts_with(name)).unwrap().replace("INVITE", "ACK");
        let key = |text: &str| ["Call-ID:", "CSeq:"].map(|name| header(text, name));
        let has_ack = async || self.received("ACK").iter().any(|ack| key(ack) == key(invite));
        eventually(&format!("{} gets the ACK of\n{invite}", self.make.user), has_ack).await;
    }

    async fn call(&mut self, callee: &mut Self) {
        let invite = self.send(&format!("call {}", callee.make.user), "INVITE", callee).await;
        callee.order("answer", |it| it.successes("INVITE")).await;
        callee.await_ack(&invite).await;
    }

    async fn hold_and_resume(&mut self, other: &Self) {
        for (command, is_held) in [(self.make.hold, true), (self.make.resume, false)] {
            let accepted = self.successes("INVITE");
            let invite = self.send(command, "INVITE", other).await;
            assert_eq!(invite.contains("a=sendonly"), is_held, "{invite}");
            other.await_ack(&invite).await;
            assert_eq!(self.successes("INVITE"), accepted + 1, "{command} was refused");
        }
    }

    async fn hang_up(&mut self, other: &Self) {
        let before = self.successes("BYE");
        self.send(self.make.hang_up, "BYE", other).await;
        eventually("the BYE is answered", async || self.successes("BYE") > before).await;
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
    let _core = Core::with_file("users.csv", &users, &["--sip", PCSCF, "--log", "info,ims_cscf::serve=debug"]).await;

    let mut phones = [Softphone::linphone(&one, linphones_transport), Softphone::twinkle(&other, twinkles_transport)];
    for phone in &phones {
        eventually(&format!("{} registers", phone.make.user), async || phone.successes("REGISTER") > 0).await;
    }
    for _ in 0..2 {
        let [caller, callee] = &mut phones;
        caller.call(callee).await;
        caller.hold_and_resume(callee).await;
        callee.hold_and_resume(caller).await;
        caller.hang_up(callee).await;
        caller.call(callee).await;
        callee.hang_up(caller).await;
        phones.reverse();
    }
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
