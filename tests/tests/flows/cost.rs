//! What the usual flows ask of the HSS and of the stores.

use ims_sip::Method;

use super::rig::*;

/// The Cx calls since the last look, and the commands that both stores have had in all.
async fn spent(ims: &Ims) -> (Vec<String>, u64) {
    // Until the history is written, and no process remembers what it has read.
    ims.advance(3).await;
    (ims.cx.take(), ims.store.commands() + ims.hss_store.commands())
}

#[tokio::test(start_paused = true)]
async fn a_first_aka_registration_takes_4_cx_calls_and_at_most_13_commands() {
    let ims = Ims::start().await;
    let (_, before) = spent(&ims).await;
    let mut handset = ims.handset();
    let answer = handset.challenged(600).await;
    // A real SIM takes its time.
    ims.advance(1).await;
    handset.send(answer).await.status_is(200);
    let (cx, after) = spent(&ims).await;
    assert_eq!(cx, ["UAR", "MAR", "UAR", "SAR Registration"]);
    assert!((8..=13).contains(&(after - before)), "{}", after - before);
    assert_eq!(ims.histories().len(), 1);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_call_takes_1_cx_call_and_at_most_12_commands_whoever_hangs_up() {
    let ims = Ims::start().await;
    let (mut alice, mut bob) = ims.alice_and_bob().await;
    for does_caller_hang_up in [true, false] {
        let (_, before) = spent(&ims).await;
        let (mut calling, mut called) = connect(&mut alice, BOB, &mut bob).await;
        ims.advance(60).await;
        assert_eq!(ims.stored("calls"), 2);
        match does_caller_hang_up {
            true => deliver(&alice, calling.request(Method::Bye), &mut bob).await,
            false => deliver(&bob, called.request(Method::Bye), &mut alice).await,
        };
        let (cx, after) = spent(&ims).await;
        assert_eq!((cx, ims.stored("calls")), (vec!["LIR".to_owned()], 0));
        assert!((8..=12).contains(&(after - before)), "{}", after - before);
    }
    ims.finish().await;
}
