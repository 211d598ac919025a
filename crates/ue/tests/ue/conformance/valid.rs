//! The valid 401: each check fails for the fault that it looks for, and for no other.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::sync::Arc;

use ims_ipsec::{Integrity, Policy, Port, Suite};
use ims_sip::{AuthParams, Dns, HeaderName, Method, Naptr, Request, ResolveError, Resolver, Srv, Transport, Uri};
use ims_ue::conformance::{Case, Check, Report, Verdict};
use ims_ue::{Agreement, Handset, Ipsec, Outgoing, Protection};

use super::rig::*;
use crate::support::{param, sum};

fn bench() -> Bench {
    Bench::new(&[Case::Valid])
}

async fn changed(name: &'static str, change: impl FnOnce(&str) -> String) -> Report {
    bench().with_answer(|answer| edit(&mut answer.request, name, change)).await
}

/// With the header changed, `check` alone fails, says `reason` and quotes the header.
async fn fails(check: Check, name: &'static str, reason: &str, change: impl FnOnce(&str) -> String) {
    let mut sent = String::new();
    let report = changed(name, |value| {
        sent = change(value);
        sent.clone()
    })
    .await;
    let fault = only_fault(&report, check, 0);
    assert!(fault.reason.contains(reason), "{fault:?}");
    assert_eq!(fault.header, Some(format!("{name}: {sent}")));
}

async fn fails_without(check: Check, name: &'static str) {
    let report = bench().with_answer(|answer| answer.request.headers_mut().remove(HeaderName::new(name))).await;
    let fault = only_fault(&report, check, 0);
    assert_eq!((&fault.reason, &fault.header), (&format!("there is no {name} header"), &None));
}

/// The phone's answer goes as the text that `fault` makes of it, for the headers that its SIP stack writes.
async fn by_hand(mut bench: Bench, fault: impl FnOnce(String, u16) -> String) -> Report {
    bench.config.resolver = Resolver::new(Arc::new(Names), 1);
    let wire = bench.network.bind((PHONE, 0).into()).expect("a free port");
    let script = async |handset: &mut Handset| {
        let answer = answer_challenge(handset).await;
        let set = handset.set(Protection::Temporary).expect("a temporary set").associations().expect("four SPIs");
        let (mut request, port_s) = (answer.request.clone(), set.local().port_s.get());
        request.headers_mut().prepend(HeaderName::VIA, format_args!("SIP/2.0/UDP {PHONE}:{port_s};branch=z9hG4bKb"));
        let text = fault(request.to_string(), port_s);
        let (from, to) = set.ports(Port::Client);
        let mut datagram = [from, to, 8 + text.len() as u16, 0].map(u16::to_be_bytes).concat();
        datagram.extend(text.bytes());
        // Ahead of the numbers that the phone goes on to use, and within the replay window of them.
        let (sequence, mut packet) = (NonZeroU32::new(20).expect("not zero"), Vec::new());
        set.seal(Port::Client, sequence, 17, &datagram, &mut packet).expect("a small packet");
        wire.send_to(packet, (SIMULATOR.ip(), ims_esp::MEMORY_PORT).into());
        go_on(handset, &answer).await;
    };
    bench.run(script).await
}

struct Names;

#[async_trait::async_trait]
impl Dns for Names {
    async fn naptr(&self, _: &str) -> Result<Vec<Naptr>, ResolveError> {
        Ok(Vec::new())
    }

    async fn srv(&self, _: &str) -> Result<Vec<Srv>, ResolveError> {
        Ok(Vec::new())
    }

    async fn addresses(&self, name: &str) -> Result<Vec<IpAddr>, ResolveError> {
        Ok(match name {
            "phone.example" => vec![PHONE],
            "other.example" => vec![SIMULATOR.ip()],
            _ => Vec::new(),
        })
    }
}

fn with_param(value: &str, name: &'static str, to: &str) -> String {
    AuthParams::parse(value).expect("a well-formed Authorization").with(name, to).to_string()
}

