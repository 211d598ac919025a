//! The P-CSCF when its store has gone back in time, or holds a record that cannot be read.

use ims_sip::{Method, Request};
use ims_store::{Change, Record};

use super::asserting::registered;
use super::outbound::{behind_nat, outbound};
use super::rig::*;
use super::screening::asserted;
use super::sec_agree::{IPSEC, SECOND, SECOND_SIM, protection};

const PORT: &str = "198.51.100.7:5060";

fn recalls(ims: &Ims) -> usize {
    ims.requests_to(ICSCF).iter().filter(|it| !lines(it.headers(), "Recall-Bindings").is_empty()).count()
}

fn named(ims: &Ims, kind: &str) -> Vec<String> {
    ims.at_pcscf().into_iter().filter(|name| name.split([':', '@']).next() == Some(kind)).collect()
}

fn sender_of(request: &Request) -> &str {
    lines(request.headers(), "P-Asserted-Identity")[0].trim_matches(['<', '>'])
}

async fn text(from: &Ue, to: &mut Ue) {
    let arrived = deliver(from, from.request(Method::Message, &to.identity()), to).await;
    assert_eq!(sender_of(&arrived), from.identity());
}

/// In the order that `is_called_first` says, since a request each way finds the entry differently.
async fn text_each_other(phone: &mut Ue, other: &mut Ue, is_called_first: bool) {
    let (first, second) = if is_called_first { (other, phone) } else { (phone, other) };
    text(first, second).await;
    text(second, first).await;
}

fn placed(ims: &Ims, ue: Ue, is_natted: bool) -> Ue {
    if is_natted { behind_nat(ims, ue) } else { ue }
}

const EACH_WAY: [(bool, bool); 4] = [(false, false), (false, true), (true, false), (true, true)];

