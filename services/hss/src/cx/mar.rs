//! Multimedia authentication (TS 29.228 §6.3.1): choose the scheme, make a vector, and note who is authenticating.

use ims_auth::{Auts, Ind, Rand, Sqn};
use ims_cx::multimedia_auth_answer::Vector;
use ims_cx::{
    AkaVector, AuthenticationScheme, GibaVector, MultimediaAuthAnswer, MultimediaAuthRequest, NassVector, ResultCode,
    Resynchronisation,
};
use ims_provisioning::subscription::{Aka, PrivateIdentity, Subscription};

use super::decision::{Decision, check_server_name};
use super::user::User;
use crate::restoration;

/// `rand` and `ind` go into the vector if it is for AKA.
pub fn decide(
    subscription: &Subscription,
    user: User,
    request: &MultimediaAuthRequest,
    rand: Rand,
    ind: Ind,
) -> Result<Decision<MultimediaAuthAnswer>, ResultCode> {
    check_server_name(&request.server_name)?;
    restoration::check_order(subscription, request.receipt)?;
    let mut next = subscription.clone();
    let private = &mut next.private_identities[user.private];
    let vector = match (scheme(private, request), &mut private.aka, &private.digest) {
        (Some(AuthenticationScheme::Aka), Some(aka), _) => {
            Vector::Aka(aka_vector(aka, request.resynchronisation.as_ref(), rand, ind)?)
        }
        (Some(AuthenticationScheme::Digest), _, Some(digest)) => Vector::Digest(digest.vector()),
        (Some(AuthenticationScheme::NassBundled), ..) => {
            Vector::Nass(NassVector { line_identifiers: private.line_identifiers.clone() })
        }
        (Some(AuthenticationScheme::Giba), ..) => Vector::Giba(GibaVector { address: private.giba_address.clone() }),
        _ => return Err(ResultCode::AuthSchemeNotSupported),
    };

    // The pending flag keeps the S-CSCF name assigned until the challenge is answered. It is not needed if the user is
    // registered at the same S-CSCF, nor for the bundled schemes, which have no challenge.
    let moved = subscription.server_name != request.server_name;
    if matches!(vector, Vector::Aka(_) | Vector::Digest(_)) {
        next.implicit_sets[user.set].change_registration(&private.impi, |registration| {
            registration.authentication_pending |= moved || !registration.registered;
        });
    }

    let answer = MultimediaAuthAnswer {
        result: ResultCode::Success.into(),
        private_identity: private.impi.clone(),
        vector: Some(vector),
        vacant_revision: restoration::vacant_revision(subscription),
    };
    restoration::assign(&mut next, &request.server_name);
    Ok(Decision::new(answer, subscription, next))
}

/// The scheme to use, if the private identity has one that the request accepts.
fn scheme(private: &PrivateIdentity, request: &MultimediaAuthRequest) -> Option<AuthenticationScheme> {
    let provisioned = |wanted| private.schemes().find(|scheme| *scheme == wanted);
    match AuthenticationScheme::try_from(request.scheme).ok()? {
        AuthenticationScheme::Unknown if request.resynchronisation.is_some() => provisioned(AuthenticationScheme::Aka),
        AuthenticationScheme::Unknown => provisioned(request.preferred_scheme()).or_else(|| private.schemes().next()),
        named => provisioned(named),
    }
}

/// Makes a vector with the next SQN, and counts that SQN as issued in `aka`.
fn aka_vector(
    aka: &mut Aka,
    resynchronisation: Option<&Resynchronisation>,
    rand: Rand,
    ind: Ind,
) -> Result<AkaVector, ResultCode> {
    let (Ok(keys), Ok(amf), Ok(mut last)) = (aka.keys(), aka.amf(), aka.sqn()) else {
        return Err(ResultCode::UnableToComply);
    };
    if let Some(Resynchronisation { rand: refused, auts }) = resynchronisation {
        let (Ok(refused), Ok(auts)) = (Rand::from_slice(refused), Auts::from_slice(auts)) else {
            return Err(ResultCode::AuthorizationRejected);
        };
        let sqn_ms = keys.verify_auts(&refused, &auts).map_err(|_| ResultCode::AuthorizationRejected)?;
        last = resynchronised(last, sqn_ms, ind);
    }
    let sqn = last.next(ind).map_err(|_| ResultCode::UnableToComply)?;
    aka.sqn = sqn.get();

    let vector = keys.vector(sqn, amf, rand);
    Ok(AkaVector {
        rand: vector.rand.as_bytes().to_vec(),
        autn: vector.autn.as_bytes().to_vec(),
        xres: vector.xres.as_bytes().to_vec(),
        ck: vector.ck.as_bytes().to_vec(),
        ik: vector.ik.as_bytes().to_vec(),
    })
}

/// TS 33.102 §6.3.5: SQN_HE is reset only if the card would refuse its next value. A late or repeated AUTS therefore
/// does not lower it. It is lowered if it is more than Δ ahead of the card, which would never accept it.
fn resynchronised(sqn_he: Sqn, sqn_ms: Sqn, ind: Ind) -> Sqn {
    let seq_ms = sqn_ms.seq(ind.bits());
    let acceptable = seq_ms + 1..=seq_ms + Sqn::DELTA;
    if sqn_he.next(ind).is_ok_and(|next| acceptable.contains(&next.seq(ind.bits()))) { sqn_he } else { sqn_ms }
}
