//! A staff list as a spreadsheet saves it: each user logs in by name, and rings by name, number and extension.

use std::net::{Ipv4Addr, UdpSocket};
use std::process::Command;

use super::baresip::modules;
use super::rig::core::Core;
use super::rig::process::{Process, run};
use super::rig::redis::Redis;
use super::rig::subscribers::DOMAIN;
use super::rig::{eventually, free_port, ims};

const LIST: &str = "\u{feff}Name,Username,Phone,Extension,Password\r
\"Smith, Alice\",Alice.Smith,020 7946 0201,201,Tr0ub4dor\r
Bj\u{f6}rn Berg,BBerg,(020) 7946-0202,202,\"a,b\"\r
Carol Wu,carol,2079460203,203,evergreen\r
,,,,\r
";

/// What a user types into a phone, and what others dial.
struct User {
    login: &'static str,
    password: &'static str,
    dialled: &'static [&'static str],
}

const ALICE: User = User {
    login: "alice.smith",
    password: "Tr0ub4dor",
    dialled: &["Alice.Smith", "alice.smith", "02079460201", "+442079460201", "201"],
};
const BJORN: User = User { login: "BBerg", password: "a,b", dialled: &["bberg", "442079460202", "202"] };
const CAROL: User = User { login: "carol", password: "evergreen", dialled: &["carol", "02079460203", "203"] };

async fn core() -> Core {
    Core::with_file("staff.csv", LIST, &["--country-code", "44"]).await
}

/// Runs `ims subscriber` with this standard input, and gives all that it printed.
async fn subscriber(core: &Core, words: &[&str], input: &str) -> String {
    let mut command = ims::command(&[&["subscriber"], words, &["--admin", &core.admin]].concat());
    let finished = Process::with_files(&mut command, &[("stdin", input)]).finish().await;
    finished.stderr.clone() + &finished.success()
}

#[tokio::test]
async fn each_user_logs_in_by_name_and_rings_by_name_number_and_extension() {
    let core = core().await;
    let phone = |user: &User, source: &str, words: &[&str]| {
        let mut command = ims::command(&[&["ue"], words, &["--deregister", "--source", source]].concat());
        command.args(["--impi", user.login, "--password", user.password, "--pcscf", &core.sip.to_string()]);
        command
    };
    for (caller, callee) in [(CAROL, ALICE), (ALICE, BJORN), (BJORN, CAROL)] {
        let mut ringing = Process::start(&mut phone(&callee, "127.0.0.2", &["register", "--stay", "1h"]));
        ringing.line("stdout", "registered ").await;
        for dialled in callee.dialled {
            run(&mut phone(&caller, "127.0.0.1", &["call", dialled, "--duration", "10ms"])).await.success();
        }
        let answered = async || ringing.read("stdout").matches("answered a call").count() == callee.dialled.len();
        eventually("it has answered every call", answered).await;
        let why = run(&mut ims::command(&["why", callee.dialled[2], "--admin", &core.admin])).await.success();
        assert!(why.contains(" is registered"), "{why}");
        ringing.signal(rustix::process::Signal::TERM);
        ringing.finish().await;
    }
}

#[tokio::test]
async fn the_commands_show_names_warnings_and_what_an_import_removes() {
    let core = core().await;
    let listed = subscriber(&core, &["list"], "").await;
    assert!(listed.lines().count() == 4 && listed.contains("Bj\u{f6}rn Berg"), "{listed}");
    assert!(subscriber(&core, &["get", "020 7946 0203"], "").await.contains("Carol Wu"));

    let preview =
        subscriber(&core, &["import", "-", "--replace", "--dry-run"], "Username,Phone\ncarol,020 7946 0203\n").await;
    let expected = format!(
        "would import 1 subscriber: 0 created, 1 updated, 0 unchanged
would remove public identities from 1 subscriber:
  carol@{DOMAIN} (line 2): sip:203@{DOMAIN}
would remove the name from 1 subscriber:
  carol@{DOMAIN} (line 2): Carol Wu
"
    );
    assert_eq!(preview, expected);

    let added = subscriber(&core, &["add", "--impi", "dave", "--msisdn", "2079460204", "--password", "-"], "x").await;
    assert!(
        added.starts_with("warning: msisdn: has no prefix, and is read as the national number +442079460204"),
        "{added}"
    );
}

#[tokio::test]
async fn a_split_core_imports_and_looks_up_by_its_country_code_too() {
    let Some(redis) = Redis::started().await else { return };
    let core = Core::with_file("staff.csv", LIST, &["--country-code", "44", "--split", "--redis", &redis.url()]).await;
    let shown = subscriber(&core, &["get", "020 7946 0201"], "").await;
    assert!(shown.contains("tel:+442079460201"), "{shown}");
}

struct Baresip {
    process: Process,
    console: u16,
}

impl Baresip {
    async fn register(core: &Core, modules: &str, user: &User, address: &str) -> Self {
        let (sip, console) = (free_port(), free_port());
        let config = format!(
            "sip_listen {address}:{sip}\nnet_interface {address}\ncons_listen 127.0.0.1:{console}\n\
             audio_source aubridge,in\naudio_player aubridge,out\naudio_alert aubridge,bell\nmodule_path {modules}\n\
             module cons.so\nmodule g711.so\nmodule aubridge.so\nmodule_app account.so\nmodule_app menu.so\n"
        );
        let account =
            format!("<sip:{}@{DOMAIN}>;auth_pass={};outbound=\"sip:{}\"\n", user.login, user.password, core.sip);
        let files = [("config", config.as_str()), ("accounts", &account)];
        let mut process = Process::with_files(Command::new("baresip").args(["-4", "-s", "-f", "."]), &files);
        process.line("stdout", "[1 binding]").await;
        Self { process, console }
    }

    fn order(&self, command: &str) {
        let keyboard = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        keyboard.send_to(format!("/{command}\n").as_bytes(), (Ipv4Addr::LOCALHOST, self.console)).unwrap();
    }

    async fn has_said(&self, text: &str, times: usize) {
        let has_said = async || self.process.read("stdout").matches(text).count() >= times;
        eventually(&format!("baresip says {text:?} {times} times"), has_said).await;
    }
}

#[tokio::test]
async fn baresip_logs_in_by_either_spelling_and_rings_whatever_is_dialled() {
    let Some(modules) = modules() else { return };
    let core = core().await;
    let alice = Baresip::register(&core, modules, &ALICE, "127.0.0.11").await;
    let bjorn = Baresip::register(&core, modules, &BJORN, "127.0.0.12").await;
    for (caller, callee, user) in [(&bjorn, &alice, ALICE), (&alice, &bjorn, BJORN)] {
        for (dialled, count) in user.dialled.iter().zip(1..) {
            caller.order(&format!("dial {dialled}"));
            callee.has_said("Incoming call from", count).await;
            callee.order("hangup");
            caller.has_said("session closed: 486", count).await;
        }
    }
}