#[tokio::test(start_paused = true)]
async fn a_phone_that_registered_after_the_snapshot_is_found_and_an_older_one_is_checked_once() {
    for (is_natted, is_called_first) in EACH_WAY {
        let ims = Ims::with_flags(&["--nat-keep-alive=0"]).await;
        let mut bob = registered(ims.bob()).await;
        let snapshot = ims.store.snapshot();
        let mut alice = registered(placed(&ims, ims.alice(), is_natted)).await;
        ims.store.roll_back(&snapshot);
        for _ in 0..3 {
            text_each_other(&mut alice, &mut bob, is_called_first).await;
        }
        assert_eq!(recalls(&ims), 2);
        bob.ask(600).await;
        assert_eq!(protection(&ims), "ip-assoc-yes");
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn an_older_entry_of_a_phone_takes_its_later_contact_and_expiry() {
    for is_called_first in [false, true] {
        let ims = Ims::start().await;
        let (mut alice, mut bob) = (ims.alice(), registered(ims.bob()).await);
        alice.register(60).await.status_is(200);
        let snapshot = ims.store.snapshot();
        alice.register(0).await.status_is(200);
        ims.advance(1).await;
        alice.register_with(600, |it| with(it, "Contact", "<sip:later@198.51.100.2:5060>")).await.status_is(200);
        ims.store.roll_back(&snapshot);
        text_each_other(&mut alice, &mut bob, is_called_first).await;
        let before = recalls(&ims);
        ims.advance(100).await;
        text_each_other(&mut alice, &mut bob, is_called_first).await;
        assert_eq!(recalls(&ims), before);
        ims.finish().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_port_belongs_to_its_later_user_whichever_of_the_two_the_store_has() {
    for (is_natted, is_called_first) in EACH_WAY {
        for has_later_user in [false, true] {
            let ims = Ims::with_flags(&["--nat-keep-alive=0"]).await;
            let mut other = registered(ims.ue("carol", "carol", carol(&ims).await, "198.51.100.9:5060")).await;
            registered(placed(&ims, ims.alice_at(PORT), is_natted)).await;
            let earlier = ims.store.snapshot();
            ims.advance(1).await;
            let mut bob = registered(placed(&ims, ims.bob_at(PORT), is_natted)).await;
            ims.store.roll_back(&if has_later_user { ims.store.snapshot() } else { earlier });

            text_each_other(&mut bob, &mut other, is_called_first).await;
            let claim = with(bob.request(Method::Message, &other.identity()), "From", &format!("<{ALICE}>;tag=1"));
            assert_eq!(sender_of(&deliver(&bob, claim, &mut other).await), BOB);
            assert!(!outcome(&other, other.request(Method::Message, ALICE)).await.status().is_success());
            bob.assert_quiet().await;
            ims.finish().await;
        }
    }
}

async fn carol(ims: &Ims) -> ims_ue::Credentials {
    ims.import("\n  - {impi: carol, password: c}").await;
    ims_ue::Credentials::digest("c")
}

#[tokio::test(start_paused = true)]
async fn the_entry_of_a_deregistered_phone_that_has_come_back_is_removed() {
    let ims = Ims::start().await;
    let mut alice = registered(ims.alice()).await;
    let snapshot = ims.store.snapshot();
    alice.register(0).await.status_is(200);
    ims.store.roll_back(&snapshot);
    assert_eq!(named(&ims, "association").len(), 1);
    assert_eq!(asserted(&ims, &alice).await, None);
    assert_eq!(named(&ims, "association"), [""; 0]);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn an_entry_that_has_come_back_does_not_vouch_for_a_deregistered_phone() {
    let ims = Ims::with_flags(IPSEC).await;
    let mut first = ims.protected_handset();
    let set = first.authenticate(None, 3600).await;
    let snapshot = ims.store.snapshot();
    first.ask(Some(&set), 0).await.status_is(200);
    ims.protected(Ims::IMSI, "198.51.100.9", 0).authenticate(None, 3600).await;
    ims.store.roll_back(&snapshot);
    first.ask(Some(&set), 3600).await.status_is(401);
    assert_eq!(protection(&ims), "no");
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn an_entry_that_could_not_be_checked_does_not_vouch() {
    let ims = Ims::with_flags(IPSEC).await;
    let mut handset = ims.protected_handset();
    let set = handset.authenticate(None, 3600).await;
    ims.store.roll_back(&ims.store.snapshot());
    ims.publish(|directory| directory.scscf.clear());
    assert!(!handset.ask(Some(&set), 3600).await.status().is_success());
    assert_eq!(recalls(&ims), 1);
    assert_eq!(protection(&ims), "no");
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_callee_whose_entry_was_lost_sends_requests_in_a_call_that_was_not_to_its_own_identity() {
    let ims = Ims::start().await;
    let (alice, mut bob) = ims.alice_and_bob().await;
    ims.store.flush();
    let call = alice.start(with(alice.request(Method::Invite, BOB), "To", "<sip:sales@home1.net>"));
    let (_, mut called) = accept(&alice, call, &mut bob).await;
    deliver(&bob, called.request(Method::Update), &mut { alice }).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn an_entry_is_used_as_it_is_while_nobody_answers_and_is_checked_afterwards() {
    let ims = Ims::start().await;
    let alice = registered(ims.alice()).await;
    ims.store.roll_back(&ims.store.snapshot());
    ims.publish(|directory| directory.icscf.clear());
    assert_eq!(asserted(&ims, &alice).await.unwrap(), format!("<{ALICE}>"));
    ims.publish(|directory| directory.icscf.push(ICSCF.parse().unwrap()));
    for _ in 0..2 {
        assert_eq!(asserted(&ims, &alice).await.unwrap(), format!("<{ALICE}>"));
        assert_eq!(recalls(&ims), 1);
    }
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn an_entry_is_recalled_while_the_hss_is_unreachable() {
    let ims = Ims::start().await;
    let (mut alice, mut bob) = ims.alice_and_bob().await;
    assert!(ims.store.damage("association:198.51.100.2"));
    ims.cx.set_unreachable(true);
    text_each_other(&mut alice, &mut bob, false).await;
    ims.store.roll_back(&ims.store.snapshot());
    text_each_other(&mut alice, &mut bob, false).await;
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_call_does_not_go_back_to_a_flow_that_the_phone_had_left() {
    for moves_during_call in [false, true] {
        let ims = Ims::start().await;
        let (mut alice, mut before) =
            (registered(ims.alice()).await, behind_nat(&ims, ims.bob_at("198.51.100.7:1001")));
        let mut after = behind_nat(&ims, ims.bob_at("198.51.100.7:1002"));
        before.register_with(600, outbound).await.status_is(200);
        let snapshot = ims.store.snapshot();
        let early = if moves_during_call { Some(connect(&mut alice, BOB, &mut before).await) } else { None };
        ims.advance(1).await;
        std::mem::swap(&mut before.phone, &mut after.phone);
        after.register_with(600, outbound).await.status_is(200);
        let (mut calling, _) = match early {
            Some(legs) => legs,
            None => connect(&mut alice, BOB, &mut after).await,
        };
        ims.store.roll_back(&snapshot);
        if moves_during_call {
            text(&after, &mut alice).await;
        }
        deliver(&alice, calling.request(Method::Bye), &mut after).await;
        before.assert_quiet().await;
        ims.finish().await;
    }
}

async fn restart(ims: &Ims) {
    ims.kill(PCSCF_CORE).await;
    ims.advance(1).await;
    ims.start_pcscf(PCSCF, PCSCF_CORE, None);
    ims.advance(1).await;
}

#[tokio::test(start_paused = true)]
async fn security_associations_are_stored_again_as_they_are_in_memory() {
    let ims = Ims::planned(Plan { flags: IPSEC, subscribers: SECOND_SIM, ..Plan::default() }).await;
    let (mut leaving, mut staying) = (ims.protected(SECOND, "198.51.100.9", 0), ims.protected_handset());
    let ended = leaving.authenticate(None, 3600).await;
    let snapshot = ims.store.snapshot();
    leaving.ask(Some(&ended), 0).await.status_is(200);
    let mut tap = ims.network.tap();
    let set = staying.authenticate(None, 3600).await;
    let sent: Vec<_> = tap.take().into_iter().filter(|it| it.to.to_string() == "192.0.2.1:50").collect();
    ims.advance(40).await;
    let in_memory = named(&ims, "esp");

    ims.store.roll_back(&snapshot);
    assert_ne!(named(&ims, "esp"), in_memory);
    ims.advance(2).await;
    assert_eq!(named(&ims, "esp"), in_memory);
    restart(&ims).await;
    let count = sent.len() as u64;
    sent.into_iter().for_each(|packet| ims.network.deliver(packet));
    ims.advance(1).await;
    assert!(count > 0 && ims.metric("reason=\"replayed\"") == count);
    assert!(staying.is_heard_on(&set).await && !leaving.is_heard_on(&ended).await);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_phone_whose_entry_or_flow_is_damaged_sends_and_receives_as_before() {
    for (is_natted, is_called_first) in EACH_WAY {
        let ims = Ims::with_flags(&["--nat-keep-alive=0"]).await;
        let (mut alice, mut bob) =
            (registered(placed(&ims, ims.alice_at(PORT), is_natted)).await, registered(ims.bob()).await);
        let (_, mut called) = connect(&mut alice, BOB, &mut bob).await;
        let own = named(&ims, "association").into_iter().filter(|name| name.contains("100.7"));
        let damaged = own.chain(named(&ims, "flow")).filter(|name| ims.store.damage(name)).count();
        assert_eq!(damaged, if is_natted { 2 } else { 1 });
        text_each_other(&mut alice, &mut bob, is_called_first).await;
        deliver(&bob, called.request(Method::Bye), &mut alice).await;
        assert_eq!(ims.store.inventory().unwrap().iter().filter(|name| name.contains("/damaged:")).count(), damaged);
        alice.register(600).await.status_is(200);
        ims.finish().await;
    }
}

macro_rules! of_newer_format {
    ($($name:ident $kind:literal),*) => {$(
        #[derive(PartialEq, prost::Message)]
        struct $name {}

        impl Record for $name {
            const KIND: &'static str = $kind;
            const FORMAT: u32 = 99;
            const SECRET: bool = false;
        }
    )*};
}
of_newer_format!(NewerAssociation "association", NewerEsp "esp");

#[tokio::test(start_paused = true)]
async fn an_entry_of_a_newer_format_is_named_and_left_alone_and_its_call_goes_on() {
    let ims = Ims::start().await;
    let (mut alice, mut bob) = ims.alice_and_bob().await;
    let (mut calling, mut called) = connect(&mut alice, BOB, &mut bob).await;
    let table = ims.store.table();
    table
        .put("198.51.100.2", Change::put(&NewerAssociation {}).ttl(std::time::Duration::from_secs(600)))
        .await
        .unwrap();
    for refusal in [outcome(&alice, alice.request(Method::Message, BOB)).await, alice.register(600).await] {
        let warning = lines(refusal.status_is(500).headers(), "Warning").concat();
        assert!(warning.contains("association record for this phone has format 99"), "{warning}");
    }
    ims.advance(2).await;
    let why = ims.ask_admin("GET why/alice", "").await;
    assert!(why.contains("has format 99") && !why.contains("store_away"), "{why}");
    deliver(&alice, calling.request(Method::Update), &mut bob).await;
    deliver(&bob, called.request(Method::Bye), &mut alice).await;
    assert!(table.get("198.51.100.2").await.unwrap().record.is_some());
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn unreadable_security_associations_cost_only_their_own_phone_a_registration() {
    let ims = Ims::planned(Plan { flags: IPSEC, subscribers: SECOND_SIM, ..Plan::default() }).await;
    let (mut unlucky, mut other) = (ims.protected(SECOND, "198.51.100.9", 0), ims.protected_handset());
    unlucky.authenticate(None, 3600).await;
    let [name] = &named(&ims, "esp")[..] else { panic!("one record") };
    let set = other.authenticate(None, 3600).await;
    let table = ims.store.scoped_table(&PCSCF.replace(':', "/"));
    table.put("newer", Change::put(&NewerEsp {}).ttl(std::time::Duration::from_secs(600))).await.unwrap();
    ims.advance(1).await;
    assert!(ims.store.damage(name));

    restart(&ims).await;
    other.ask(Some(&set), 3600).await.status_is(200);
    unlucky.authenticate(None, 3600).await;
    assert!(table.get("newer").await.unwrap().record.is_some());
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn security_associations_under_another_token_key_keep_no_phone_from_registering() {
    const OTHER_KEY: &str = "--token-key=1111111111111111111111111111111111111111111111111111111111111111";
    let mut ims = Ims::with_flags(IPSEC).await;
    let mut handset = ims.protected_handset();
    handset.authenticate(None, 3600).await;
    ims.restart_scscf_with(&["--ipsec", OTHER_KEY]).await;
    restart(&ims).await;
    handset.authenticate(None, 3600).await;
    ims.finish().await;
}

/// An entry as the first release reads it.
#[derive(PartialEq, prost::Message)]
struct FirstFormat {
    #[prost(string, tag = "1")]
    impi: String,
    #[prost(uint64, tag = "4")]
    bound_at: u64,
}

impl Record for FirstFormat {
    const KIND: &'static str = "association";
    const FORMAT: u32 = 1;
    const SECRET: bool = false;
}

#[tokio::test(start_paused = true)]
async fn a_replica_of_the_first_release_reads_every_entry_but_one_with_two_users() {
    let ims = Ims::start().await;
    let read = async |key| ims.store.table::<FirstFormat>().get(key).await.ok().map(|it| it.record.unwrap());
    registered(ims.alice_at(PORT)).await;
    let mut bob = registered(ims.bob_at("198.51.100.7:5062")).await;
    assert_eq!(read("198.51.100.7").await, None);
    bob.register(0).await.status_is(200);
    assert_eq!(read("198.51.100.7").await.unwrap().impi, "alice@home1.net");

    let mut bob = behind_nat(&ims, bob);
    bob.register_with(600, outbound).await.status_is(200);
    let flow = read("198.51.100.7:5062").await.unwrap();
    assert!(flow.impi == "bob@home1.net" && flow.bound_at > read("198.51.100.7").await.unwrap().bound_at);
    bob.register(600).await.status_is(200);
    assert_eq!(read("198.51.100.7:5062").await.unwrap().impi, "bob@home1.net");
    ims.finish().await;
}
