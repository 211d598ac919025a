//! What a registration and a call cost in Cx calls and Redis commands, with the defaults.

use std::future::pending;
use std::io::{BufRead, BufReader, Lines, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::time::Duration;

use ims_sip::{Target, Uri};
use ims_ue::{Access, Event, Handset};

use super::rig::PATIENCE;
use super::rig::core::{Core, Node};
use super::rig::redis::Redis;
use super::rig::subscribers::{AKA, DIGEST, DOMAIN, Subscriber};

/// Longer than the 2 s for which a process remembers what it has read. What follows an answer is done by then too.
const PAUSE: Duration = Duration::from_millis(2500);
/// How the keys end that are read or written without any load: the probes of Redis and of the HSS, the
/// P-CSCFs' heartbeat, and the lease on the sealing key.
const IDLE_KEYS: [&str; 4] = [":probe", "@cx.invalid", ":pulse:core", ":key-check:state"];
const MARK: &str = "counted-up-to-here";

struct Meter {
    hss: Node,
    cx_calls: u64,
    monitor: Lines<BufReader<TcpStream>>,
    marker: redis::Connection,
}

#[derive(Debug)]
struct Cost {
    cx_calls: u64,
    /// Each with its first key.
    commands: Vec<String>,
}

impl Meter {
    fn start(core: &Core, redis: &Redis) -> Self {
        let marker = redis::Client::open(redis.url()).unwrap().get_connection().unwrap();
        let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, redis.port)).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(b"MONITOR\r\n").unwrap();
        let mut monitor = BufReader::new(stream).lines();
        assert_eq!(monitor.next().unwrap().unwrap(), "+OK");
        Self { hss: core.node("hss-0"), cx_calls: 0, monitor, marker }
    }

    /// Pauses, and gives the cost since the last reading.
    async fn read(&mut self) -> Cost {
        tokio::time::sleep(PAUSE).await;
        redis::cmd("ECHO").arg(MARK).exec(&mut self.marker).unwrap();
        let lines = self.monitor.by_ref().map(Result::unwrap).take_while(|line| !line.contains(MARK));
        let commands = commands(&lines.collect::<Vec<_>>());
        let before = self.cx_calls;
        self.cx_calls = self.hss.cx_calls().await;
        Cost { cx_calls: self.cx_calls - before, commands }
    }
}

/// The commands of clients among the lines of MONITOR, but for those that go on without load.
fn commands(lines: &[String]) -> Vec<String> {
    let is_in_script = |line: &str| line.split_once("] ").is_some_and(|(source, _)| source.ends_with(" lua"));
    let with_scripts = lines.chunk_by(|_, next| is_in_script(next));
    let caused = with_scripts.filter(|lines| !is_idle(&lines[0], &lines[1..]));
    caused.map(|lines| format!("{} {}", name(&lines[0]), key(&lines[0]))).collect()
}

fn is_idle(line: &str, script: &[String]) -> bool {
    match (name(line), key(line)) {
        // Each second a process reads the time, counts the epoch up, and runs the epoch's marker, which does nothing.
        ("TIME", _) => true,
        ("EVALSHA", "") => script.is_empty(),
        ("EVALSHA", key) if key.ends_with("/epoch") => true,
        // A poll that finds a timer goes on to its record.
        (_, timers) if timers.ends_with("/timers") => script.iter().all(|line| key(line).ends_with("/timers")),
        (_, key) => IDLE_KEYS.iter().any(|end| key.ends_with(end)),
    }
}

fn name(line: &str) -> &str {
    line.split('"').nth(1).unwrap()
}

fn key(line: &str) -> &str {
    line.split('"').find(|word| word.starts_with("ims:")).unwrap_or_default()
}

fn handset(core: &Core, subscriber: Subscriber, host: u8) -> Handset {
    let access = Access::new(Ipv4Addr::new(127, 0, 0, host).into(), Target::udp(core.sip));
    let mut handset = Handset::open(subscriber.identity(), subscriber.credentials(), access).unwrap();
    handset.set_available(true);
    handset
}

async fn next_event(handset: &mut Handset) -> Event {
    tokio::time::timeout(PATIENCE, handset.next()).await.expect("something happens to the phone")
}

#[tokio::test]
async fn a_registration_costs_4_cx_calls_and_13_commands_and_a_call_1_and_12() {
    let Some(redis) = Redis::started().await else { return };
    let core = Core::split(&redis, &[]).await;
    let (mut alice, mut bob) = (handset(&core, AKA, 2), handset(&core, DIGEST, 3));
    let mut meter = Meter::start(&core, &redis);
    bob.register(3600).await.unwrap();
    meter.read().await;

    alice.register(3600).await.unwrap();
    let registration = meter.read().await;

    let target = format!("sip:{}@{DOMAIN}", DIGEST.imsi);
    let (call, answered) = tokio::join!(alice.call(Uri::parse(&target).unwrap(), pending()), next_event(&mut bob));
    assert!(matches!(answered, Event::Answered(_)), "{answered:?}");
    let (call, mut cost) = (call.unwrap(), meter.read().await);
    let (hung_up, ended) = tokio::join!(alice.hang_up(&call), next_event(&mut bob));
    assert!(hung_up.is_ok() && matches!(ended, Event::Ended(..)), "{hung_up:?} {ended:?}");
    let bye = meter.read().await;
    cost.cx_calls += bye.cx_calls;
    cost.commands.extend(bye.commands);

    let both = format!("registration: {registration:#?}\ncall: {cost:#?}");
    println!("{both}");
    assert!(registration.commands.iter().any(|command| command.contains(":history:")), "{both}");
    assert!((1..=4).contains(&registration.cx_calls) && registration.commands.len() <= 13, "{both}");
    assert!(cost.cx_calls <= 1 && (1..=12).contains(&cost.commands.len()), "{both}");
}

#[test]
fn a_script_is_one_command_and_a_poll_counts_only_if_it_finds_a_timer() {
    let lines = [
        r#"+1.0 [0 127.0.0.1:1] "DEL" "ims:probe""#,
        r#"+1.1 [0 127.0.0.1:1] "EVALSHA" "ab" "1" "ims:{01}:user/timers" "ims:{01}:user:""#,
        r#"+1.1 [0 lua] "ZRANGEBYSCORE" "ims:{01}:user/timers""#,
        r#"+1.2 [0 127.0.0.1:1] "EVALSHA" "ab" "1" "ims:{02}:user/timers" "ims:{02}:user:""#,
        r#"+1.2 [0 lua] "ZRANGEBYSCORE" "ims:{02}:user/timers""#,
        r#"+1.2 [0 lua] "GET" "ims:{02}:user:a""#,
        r#"+1.3 [0 127.0.0.1:1] "EVALSHA" "cd" "2" "ims:{02}:user:a" "ims:{02}:user/timers""#,
        r#"+1.3 [0 lua] "SET" "ims:{02}:user:a" "b""#,
        r#"+1.4 [0 127.0.0.1:1] "EVALSHA" "ef" "1" "ims:{00}:/epoch""#,
        r#"+1.4 [0 127.0.0.1:1] "GET" "ims:{00}:/epoch""#,
        r#"+1.4 [0 127.0.0.1:1] "WAIT" "1" "750""#,
    ];
    let counted = ["EVALSHA ims:{02}:user/timers", "EVALSHA ims:{02}:user:a", "GET ims:{00}:/epoch", "WAIT "];
    assert_eq!(commands(&lines.map(String::from)), counted);
}
