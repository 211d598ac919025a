//! Limits on trying passwords against one user.

use ims_ue::Credentials;

use super::rig::*;

fn guesser(ims: &Ims, host: u8) -> Ue {
    ims.ue("alice", "alice", Credentials::digest("guess"), &format!("203.0.113.{host}:5060"))
}

#[tokio::test(start_paused = true)]
async fn a_source_gets_five_guesses_in_half_a_minute_and_the_user_is_not_shut_out() {
    let ims = Ims::start().await;
    let mut stranger = guesser(&ims, 1);
    for status in [403, 403, 403, 403, 403, 500, 500] {
        stranger.register(600).await.status_is(status);
    }
    let mut lucky = ims.alice_at("203.0.113.1:5062");
    assert_eq!(lines(lucky.register(600).await.status_is(500).headers(), "Retry-After"), ["30"]);
    ims.alice().register(600).await.status_is(200);
    ims.advance(30).await;
    lucky.register(600).await.status_is(200);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn a_registered_phone_refreshes_however_many_addresses_guess() {
    let ims = Ims::start().await;
    let mut alice = ims.alice();
    alice.register(600).await.status_is(200);
    ims.advance(310).await;
    let mut checked = 0;
    for host in 1..=100 {
        checked += u32::from(guesser(&ims, host).register(600).await.status().code() == 403);
    }
    assert_eq!(checked, 64);
    alice.register(600).await.status_is(200);
    ims.finish().await;
}

#[tokio::test(start_paused = true)]
async fn stale_stops_telling_a_right_password_from_a_wrong_one() {
    let ims = Ims::start().await;
    let mut told = Vec::new();
    for host in 1..=7 {
        let mut stranger = guesser(&ims, host);
        let guess = with_credential(stranger.challenged(600).await, "nonce", Some("another"));
        told.push(
            auth_param(stranger.send(guess).await.status_is(401).headers(), "WWW-Authenticate", "stale").is_none(),
        );
    }
    assert_eq!(told, [true, true, true, true, true, false, false]);
    ims.alice().register(600).await.status_is(200);
    ims.finish().await;
}
