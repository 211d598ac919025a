//! SIPp watches its own registration while an operator shortens and then ends it.

use ims_sip::{HeaderName, Message, Request, Target};

use super::rig::capture::Capture;
use super::rig::core::Core;
use super::rig::redis::Redis;
use super::rig::sipp::{self, Sipp};
use super::rig::subscribers::{DIGEST_MD5, DOMAIN};
use super::rig::{eventually, installed};

/// What a NOTIFY says of the only identity and its only contact.
struct Notice {
    version: u32,
    /// The states of the subscription, the registration and the contact, and the contact's event.
    states: [String; 4],
    expires: Option<u32>,
}

fn read(notify: &Request, contact_uri: &str) -> Notice {
    let header = |name| notify.headers().get(HeaderName::new(name)).unwrap_or_else(|| panic!("no {name}: {notify}"));
    assert_eq!([header("Event"), header("Content-Type")], ["reg", "application/reginfo+xml"]);
    let document = roxmltree::Document::parse(str::from_utf8(notify.body()).unwrap()).unwrap();
    let [reginfo, registration, contact, uri] = ["reginfo", "registration", "contact", "uri"].map(|name| {
        let named = document.descendants().filter(|node| node.has_tag_name(("urn:ietf:params:xml:ns:reginfo", name)));
        let [only] = named.collect::<Vec<_>>()[..] else { panic!("not one <{name}> in {notify}") };
        only
    });
    assert_eq!(reginfo.attribute("state"), Some("full"));
    assert_eq!(registration.attribute("aor"), Some(&*format!("sip:{}@{DOMAIN}", DIGEST_MD5.imsi)));
    assert_eq!(uri.text(), Some(contact_uri));
    let subscription = header("Subscription-State").split(';').next();
    let states =
        [subscription, registration.attribute("state"), contact.attribute("state"), contact.attribute("event")];
    Notice {
        version: reginfo.attribute("version").unwrap().parse().unwrap(),
        states: states.map(|state| state.unwrap().to_owned()),
        expires: contact.attribute("expires").map(|seconds| seconds.parse().unwrap()),
    }
}

#[tokio::test]
async fn sipp_is_told_the_full_state_then_shortened_then_the_end() {
    shorten_and_end(false).await;
}

#[tokio::test]
async fn the_same_goes_beside_a_subscription_dialog_of_the_pcscf() {
    shorten_and_end(true).await;
}

async fn shorten_and_end(pcscf_subscribes: bool) {
    let Some(redis) = Redis::started().await.filter(|_| installed(&["sipp"])) else { return };
    let core = Core::split(&redis, if pcscf_subscribes { &["--watch-registrations=true"] } else { &[] }).await;
    let capture = Capture::of_sip(&core).await;
    let mut phone = Sipp::new(DIGEST_MD5, Target::udp(core.sip));
    let accepted = sipp::received(&phone.register(3600).await).pop().unwrap();
    let mut watcher = phone.watch(accepted.headers().get(HeaderName::new("Service-Route")).unwrap());

    let full = read(&sipp::request(&mut watcher, 1).await, &phone.contact);
    assert_eq!(full.states, ["active", "active", "active", "registered"]);
    assert!((61..=3600).contains(&full.expires.unwrap()));
    // The P-CSCF is to see the rest too. A dialog begins with a NOTIFY, and an implied subscription does not.
    let pcscf = core.node("pcscf-0");
    let notifies = async || {
        let count = async |way| pcscf.metric("ims_sip_responses_total", &[way, r#"method="NOTIFY""#]).await;
        count(r#"direction="sent""#).await.saturating_sub(count(r#"direction="received""#).await)
    };
    let first = u64::from(pcscf_subscribes);
    eventually("the P-CSCF is subscribed", async || notifies().await >= first).await;

    core.order("reauthenticate", DIGEST_MD5).await;
    let shortened = read(&sipp::request(&mut watcher, 2).await, &phone.contact);
    assert_eq!(shortened.states, ["active", "active", "active", "shortened"]);
    assert!((1..=60).contains(&shortened.expires.unwrap()));
    core.expect_bound(DIGEST_MD5, &phone.contact).await;
    eventually("the P-CSCF has been told too", async || notifies().await > first).await;
    let subscriptions = [r#"direction="sent""#, r#"method="SUBSCRIBE""#, r#"status="200""#];
    assert_eq!(core.node("scscf-0").metric("ims_sip_responses_total", &subscriptions).await, 1 + first);

    core.order("deregister", DIGEST_MD5).await;
    let end = read(&sipp::request(&mut watcher, 3).await, &phone.contact);
    assert_eq!(end.states, ["terminated", "terminated", "terminated", "rejected"]);
    assert_eq!([full.version, shortened.version, end.version], [0, 1, 2]);
    watcher.finish().await.success();
    core.expect_not_registered(DIGEST_MD5).await;

    let answer = sipp::received(&watcher.read("messages")).into_iter().filter_map(Message::into_response).next_back();
    assert!(answer.is_some_and(|answer| answer.status().code() == 200 && answer.expires() > Some(0)));
    if let Some(capture) = capture {
        let packets = capture.expect_well_formed().await;
        assert!(packets.iter().any(|packet| packet.to == core.sip.port() && packet.says == "SUBSCRIBE"));
        assert!(packets.iter().any(|packet| packet.from == core.sip.port() && packet.says == "NOTIFY"));
    }
}
