//! `ims demo`: a core, three phones, and a drawing of everything they said.

mod ladder;

use std::io::Write;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ims_auth::{K, Keys, Opc, Sqn};
use ims_identity::Domain;
use ims_runtime::settings::from_flags;
use ims_sip::{Config, Endpoint, Target};
use ims_ue::{Credentials, Identity, Phone};

use self::ladder::Ladder;
use crate::dev::{Dev, Watcher};
use crate::process::Process;

const START_TIMEOUT: Duration = Duration::from_secs(10);

pub async fn run() -> Result<()> {
    let dev: Dev = from_flags(&["--sip=127.0.0.1:0", "--admin=127.0.0.1:0", "--log=error"])?;
    let (mut process, ladder) = (Process::start("demo", dev.process.clone())?, Ladder::default());
    let core = dev.start_together(&mut process, Some(&ladder)).await?;
    tokio::time::timeout(START_TIMEOUT, process.ready()).await.context("the core did not start")?;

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
    core.hss.import(subscribers, "the demo's subscribers").await?;

    let used_card = Credentials::aka(keys.clone(), Sqn::new(0x10_0000)?);
    let phones = [
        ("001010000000001", "A handset with a SIM registers with AKA", Credentials::aka(keys, Sqn::ZERO)),
        ("001010000000002", "A SIM that has counted ahead on LTE resynchronises first", used_card),
        ("001010000000003", "A softphone registers with a password", Credentials::digest(&password)),
    ];
    let (total, mut registered, mut out) = (phones.len(), 0, std::io::stdout());
    for (imsi, story, credentials) in phones {
        let outcome = register(imsi, credentials, core.sip, &ladder, entropy.u64()).await;
        registered += usize::from(outcome.is_ok());
        let outcome = outcome.unwrap_or_else(|error| format!("Not registered: {error:#}"));
        writeln!(out, "{story}\n\n{}\n{outcome}\n", ladder.take_drawing())?;
    }
    process.drain().await;
    writeln!(out, "{registered} of {total} phones registered. `ims dev` runs a core for your own.")?;
    ensure!(registered == total, "not every phone registered");
    Ok(())
}

async fn register(
    imsi: &str,
    credentials: Credentials,
    pcscf: SocketAddr,
    ladder: &Ladder,
    seed: u64,
) -> Result<String> {
    let config = Config { observer: Some(ladder.sip("ue")), ..Config::new((pcscf.ip(), 0).into()) };
    let (endpoint, _incoming) = Endpoint::bind(config)?;
    let identity = Identity::from_imsi(imsi, Domain::parse(Domain::TEST_NETWORK)?)?;
    let mut phone = Phone::new(identity, credentials, endpoint.local_addr(), seed);
    let registration = ims_ue::register(&mut phone, &endpoint, Target::udp(pcscf), 3600).await?;
    ensure!(registration.rspauth_verified, "the network did not prove itself");
    Ok(format!("Registered for {} s as {}", registration.expires, registration.associated_uris().join(" and ")))
}
