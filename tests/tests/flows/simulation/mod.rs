//! Phones, replicas and faults, all chosen by a seed, against what the core promises.
//!
//! `KUBE_IMS_SEEDS=100..200` runs other seeds than the usual ones.

mod impairment;
mod phone;

use std::time::Duration;

use futures_util::future::join_all;
use ims_runtime::Entropy;
use ims_store::Snapshot;
use tokio::time::{Instant, sleep};

use self::impairment::Impairment;
use self::phone::{SUBSCRIBERS, Simulated, Standing};
use super::rig::*;

const ROUNDS: usize = 6;
const STORM: Duration = Duration::from_secs(12);
/// Until every transaction has ended, and a replica that was found dead has been probed again.
const CALM: Duration = Duration::from_secs(40);

#[derive(Clone, Copy, Debug)]
enum Fault {
    KillReplica,
    KillPool,
    /// What is sent to or by it is held back, and arrives when it thaws.
    FreezeReplica,
    FreezePool,
    RestartPcscf,
    Flush,
    /// The state store returns to what it held some seconds, or a round, before.
    RollBack,
    /// Some of its records can no longer be read.
    Damage,
    StoreAway,
    HssUnreachable,
    SlowSars,
    Move,
}

const FAULTS: [Fault; 12] = {
    use Fault::*;
    [
        KillReplica,
        KillPool,
        FreezeReplica,
        FreezePool,
        RestartPcscf,
        Flush,
        RollBack,
        Damage,
        StoreAway,
        HssUnreachable,
        SlowSars,
        Move,
    ]
};

/// Names the seed, whatever has failed.
struct FailureReport(u64, Vec<Fault>);

impl Drop for FailureReport {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("KUBE_IMS_SEEDS={}..{} failed after {:?}", self.0, self.0 + 1, self.1);
        }
    }
}

