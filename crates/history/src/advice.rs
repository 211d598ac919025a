//! Each cause in an operator's words: what happened, and what to do next.

use crate::{Cause, HistoryEntry};

pub(crate) const CHECK_REDIS: &str =
    "Check that Redis runs and can be reached. A role that has lost it says so at /readyz.";
pub(crate) const ADD_SUBSCRIBER: &str =
    "Check the ID. If it is right, provision it with `ims subscriber add` or `ims subscriber import`.";

/// A clause that says what happened, and the advice.
pub(crate) fn of(cause: Cause) -> (&'static str, Option<&'static str>) {
    let (what, advice) = match cause {
        Cause::Registered => return ("it registered", None),
        Cause::Challenged => ("it was challenged", "Its answer may be on the way: ask again in a few seconds."),
        Cause::DeregisteredByPhone => (
            "the phone deregistered itself",
            "Phones do so when switched off, in flight mode, or when VoLTE is turned off. Look at the phone.",
        ),
        Cause::DeregisteredByOperator => (
            "an operator deregistered it, by `ims registration deregister` or by changing or deleting the subscriber",
            "The phone was told not to come back by itself. Switch it to flight mode and back.",
        ),
        Cause::DeregisteredByServer => (
            "the S-CSCF deregistered it, because an application server that it cannot do without failed",
            "Repair that server, or make the default handling of its filter criterion `continue`.",
        ),
        Cause::Deactivated => (
            "an operator deregistered it and asked it to come back",
            "Only a phone that subscribes to the reg event hears that. Any other returns at its next refresh.",
        ),
        Cause::Expired => (
            "its registration expired with no refresh",
            "The phone is off or out of coverage, or its refreshes do not reach the P-CSCF.",
        ),
        Cause::Displaced => (
            "another user displaced it at its address and port",
            "Give each account a SIP port or a connection of its own, and have this phone register again. If the address \
             has passed to the other user, this phone is off or has yet to register from its new one.",
        ),
        Cause::UnknownSubscriber => ("the HSS knew no such subscriber", ADD_SUBSCRIBER),
        Cause::IdentitiesMismatch => (
            "its public identity did not belong to its private identity",
            "Compare the phone's user name and address with `ims subscriber get`.",
        ),
        Cause::ForeignDomain => (
            "it asked for another network's domain",
            "Give the phone this core's domain. A SIM makes its own from the IMSI's MCC and MNC, which --domain must match.",
        ),
        Cause::EmergencyRoamer => (
            "it registered for an emergency as another network's subscriber, which is not authenticated",
            "It can make emergency calls only, without an identity. If it is meant to be ours, give it this core's domain.",
        ),
        Cause::Barred => (
            "all its public identities were barred",
            "Give the subscriber an MSISDN, or an identity that is not barred.",
        ),
        Cause::RoamingRefused => {
            ("roaming was refused", "Add the P-CSCF's --visited-network-id to the subscriber's `visited_networks`.")
        }
        Cause::NoCapableScscf => (
            "no S-CSCF that has the subscriber's mandatory capabilities would take it",
            "Give a pool those capabilities, or take them from the subscriber. `ims subscriber get` lists them.",
        ),
        Cause::IcscfUnreachable => (
            "no I-CSCF took the request",
            "Check that an I-CSCF is ready, is in the directory, and has the P-CSCF among its trusted peers.",
        ),
        Cause::ScscfUnreachable => {
            ("no S-CSCF took the request", "Check that a replica of its pool is ready. One that has lost Redis is not.")
        }
        Cause::HssUnreachable => (
            "the HSS was away",
            "Check that an HSS is ready, that it has the subscribers' Redis, and that the CSCFs reach it over Cx.",
        ),
        Cause::StoreUnreachable => ("the Redis for registration state was away", CHECK_REDIS),
        Cause::MacFailure => (
            "the SIM refused the challenge with a MAC failure, so its K or OPc is not the HSS's",
            "Provision the card's keys again. Most often OP was given as OPc, or the card does not use Milenage.",
        ),
        Cause::RepeatedResync => (
            "the SIM refused the sequence number again and again",
            "If another HSS serves this card, give each its own --sqn-ind. Check --sqn-ind-bits against the card.",
        ),
        Cause::WrongAuts => (
            "the SIM asked for a resynchronisation with an AUTS that is not valid",
            "Check the card's K and OPc, and that it uses Milenage.",
        ),
        Cause::WrongRes => (
            "its answer to the AKA challenge was wrong",
            "Check K and OPc. Some softphones do not check the MAC, and some cut a RES at its first zero byte.",
        ),
        Cause::WrongPassword => {
            ("it gave a wrong password", "Correct it in the phone, or set it with `ims subscriber set-password`.")
        }
        Cause::BadCredentials => (
            "its answer to the challenge was faulty",
            "Check the phone's realm and user name. For one that knows only MD5, give the subscriber `digest: md5`.",
        ),
        Cause::WrongLocation => (
            "it was not at the address or on the line that is provisioned",
            "Compare its source below with the `ip` or `line_id` in `ims subscriber get`.",
        ),
        Cause::TooManyGuesses => (
            "it was held back after too many wrong passwords",
            "Correct the password and wait a minute. If the source below is not the user's, someone is guessing.",
        ),
        Cause::NoScheme => (
            "the phone and the subscriber had no way of authenticating in common",
            "A SIM needs K and OPc, and a softphone a password. `ims subscriber get` lists the schemes.",
        ),
        Cause::NoCommonAlgorithm => (
            "the phone and the P-CSCF had no IPsec algorithm in common",
            "Add one of the phone's to --ipsec-algorithms.",
        ),
        Cause::IpsecOff => (
            "the phone required sec-agree while IPsec is off",
            "Start the P-CSCF with --ipsec, or set `pcscf.ipsec` in the ImsCore.",
        ),
        Cause::IpsecRequired => (
            "the network requires IPsec and the phone did not offer it",
            "Turn IPsec on in the phone, or leave out `--sec-agree required`.",
        ),
        Cause::NatBeforeEsp => (
            "there was a NAT in front of the phone's ESP",
            "Route the phones' addresses to the P-CSCF without NAT, as at the packet gateway. Or set --ipsec-nat-port, \
             if the phone can encapsulate ESP in UDP.",
        ),
        Cause::SecAgreeFault => (
            "the agreement on IPsec broke down",
            "Look for a SIP ALG that rewrites the Security headers, and check --ipsec-address.",
        ),
        Cause::Malformed => {
            ("its REGISTER was malformed", "Check the phone's account, and look for a SIP ALG on the way.")
        }
        Cause::NothingToDeregister => (
            "it asked to be deregistered, and has never asked to register",
            "Check that its account or VoLTE is turned on.",
        ),
        Cause::Refused => ("its REGISTER was refused", "Look the status up in the manual's page on SIP responses."),
    };
    (what, Some(advice))
}

/// For a challenge that had no answer.
pub(crate) fn unanswered(challenge: &HistoryEntry) -> &'static str {
    match (challenge.sets_up_ipsec, challenge.challenges_sim) {
        (true, _) => {
            "The answer comes inside IPsec, so check that ESP (IP protocol 50) is not blocked on the way. If it is not, \
             the keys differ, most often because OP was given as OPc."
        }
        (false, true) => {
            "Many handsets say nothing to a challenge made with other keys, most often because OP was given as OPc. \
             Check the keys, and that answers reach the phone."
        }
        (false, false) => {
            "Check that the phone has a password, and that answers reach it. For one that knows only MD5, give the \
             subscriber `digest: md5`."
        }
    }
}
