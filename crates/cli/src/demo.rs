//! `ims demo`: a core, three phones, a call, a message, and a drawing of everything they said.

use std::future::pending;
use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use ims_auth::{K, Keys, Opc, Sqn};
use ims_identity::Domain;
use ims_runtime::settings::from_flags;
use ims_sip::{Target, Uri};
use ims_ue::{Access, Credentials, Ending, Event, Handset, Identity};
use tokio::time::timeout;

use crate::dev::{Dev, start_together};
use crate::ladder::Ladder;
use crate::process::Process;

const START_TIMEOUT: Duration = Duration::from_secs(10);
const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(40);
/// The first phone's.
const NUMBER: &str = "tel:+15555550101";
const TEXT: &str = "Hello through the core";

pub async fn run() -> Result<()> {
    let dev: Dev = from_flags(&["--sip=127.0.0.1:0", "--admin=127.0.0.1:0", "--log=error"])?;
    let (mut process, ladder) = (Process::start("demo", dev.process.clone())?, Ladder::default());
    let core = start_together(&dev, &mut process, Some(&ladder)).await?.context("stopped")?;
    timeout(START_TIMEOUT, process.ready()).await.context("the core did not start")?;

    let entropy = process.context.entropy.clone();
    let (k, opc) = (K::from(entropy.bytes::<16>()), Opc::from(entropy.bytes::<16>()));
    let password = format!("{:016x}", entropy.u64());
    let (keys, sim) = (Keys { k: k.clone(), opc: opc.clone() }, format!("{},{}", k.to_hex(), opc.to_hex()));
    let subscribers = format!(
        "imsi,msisdn,k,opc,password\n\
         001010000000001,15555550101,{sim},\n\
         001010000000002,15555550102,{sim},\n\
         001010000000003,15555550103,,,{password}\n"
    );
    core.admin_api.import(subscribers, "the demo's subscribers").await?;

    let used_card = Credentials::aka(keys.clone(), Sqn::new(0x10_0000)?);
    let stories = [
        ("ue1", "A handset with a SIM registers with AKA", Credentials::aka(keys, Sqn::ZERO)),
        ("ue2", "A SIM that has counted ahead on LTE resynchronises first", used_card),
        ("ue3", "A softphone registers with a password", Credentials::digest(&password)),
    ];
    let mut failures = 0;
    let mut tell = |story: &str, outcome: Result<String>| {
        failures += usize::from(outcome.is_err());
        let outcome = outcome.unwrap_or_else(|error| format!("Failed: {error:#}"));
        writeln!(std::io::stdout(), "{story}\n\n{}\n{outcome}\n", ladder.take_drawing())
    };
    let mut phones = Vec::new();
    for (number, (role, story, credentials)) in (1..).zip(stories) {
        let access = Access { observer: Some(ladder.sip(role)), ..access(number, core.sip) };
        let identity = Identity::from_imsi(&format!("00101000000000{number}"), Domain::parse(Domain::TEST_NETWORK)?)?;
        let mut phone = Handset::open(identity, credentials, access)?;
        tell(story, register(&mut phone).await)?;
        phones.push(phone);
    }
    if let [handset, _, softphone] = phones.as_mut_slice() {
        handset.set_available(true);
        tell("The softphone calls the handset's number, and hangs up", call(softphone, handset).await)?;
        tell("The softphone sends the handset a message", message(softphone, handset).await)?;
    }
    process.drain().await;
    ensure!(failures == 0, "{failures} of the demo's steps failed");
    let end = "Three phones registered, and a call and a message got through. `ims dev` runs a core for your own.";
    Ok(writeln!(std::io::stdout(), "{end}")?)
}

/// Without IPsec the P-CSCF knows a phone by its address, so each gets its own where loopback has more than one.
fn access(number: u8, pcscf: SocketAddr) -> Access {
    let own = UdpSocket::bind((Ipv4Addr::new(127, 0, 1, number), 0)).and_then(|socket| socket.local_addr());
    Access::new(own.unwrap_or(pcscf).ip(), Target::udp(pcscf))
}

async fn register(phone: &mut Handset) -> Result<String> {
    let registration = phone.register(3600).await?;
    ensure!(registration.rspauth_verified, "the network did not prove itself");
    Ok(format!("Registered for {} s as {}", registration.expires, registration.associated_uris().join(" and ")))
}

async fn call(caller: &mut Handset, callee: &mut Handset) -> Result<String> {
    let calling = async { Ok(caller.call(Uri::parse(NUMBER)?, pending()).await?) };
    let (call, event) = together(calling, callee).await?;
    let Event::Answered(taken) = event else { bail!("the handset expected an ACK, and got {event:?}") };
    let ((), event) = together(async { Ok(caller.hang_up(&call).await?) }, callee).await?;
    ensure!(matches!(event, Event::Ended(_, Ending::Bye(_))), "the handset expected a BYE, and got {event:?}");
    Ok(format!("Answered and ended. The network told the handset that the caller was {}", taken.peer))
}

async fn message(sender: &mut Handset, recipient: &mut Handset) -> Result<String> {
    let sending = async { Ok(sender.message(Uri::parse(NUMBER)?, "text/plain", TEXT.into()).await?) };
    let (_, event) = together(sending, recipient).await?;
    let Event::Message(request) = event else { bail!("the handset expected a MESSAGE, and got {event:?}") };
    ensure!(request.body() == TEXT, "the text was changed on its way");
    Ok(format!("Delivered: {TEXT:?}"))
}

/// Runs one phone's action while the other phone answers.
async fn together<T>(action: impl Future<Output = Result<T>>, other: &mut Handset) -> Result<(T, Event)> {
    let both = async { tokio::try_join!(action, async { Ok(other.next().await) }) };
    timeout(EXCHANGE_TIMEOUT, both).await.context("nothing reached the other phone")?
}
