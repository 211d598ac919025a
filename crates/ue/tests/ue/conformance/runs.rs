//! Whole runs: our phone passes, every wait ends, and the report says what happened.

use std::time::Duration;

use ims_auth::Keys;
use ims_ipsec::{Policy, Suite};
use ims_sip::{HeaderName, Target, Transport};
use ims_ue::conformance::{Case, Check, Fault, Finding, Report, Simulator, Verdict};
use ims_ue::{Access, Credentials, Event, Handset, Protection};
use tokio::time::{Instant, sleep};

use super::rig::*;
use crate::support::{aka_phone, keys, sqn};

#[tokio::test(start_paused = true)]
async fn our_phone_passes_every_case_with_every_algorithm_over_udp_and_tcp() {
    for (suite, transport) in Suite::ALL.into_iter().flat_map(|it| [(it, Transport::Udp), (it, Transport::Tcp)]) {
        let mut bench = Bench::new(&Case::ALL).over(transport);
        bench.config.policy = Policy::new([suite].into_iter().chain(Suite::ALL)).unwrap();
        let script = async |handset: &mut Handset| {
            assert_eq!(handset.register(EXPIRES).await.unwrap().expires, EXPIRES);
            assert_eq!(handset.set(Protection::Established).unwrap().suite, suite);
            handset.subscribe().await.unwrap();
            let Event::Notified(notification) = handset.next().await else { panic!("no NOTIFY") };
            assert!(notification.contact.unwrap().active);
        };
        let report = bench.run(script).await;
        assert_passes(&report);
        assert_eq!(report.counts(), [29, 0, 0]);
    }
}

#[tokio::test(start_paused = true)]
async fn our_phone_passes_over_ipv6() {
    let mut bench = Bench::new(&Case::ALL);
    bench.config.address = "[2001:db8::9]:5060".parse().unwrap();
    let (local, pcscf) = ("[2001:db8::1]:0".parse().unwrap(), Target::udp(bench.config.address));
    bench.access = Access { local, pcscf, ..bench.access };
    assert_passes(&bench.with_hook(|_| {}).await);
}