#[tokio::test(start_paused = true)]
async fn a_wants_the_private_identity_and_the_digest_of_res() {
    for (name, wrong, reason) in [
        ("username", "bob@ims.example", "username must be"),
        ("realm", "other.example", "realm must be"),
        ("nonce", "AAAA", "nonce must be"),
        ("opaque", "0", "opaque must be"),
        ("algorithm", "MD5", "algorithm must be"),
        ("uri", "sip:other.example", "uri must be"),
        ("qop", "auth-int", "qop must be"),
        ("nc", "00000002", "nc must be"),
        ("cnonce", "", "it has no cnonce"),
        ("cnonce", "another", "not the digest made with RES"),
        ("response", "", "K and OPc"),
        ("auts", "AAAAAAAAAAAAAAAAAAA=", "it has an auts"),
    ] {
        fails(Check::Authorization, "Authorization", reason, |value| with_param(value, name, wrong)).await;
    }
    fails(Check::Authorization, "Authorization", "Digest", |value| value.replace("Digest", "Basic")).await;
    fails_without(Check::Authorization, "Authorization").await;

    let with_another_res = |request: &mut Request| {
        let response = sum(request, &[0; 8], "REGISTER");
        assert_ne!(param(request, "response"), Some(response.clone()));
        edit(request, "Authorization", |value| with_param(value, "response", &response));
    };
    let report = bench().with_answer(|answer| with_another_res(&mut answer.request)).await;
    assert!(only_fault(&report, Check::Authorization, 0).reason.contains("not the digest made with RES"));
}

#[tokio::test(start_paused = true)]
async fn b_wants_the_public_identity_and_a_tag_in_from() {
    fails(Check::From, "From", "the URI must be", |from| from.replace("sip:001", "sip:999")).await;
    fails(Check::From, "From", "no tag", |from| from.replace(";tag=", ";label=")).await;
}

#[tokio::test(start_paused = true)]
async fn c_wants_the_public_identity_and_no_tag_in_to() {
    fails(Check::To, "To", "the URI must be", |to| to.replace("ims.example", "other.example")).await;
    fails(Check::To, "To", "has a tag", |to| format!("{to};tag=1")).await;
}

#[tokio::test(start_paused = true)]
async fn d_wants_the_address_and_protected_server_port_in_every_contact() {
    fails(Check::Contact, "Contact", "the host must be", |it| it.replace("192.0.2.1", "192.0.2.2")).await;
    fails(Check::Contact, "Contact", "protected server port", |_| format!("<sip:{PHONE}:5060>")).await;
    fails(Check::Contact, "Contact", "protected server port", |it| format!("{it}, <sip:{PHONE}>")).await;
    fails(Check::Contact, "Contact", "a SIP URI", |_| "<tel:+15550100>".to_owned()).await;
    fails(Check::Contact, "Contact", "a SIP URI", |_| "*".to_owned()).await;
    fails_without(Check::Contact, "Contact").await;
}

#[tokio::test(start_paused = true)]
async fn e_wants_the_address_the_protected_server_port_and_a_branch_in_via() {
    for (via, reason) in [
        ("192.0.2.2:PORT;branch=z9hG4bKb", "the host must be"),
        ("192.0.2.1:5060;branch=z9hG4bKb", "protected server port"),
        ("192.0.2.1:PORT;branch=b", "the branch must be"),
        ("192.0.2.1:PORT;branch=z9hG4bK", "the branch must be"),
        ("192.0.2.1:PORT", "the branch must be"),
    ] {
        let mut sent = String::new();
        let report = by_hand(bench(), |text, port| {
            sent = via.replace("PORT", &port.to_string());
            text.replace(&format!("{PHONE}:{port};branch=z9hG4bKb"), &sent)
        })
        .await;
        let fault = only_fault(&report, Check::Via, 0);
        assert!(fault.reason.contains(reason), "{fault:?}");
        assert_eq!(fault.header, Some(format!("Via: SIP/2.0/UDP {sent}")));
    }
}

#[tokio::test(start_paused = true)]
async fn e_wants_a_branch_that_was_not_used_before() {
    let bench = bench();
    let mut tap = bench.network.tap();
    let report = by_hand(bench, |text, _| {
        let first = ims_sip::Message::parse(&tap.take()[0].bytes).unwrap().into_request().unwrap();
        text.replace("z9hG4bKb", first.top_via().branch().unwrap())
    })
    .await;
    assert_eq!(only_fault(&report, Check::Via, 0).reason, "the branch is that of the challenged REGISTER");
}

#[tokio::test(start_paused = true)]
async fn a_host_name_must_resolve_to_the_phone() {
    let named = async |from: &str, to: &str| by_hand(bench(), |text, _| text.replace(from, to)).await;
    assert_passes(&named("192.0.2.1", "phone.example").await);
    let elsewhere = named("UDP 192.0.2.1", "UDP other.example").await;
    assert_eq!(only_fault(&elsewhere, Check::Via, 0).reason, "other.example does not resolve to 192.0.2.1");
    let unknown = named("@192.0.2.1", "@unknown.example").await;
    assert_eq!(only_fault(&unknown, Check::Contact, 0).reason, "unknown.example has no address");
}

