//! Two stock softphones register and call each other, and each records the tone that the other plays.

use std::f64::consts::TAU;
use std::fs;
use std::net::{Ipv4Addr, UdpSocket};
use std::process::Command;

use rustix::process::Signal;
use tempfile::NamedTempFile;

use super::baresip::modules;
use super::rig::calling::{self, ALICE, BOB, User};
use super::rig::capture::Capture;
use super::rig::core::Core;
use super::rig::process::Process;
use super::rig::redis::Redis;
use super::rig::subscribers::{DOMAIN, PASSWORD};
use super::rig::{PATIENCE, eventually, free_port};

const RATE: u32 = 8000;
const WAV_HEADER: usize = 44;
/// The samples of one RTP packet. Each is judged alone, so a lost packet spoils no other.
const FRAME: usize = 160;
/// Half a second.
const FRAMES: usize = 25;
/// In hertz. Each fills a frame with whole periods.
const TONES: [f64; 2] = [450.0, 1000.0];

struct Softphone {
    process: Process,
    console: u16,
    _microphone: NamedTempFile,
}

/// How a phone reaches the P-CSCF.
#[derive(Clone, Copy)]
enum Access {
    /// Over UDP, from an address of its own.
    Plain,
    /// Over an outbound flow on TCP, from the same address as the other phone.
    Outbound,
}

impl Softphone {
    async fn register(core: &Core, modules: &str, user: User, access: Access, tone: f64) -> Self {
        let microphone = NamedTempFile::new().unwrap();
        fs::write(&microphone, wav(tone)).unwrap();
        let (address, transport, options) = match access {
            Access::Plain => (user.address, "udp", ""),
            Access::Outbound => (Ipv4Addr::LOCALHOST, "tcp", ";sipnat=outbound"),
        };
        let (sip, console, source) = (free_port(), free_port(), microphone.path().display());
        let config = format!(
            "sip_listen {address}:{sip}\nnet_interface {address}\ncons_listen 127.0.0.1:{console}\n\
             audio_source aufile,{source}\naudio_player aubridge,speaker\naudio_alert aubridge,bell\nsnd_path .\n\
             module_path {modules}\nmodule cons.so\nmodule g711.so\nmodule aufile.so\nmodule aubridge.so\n\
             module sndfile.so\nmodule_tmp uuid.so\nmodule_app account.so\nmodule_app menu.so\n"
        );
        let account = format!(
            "<sip:{}@{DOMAIN}>;auth_pass={PASSWORD};outbound=\"sip:{};transport={transport}\";answermode=auto{options}\n",
            user.imsi, core.sip
        );
        let files = [("config", config.as_str()), ("accounts", &account)];
        let mut process = Process::with_files(Command::new("baresip").args(["-4", "-s", "-f", "."]), &files);
        process.line("stdout", "[1 binding]").await;
        Self { process, console, _microphone: microphone }
    }

    fn order(&self, command: &str) {
        let keyboard = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        keyboard.send_to(format!("/{command}\n").as_bytes(), (Ipv4Addr::LOCALHOST, self.console)).unwrap();
    }

    /// How many of the frames that it has decoded hold this tone and little else.
    fn frames_heard(&self, tone: f64) -> usize {
        let files = fs::read_dir(self.process.path(".")).unwrap().map(|entry| entry.unwrap().path());
        let in_recording = |file| {
            let bytes = fs::read(file).unwrap();
            let frames = bytes.get(WAV_HEADER..).unwrap_or_default().chunks_exact(2 * FRAME);
            frames.filter(|frame| share_of(tone, frame) > 0.9).count()
        };
        files.filter(|file| file.to_string_lossy().ends_with("-dec.wav")).map(in_recording).sum()
    }
}

fn phase(tone: f64, sample: usize) -> f64 {
    TAU * tone * sample as f64 / f64::from(RATE)
}

/// Mono, in 16 bits. baresip hangs up at the end of the file, so it outlasts the test's patience.
fn wav(tone: f64) -> Vec<u8> {
    let count = 2 * PATIENCE.as_secs() as u32 * RATE;
    let samples = (0..count as usize).flat_map(|n| ((8000.0 * phase(tone, n).sin()) as i16).to_le_bytes());
    let [whole, format, rate, bytes_a_second, data] =
        [36 + 2 * count, 16, RATE, 2 * RATE, 2 * count].map(u32::to_le_bytes);
    let (pcm_mono, sample_size) = ([1, 0, 1, 0], [2, 0, 16, 0]);
    let header =
        [*b"RIFF", whole, *b"WAVE", *b"fmt ", format, pcm_mono, rate, bytes_a_second, sample_size, *b"data", data];
    header.into_iter().flatten().chain(samples).collect()
}

/// The share of a frame's energy that lies at this frequency.
fn share_of(tone: f64, frame: &[u8]) -> f64 {
    let samples = || frame.chunks_exact(2).map(|pair| f64::from(i16::from_le_bytes([pair[0], pair[1]])));
    let along = |wave: fn(f64) -> f64| samples().enumerate().map(|(n, it)| it * wave(phase(tone, n))).sum::<f64>();
    let energy: f64 = samples().map(|it| it * it).sum();
    2.0 * (along(f64::sin).powi(2) + along(f64::cos).powi(2)) / (FRAME as f64 * energy.max(1.0))
}

/// Alice calls Bob. The phone at `leaver` hangs up, 0 being the caller.
async fn conversation(access: Access, leaver: usize) {
    let Some((redis, modules)) = Redis::started().await.zip(modules()) else { return };
    let core = calling::core(&redis, &[]).await;
    let capture = Capture::of_sip(&core).await;
    let mut phones = [
        Softphone::register(&core, modules, ALICE, access, TONES[0]).await,
        Softphone::register(&core, modules, BOB, access, TONES[1]).await,
    ];

    phones[0].order(&format!("dial {}", BOB.sip()));
    for (index, phone) in phones.iter_mut().enumerate() {
        phone.process.line("stdout", "Call established").await;
        eventually("it hears the other's tone", async || phone.frames_heard(TONES[1 - index]) >= FRAMES).await;
        assert_eq!(phone.frames_heard(TONES[index]), 0, "it hears itself");
    }
    phones[leaver].order("hangup");
    phones[1 - leaver].process.line("stdout", "session closed: Connection reset by peer").await;

    for (mut phone, user) in phones.into_iter().zip([ALICE, BOB]) {
        phone.process.signal(Signal::TERM);
        phone.process.finish().await.success();
        core.expect_not_registered(user.subscriber()).await;
    }
    if let Some(capture) = capture {
        capture.expect_well_formed().await;
    }
}

#[tokio::test]
async fn two_baresips_hear_each_other_and_the_caller_hangs_up() {
    conversation(Access::Plain, 0).await;
}

#[tokio::test]
async fn two_baresips_at_one_address_hear_each_other_over_outbound_flows() {
    conversation(Access::Outbound, 1).await;
}
