//! How many store commands a registration takes.

use ims_cx::ServerAssignmentType;
use ims_history::{Cause, HistoryEntry, Recorder, Role, WRITE_DELAY};

use crate::rig::*;

#[tokio::test(start_paused = true)]
async fn a_mar_and_a_sar_each_take_one_command_after_their_uar() {
    let rig = Rig::with(&two_rows()).await;
    let before = rig.store.commands();
    rig.uaa(uar(SIM)).await;
    rig.aka(mar(SIM)).await;
    assert_eq!(rig.store.commands() - before, 2);
    rig.uaa(uar(SIM)).await;
    rig.assign(SIM, ServerAssignmentType::Registration).await;
    assert_eq!(rig.store.commands() - before, 4);
}

#[tokio::test(start_paused = true)]
async fn the_history_of_a_first_challenge_and_its_answer_takes_one_command() {
    let rig = Rig::empty();
    let recorder = Recorder::start(&rig.context, &rig.store, 100 * WRITE_DELAY);
    for cause in [Cause::Challenged, Cause::Registered] {
        recorder.record(cause, || {
            Some(HistoryEntry { impi: SIM.0.into(), role: Role::Scscf.into(), ..HistoryEntry::default() })
        });
    }
    tokio::time::sleep(2 * WRITE_DELAY).await;
    assert_eq!(rig.store.commands(), 1);
    let impis = [ims_identity::Impi::parse(SIM.0).unwrap()];
    assert_eq!(ims_history::read(&rig.store, &impis, rig.context.clock.now()).await.unwrap().len(), 2);
}