#[tokio::test(start_paused = true)]
async fn f_wants_600000_seconds_and_reads_the_contact_first() {
    fails(Check::Expires, "Expires", "600000", |_| "3600".to_owned()).await;
    fails(Check::Expires, "Contact", "600000", |contact| format!("{contact};expires=600001")).await;
    fails_without(Check::Expires, "Expires").await;
}

#[tokio::test(start_paused = true)]
async fn g_wants_the_home_domain_as_request_uri() {
    for uri in ["sip:other.example", "sip:alice@ims.example", "sip:ims.example:5060", "sips:ims.example"] {
        let report = bench().with_answer(|answer| answer.request.set_uri(Uri::parse(uri).unwrap())).await;
        assert_eq!(only_fault(&report, Check::RequestUri, 0).header, Some(format!("REGISTER {uri} SIP/2.0")));
    }
}

fn without_first(list: &str) -> String {
    list.split_once(',').expect("several mechanisms").1.trim().to_owned()
}

#[tokio::test(start_paused = true)]
async fn h_wants_the_same_security_client() {
    fails(Check::SecurityClient, "Security-Client", "the challenged REGISTER had", without_first).await;
    fails(Check::SecurityClient, "Security-Client", "cannot be read", |list| format!("{list};=")).await;
    fails_without(Check::SecurityClient, "Security-Client").await;
}

#[tokio::test(start_paused = true)]
async fn h_wants_both_hmacs() {
    for missing in [Integrity::HmacMd5, Integrity::HmacSha1] {
        let mut bench = bench();
        let policy = Policy::new(Suite::ALL.into_iter().filter(|suite| suite.integrity() != missing)).unwrap();
        bench.access.ipsec = Some(Ipsec { policy, ..Ipsec::default() });
        let report = bench.with_hook(|_| {}).await;
        assert!(only_fault(&report, Check::SecurityClient, 0).reason.ends_with(missing.name()));
    }
}

#[tokio::test(start_paused = true)]
async fn i_wants_security_server_mirrored() {
    fails(Check::SecurityVerify, "Security-Verify", "Security-Server was", without_first).await;
    fails(Check::SecurityVerify, "Security-Verify", "Security-Server was", |it| it.replace("q=0.9", "q=1")).await;
    fails_without(Check::SecurityVerify, "Security-Verify").await;
}

#[tokio::test(start_paused = true)]
async fn j_wants_path_in_supported() {
    fails(Check::Supported, "Supported", "path", |_| "sec-agree, pathway".to_owned()).await;
    fails_without(Check::Supported, "Supported").await;
}

#[tokio::test(start_paused = true)]
async fn k_wants_the_access_and_its_cell() {
    const NAME: &str = "P-Access-Network-Info";
    fails(Check::AccessNetwork, NAME, "utran-cell-id-3gpp", |_| "3GPP-E-UTRAN-FDD".to_owned()).await;
    fails(Check::AccessNetwork, NAME, "cgi-3gpp", |_| "3GPP-GERAN;utran-cell-id-3gpp=001010001".to_owned()).await;
    fails(Check::AccessNetwork, NAME, "access type", |_| "utran-cell-id-3gpp=001010001".to_owned()).await;
    fails_without(Check::AccessNetwork, NAME).await;
    assert_passes(&changed(NAME, |_| "ADSL".to_owned()).await);
}

#[tokio::test(start_paused = true)]
async fn l_wants_the_same_call_id() {
    fails(Check::CallId, "Call-ID", "it must be", |id| format!("{id}0")).await;
}

#[tokio::test(start_paused = true)]
async fn m_wants_max_forwards_above_one() {
    fails(Check::MaxForwards, "Max-Forwards", "above 1", |_| "1".to_owned()).await;
    assert_passes(&changed("Max-Forwards", |_| "2".to_owned()).await);
    let report = by_hand(bench(), |text, _| text.replace("Max-Forwards: 70\r\n", "")).await;
    assert_eq!(only_fault(&report, Check::MaxForwards, 0).reason, "there is no Max-Forwards header");
}

#[tokio::test(start_paused = true)]
async fn n_wants_the_next_cseq() {
    for wrong in ["1 REGISTER", "3 REGISTER"] {
        fails(Check::CSeq, "CSeq", "it must be 2", |_| wrong.to_owned()).await;
    }
    let report = changed("CSeq", |_| "2 INVITE".to_owned()).await;
    assert_eq!(only_fault(&report, Check::CSeq, 16).header.as_deref(), Some("CSeq: 2 INVITE"));
}