#[tokio::test(start_paused = true)]
async fn each_case_passes_alone_and_a_card_that_is_ahead_is_resynchronised() {
    for cases in Case::ALL.chunks(1).chain([&Case::ALL[..]]) {
        let ahead = sqn(0x7000_0000);
        let bench = Bench { credentials: Credentials::aka(keys(), ahead), ..Bench::new(cases) };
        let report = bench.with_hook(|_| {}).await;
        assert_passes(&report);
        assert_eq!(report.findings.len(), cases.iter().map(|case| case.checks().len()).sum::<usize>());
        assert_eq!(report.sqn >= ahead, cases != [Case::InvalidMac], "{cases:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_card_with_other_keys_is_told_so() {
    let credentials = Credentials::aka(Keys { k: [9; 16].into(), ..keys() }, sqn(0));
    let report = Bench { credentials, ..Bench::new(&[Case::Valid]) }.with_hook(|_| {}).await;
    assert!(fault(&report, Check::Authorization).reason.contains("K and OPc"));
}

#[tokio::test(start_paused = true)]
async fn with_no_phone_one_wait_ends_the_run_and_nothing_passes() {
    let start = Instant::now();
    let mut awaited = Vec::new();
    let report = Simulator::open(Bench::new(&Case::ALL).config).unwrap().run(|case| awaited.push(case)).await;
    assert_eq!((start.elapsed().as_secs(), awaited), (120, vec![Case::NoSecurityServer]));
    assert_eq!((report.passed(), report.counts()), (false, [0, 0, 29]));
    assert_eq!(verdict(&report, Check::Via), &Verdict::NotReached("no REGISTER came within 120s".to_owned()));
}

#[tokio::test(start_paused = true)]
async fn garbage_is_named_and_makes_no_wait_longer() {
    let (bench, start) = (Bench::new(&[Case::Valid]), Instant::now());
    let wire = bench.network.bind((PHONE, 0).into()).unwrap();
    let garbage = async {
        loop {
            wire.send_to(&b"\xff\xfe"[..], SIMULATOR);
            wire.send_to(&b"REGISTER sip:a SIP/2.0\r\nVia: SIP/2.0/UDP a\r\n\r\n"[..], SIMULATOR);
            sleep(Duration::from_secs(50)).await;
        }
    };
    let simulator = Simulator::open(bench.config).unwrap();
    let report = tokio::select! { report = simulator.run(|_| {}) => report, never = garbage => never };
    assert_eq!(start.elapsed().as_secs(), 120);
    let why = "no REGISTER came within 120s; 3 x SIP message dropped (malformed); \
               3 x malformed request (Missing From header)";
    assert_eq!(verdict(&report, Check::Protected), &Verdict::NotReached(why.to_owned()));
}

#[tokio::test(start_paused = true)]
async fn a_phone_without_sec_agree_fails_h_and_reaches_nothing_else() {
    let mut bench = Bench::new(&Case::ALL);
    bench.access.ipsec = None;
    let report = bench.run(async |handset| assert!(handset.register(EXPIRES).await.is_err())).await;
    assert_eq!(only_fault(&report, Check::SecurityClient, 28).reason, "there is no Security-Client header");
}

#[tokio::test(start_paused = true)]
async fn another_phone_is_refused_and_changes_no_verdict() {
    let bench = Bench::new(&[Case::Valid]);
    let mut wire = bench.network.bind("192.0.2.7:5060".parse().unwrap()).unwrap();
    let script = async |handset: &mut Handset| {
        let answer = answer_challenge(handset).await;
        let stray = aka_phone(0).register(60).with_header(HeaderName::VIA, "SIP/2.0/UDP 192.0.2.7;branch=z9hG4bKs");
        wire.send_to(stray.to_bytes(), SIMULATOR);
        assert!(wire.recv().await.bytes.starts_with(b"SIP/2.0 403"));
        let response = handset.exchange(answer).await.unwrap();
        handset.accept(&response).unwrap();
        handset.subscribe().await.unwrap();
    };
    assert_passes(&bench.run(script).await);
}

#[tokio::test(start_paused = true)]
async fn a_wildcard_address_and_an_empty_run_are_no_success() {
    let mut config = Bench::new(&[]).config;
    assert!(!Simulator::open(config.clone()).unwrap().run(|_| {}).await.passed());
    config.address = "0.0.0.0:5060".parse().unwrap();
    assert!(Simulator::open(config).err().unwrap().to_string().contains("name one address"));
}

#[tokio::test(start_paused = true)]
async fn a_long_header_is_quoted_in_part() {
    let long = |_: &str| "é".repeat(5000);
    let report = Bench::new(&[Case::Valid]).with_answer(|it| edit(&mut it.request, "Supported", long)).await;
    let quoted = only_fault(&report, Check::Supported, 0).header.as_ref().unwrap();
    assert!(quoted.ends_with("é...") && quoted.chars().count() == 4003);
}

#[test]
fn junit_keeps_a_phones_text_as_text_and_counts_not_reached_as_an_error() {
    const HOSTILE: &str = "\"/></failure>]]><!--&amp;\0\x1b[2J\n\u{ffff}é";
    const SPELT: &str = "\"/></failure>]]><!--&amp;\\u0000\\u001b[2J\\u000a\\uffffé";
    let fault = Fault { reason: HOSTILE.to_owned(), header: Some(HOSTILE.to_owned()) };
    let findings = [
        (Case::InvalidMac, Check::NoAuts, Verdict::Pass),
        (Case::Valid, Check::From, Verdict::Fail(fault)),
        (Case::Valid, Check::To, Verdict::NotReached(HOSTILE.to_owned())),
    ];
    let findings = findings.map(|(case, check, verdict)| Finding { case, check, verdict }).to_vec();
    let xml = Report { findings, sqn: sqn(0) }.junit();
    let document = roxmltree::Document::parse(&xml).unwrap();
    let all = |name| document.descendants().filter(move |node| node.has_tag_name(name)).collect::<Vec<_>>();
    let totals = |node: &roxmltree::Node<'_, '_>| {
        ["tests", "failures", "errors"].map(|name| node.attribute(name).unwrap().parse::<u8>().unwrap())
    };
    assert_eq!(totals(&document.root_element()), [3, 1, 1]);
    assert_eq!(all("testsuite").iter().map(totals).collect::<Vec<_>>(), [[1, 0, 0], [2, 1, 1]]);
    let (failures, errors) = (all("failure"), all("error"));
    assert_eq!((all("testcase").len(), failures.len(), errors.len()), (3, 1, 1));
    assert_eq!(
        [failures[0].attribute("message"), failures[0].text(), errors[0].attribute("message")],
        [Some(SPELT); 3]
    );
}
