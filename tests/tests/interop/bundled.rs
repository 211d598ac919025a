//! SIPp registers without a challenge, on the strength of its address or its line.

use ims_sip::{HeaderName, Target};

use super::rig::capture::Capture;
use super::rig::core::Core;
use super::rig::installed;
use super::rig::redis::Redis;
use super::rig::sipp::Sipp;
use super::rig::subscribers::{Scheme, Subscriber};

/// Both phones send from 127.0.0.1 and claim `access`. The subscription that is bound to `here` fits, the other not.
async fn only_the_phone_that_is_here_registers(name: &str, [here, away]: [Scheme; 2], access: &str, flags: &[&str]) {
    let Some(redis) = Redis::started().await.filter(|_| installed(&["sipp"])) else { return };
    let here = Subscriber { imsi: "001010000000011", scheme: here };
    let away = Subscriber { imsi: "001010000000012", scheme: away };
    let core = Core::start(&[here, away], &[&["--split", "--redis", &redis.url()], flags].concat()).await;
    let capture = Capture::of_sip(&core).await;

    let refusal = Sipp::new(away, Target::udp(core.sip)).register_unchallenged(600, access).await;
    assert_eq!(refusal.status().code(), 403, "{refusal}");
    core.expect_not_registered(away).await;

    let mut sipp = Sipp::new(here, Target::udp(core.sip));
    for (expires, range) in [(600, 1..=600), (3600, 601..=3600)] {
        let accepted = sipp.register_unchallenged(expires, access).await;
        assert_eq!(accepted.status().code(), 200, "{accepted}");
        for header in ["Path", "Service-Route", "P-Associated-URI"] {
            assert!(accepted.headers().contains(HeaderName::new(header)), "no {header} in\n{accepted}");
        }
        let binding = core.expect_bound(here, &sipp.contact).await;
        assert!(range.contains(&binding["expires_in"].as_u64().unwrap()), "{binding}");
        assert_eq!(core.registration(here).await["scheme"], name);
    }

    assert_eq!(sipp.register_unchallenged(0, access).await.status().code(), 200);
    core.expect_not_registered(here).await;
    if let Some(capture) = capture {
        capture.expect_well_formed_with(&["403", "200"]).await;
    }
}

#[tokio::test]
async fn giba_admits_sipp_from_the_subscribed_address_alone() {
    let subscriptions = [Scheme::Giba("127.0.0.1"), Scheme::Giba("192.0.2.7")];
    let access = "3GPP-UTRAN-FDD; utran-cell-id-3gpp=0010100010000001";
    only_the_phone_that_is_here_registers("giba", subscriptions, access, &[]).await;
}

#[tokio::test]
async fn nass_admits_sipp_by_the_line_that_the_pcscf_knows_and_not_the_one_it_claims() {
    let subscriptions = [Scheme::Nass("line-17"), Scheme::Nass("line-18")];
    let claim = r#"ADSL; dsl-location="line-18"; network-provided"#;
    let flags = ["--access-line", "127.0.0.1=dsl:line-17"];
    only_the_phone_that_is_here_registers("nass", subscriptions, claim, &flags).await;
}