#[tokio::test(start_paused = true)]
async fn o_wants_the_length_of_the_body() {
    let report = by_hand(bench(), |text, _| text + "body").await;
    let fault = only_fault(&report, Check::ContentLength, 0);
    assert_eq!((fault.reason.as_str(), fault.header.as_deref()), ("the body has 4 bytes", Some("Content-Length: 0")));

    let report = by_hand(bench(), |text, _| text.replace("Content-Length: 0\r\n", "")).await;
    assert_eq!(only_fault(&report, Check::ContentLength, 0).reason, "there is no Content-Length header");

    for transport in [Transport::Udp, Transport::Tcp] {
        let bench = bench().over(transport);
        let report = bench.with_answer(|answer| edit(&mut answer.request, "Content-Length", |_| "5".into())).await;
        assert!(only_fault(&report, Check::ContentLength, 16).reason.contains("Content-Length"));
    }
}

#[tokio::test(start_paused = true)]
async fn what_the_standard_leaves_to_the_phone_passes() {
    let report = by_hand(bench(), |mut text, _| {
        let contact = text.lines().find(|line| line.starts_with("Contact:")).unwrap().to_owned();
        for (ours, theirs) in [
            ("\r\nFrom: ", "\r\nf: \"Alice\" "),
            ("\r\nCall-ID:", "\r\ni:"),
            ("Expires: 600000\r\n", "Session-ID: 1\r\nk: gruu\r\n"),
            (&contact, &format!("{contact};audio;expires=600000")),
            (";alg=", " ; ALG="),
            (",ipsec-3gpp;q=0.5", "\r\nSecurity-Verify: ipsec-3gpp;q=0.5"),
            ("Content-Length: 0\r\n\r\n", "l: 2\r\n\r\nhi"),
        ] {
            assert!(text.contains(ours), "{ours}");
            text = text.replace(ours, theirs);
        }
        text
    });
    assert_passes(&report.await);
}

#[tokio::test(start_paused = true)]
async fn an_unprotected_answer_fails_and_gets_no_200() {
    let report = bench().with_answer(|answer| answer.way = Protection::Unprotected).await;
    // The Via of the unprotected port is a fault of its own.
    assert_eq!(failed(&report), [(Case::Valid, Check::Protected), (Case::Valid, Check::Via)]);
    assert_eq!(fault(&report, Check::Protected).reason, "the REGISTER came unprotected");
    assert!(matches!(verdict(&report, Check::Subscribe), Verdict::NotReached(_)));
}

#[tokio::test(start_paused = true)]
async fn a_set_with_the_wrong_key_algorithm_or_port_fails_and_the_drops_are_named() {
    type Mistake = fn(&mut Agreement);
    let mistakes: [(Mistake, &str); 3] = [
        (|set| set.ck = [0; 16].into(), "(forged)"),
        (|set| set.suite = Suite::ALL[1], "(forged)"),
        (|set| set.peer.port_s = set.peer.port_c, "(wrong_port)"),
    ];
    for (mistake, dropped) in mistakes {
        let script = async |handset: &mut Handset| {
            handset.on_agreement(mistake);
            assert!(handset.register(EXPIRES).await.is_err());
        };
        let report = bench().run(script).await;
        let reason = &only_fault(&report, Check::Protected, 16).reason;
        assert!(reason.starts_with("no REGISTER followed the 401 within 32s") && reason.contains(dropped), "{reason}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_subscribe_must_come_and_over_the_new_set() {
    let on_subscribe = async |fault: fn(&mut Outgoing)| {
        let hook = move |outgoing: &mut Outgoing| {
            if outgoing.request.method() == Method::Subscribe {
                fault(outgoing);
            }
        };
        bench().with_hook(hook).await
    };
    let unprotected = on_subscribe(|it| it.way = Protection::Unprotected).await;
    assert_eq!(only_fault(&unprotected, Check::Subscribe, 0).reason, "it came unprotected");

    let presence = on_subscribe(|it| edit(&mut it.request, "Event", |_| "presence".into())).await;
    assert!(only_fault(&presence, Check::Subscribe, 0).reason.ends_with("1 x other request (SUBSCRIBE)"));

    let never = bench().run(async |handset| _ = handset.register(EXPIRES).await.unwrap()).await;
    assert_eq!(only_fault(&never, Check::Subscribe, 0).reason, "no SUBSCRIBE to the reg event came within 32s");

    assert_passes(&on_subscribe(|it| edit(&mut it.request, "Expires", |_| "7".into())).await);
}