async fn inflict(fault: Fault, ims: &Ims, impairment: &Impairment, dice: &Entropy, last_round: &Snapshot) {
    let number = 1 + (dice.u64() % 2) as u8;
    let victims = pool(number, if matches!(fault, Fault::KillPool | Fault::FreezePool) { 2 } else { 1 }, &[]);
    let addresses: Vec<_> = victims.replicas.iter().map(ToString::to_string).collect();
    sleep(Duration::from_millis(dice.u64() % 6000)).await;
    let lasts = Duration::from_millis(500 + dice.u64() % 8000);
    match fault {
        Fault::KillReplica | Fault::KillPool => {
            join_all(addresses.iter().map(|replica| ims.kill(replica))).await;
            sleep(lasts).await;
            addresses.iter().for_each(|replica| ims.start_scscf(&victims, replica));
        }
        Fault::FreezeReplica | Fault::FreezePool => impairment.freeze(&addresses, lasts),
        Fault::RestartPcscf => {
            ims.kill(PCSCF_CORE).await;
            sleep(lasts).await;
            ims.start_pcscf(PCSCF, PCSCF_CORE, None);
        }
        Fault::Flush => ims.flush().await,
        Fault::RollBack => {
            let recent = ims.store.snapshot();
            sleep(lasts).await;
            ims.store.roll_back(if number == 1 { &recent } else { last_round });
        }
        Fault::Damage => {
            let names = ims.store.inventory().unwrap().into_iter().filter(|name| !name.contains("/damaged:"));
            for name in names.filter(|_| dice.u64().is_multiple_of(3)) {
                ims.store.damage(&name);
            }
        }
        Fault::HssUnreachable => {
            ims.cx.set_unreachable(true);
            sleep(lasts).await;
            ims.cx.set_unreachable(false);
        }
        Fault::StoreAway => {
            ims.store.set_available(false);
            sleep(lasts).await;
            ims.store.set_available(true);
        }
        Fault::SlowSars => {
            for _ in 0..5 {
                let [there, back] = [(); 2].map(|()| Duration::from_millis(dice.u64() % 6000));
                ims.cx.delay_next_sar(there, back);
                sleep(Duration::from_secs(1)).await;
            }
        }
        Fault::Move => {
            let (from, to) = (victims.name, pool(3 - number, 0, &[]).name);
            ims.admin("POST moves", &format!(r#"{{"from": "{from}", "to": [{{"name": "{to}", "weight": 1}}]}}"#)).await;
        }
    }
}

/// Returns how many registrations and deregistrations were proved.
async fn simulate(seed: u64, plan: Plan, faults: &[Fault]) -> [usize; 2] {
    let (mut report, dice, mut proved) = (FailureReport(seed, Vec::new()), Entropy::seeded(seed), [0; 2]);
    let pools = vec![pool(1, 2, &[]), pool(2, 2, &[])];
    let ims = Ims::planned(Plan { pools, subscribers: SUBSCRIBERS, seed, ..plan }).await;
    let impairment = Impairment::over(&ims.network, dice.u64());
    let mut phones = Simulated::all(&ims, &dice);
    let (mut checker, mut last_round) = (ims.alice(), ims.store.snapshot());
    for _ in 0..ROUNDS {
        let fault = faults[dice.u64() as usize % faults.len()];
        report.1.push(fault);
        impairment.set_rough(dice.u64().is_multiple_of(2));
        let (until, this_round) = (Instant::now() + STORM, ims.store.snapshot());
        tokio::join!(
            join_all(phones.iter_mut().map(|it| it.live(until))),
            inflict(fault, &ims, &impairment, &dice, &last_round)
        );
        last_round = this_round;
        impairment.set_rough(false);
        sleep(CALM).await;

        checker.register(600_000).await.status_is(200);
        for phone in &phones {
            let (sent, identity) = (phone.received(), phone.identity());
            let status = outcome(&checker, checker.request(ims_sip::Method::Message, &identity)).await.status().code();
            let found = (status, phone.received() - sent, phone.text_itself().await);
            match phone.standing {
                Standing::Registered => assert_eq!(found, (200, 1, Some(200)), "{identity} is lost: {phone:?}"),
                Standing::Deregistered => assert_eq!(found, (480, 0, Some(403)), "{identity} is back: {phone:?}"),
                // Its request failed, and has had all of its effect or none.
                Standing::InDoubt => {
                    let states = [(200, 1, Some(200)), (480, 0, Some(403))];
                    assert!(states.contains(&found), "{identity} is half registered, {found:?}: {phone:?}");
                    continue;
                }
            }
            proved[usize::from(phone.standing == Standing::Deregistered)] += 1;
        }
    }
    assert!(!ims.cx.take().contains(&"MAR AUTS".into()), "a card was sent an SQN that it had seen");
    drop((phones, impairment));
    ims.finish().await;
    proved
}

fn on_moved_clock<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap().block_on(work)
}

fn seeds(usual: &str) -> std::ops::Range<u64> {
    let seeds = std::env::var("KUBE_IMS_SEEDS").unwrap_or(usual.into());
    let (first, end) = seeds.split_once("..").expect("KUBE_IMS_SEEDS is FIRST..END");
    first.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn no_fault_loses_a_registration_revives_one_or_accepts_a_replay() {
    for seed in seeds("0..4") {
        let proved = on_moved_clock(simulate(seed, Plan::default(), &FAULTS));
        assert!(proved[0] >= ROUNDS && proved[1] > 0, "seed {seed} proved too little: {proved:?}");
    }
}

/// Only `if_revision` guards against a SAR that was held up, so the faults that cause one are left out.
#[test]
fn no_loss_of_state_needs_an_extension_of_cx() {
    let faults =
        [Fault::KillReplica, Fault::KillPool, Fault::Flush, Fault::RollBack, Fault::Damage, Fault::HssUnreachable];
    for seed in seeds("0..1") {
        let proved = on_moved_clock(simulate(seed, Plan { hss: HssKind::Standard, ..Plan::default() }, &faults));
        assert!(proved[0] >= ROUNDS && proved[1] > 0, "seed {seed} proved too little: {proved:?}");
    }
}

#[test]
#[should_panic(expected = "is lost")]
fn without_restoration_a_flush_loses_registrations() {
    on_moved_clock(simulate(0, Plan { flags: &["--restoration=false"], ..Plan::default() }, &[Fault::Flush]));
}
