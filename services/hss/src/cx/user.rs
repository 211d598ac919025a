//! The first steps of every Cx procedure: do the identities exist, and do they belong together?

use ims_cx::ResultCode;
use ims_identity::{Impi, Impu};

use super::Failure;
use crate::model::Subscription;
use crate::subscribers::{Held, Subscribers};

/// A private identity and an implicit set that it may register, as indices into their subscription.
#[derive(Debug, Clone, Copy)]
pub struct User {
    pub private: usize,
    pub set: usize,
}

/// The same for a request that may leave out either.
#[derive(Debug, Clone, Copy)]
pub struct Named {
    pub private: Option<usize>,
    pub set: Option<usize>,
}

/// The user of a UAR or MAR. `derived` means that the CSCF made up `impi` from `impu`.
pub async fn find_user(
    subscribers: &Subscribers,
    impi: &str,
    impu: &str,
    derived: bool,
) -> Result<(Held, User), Failure> {
    let impu = Impu::parse(impu).map_err(|_| ResultCode::UserUnknown)?;
    match find_private(subscribers, impi).await? {
        Some((held, private)) => match admitted_set(&held.subscription, private, &impu) {
            Some(set) => Ok((held, User { private, set })),
            None => {
                find_set(subscribers, impu.as_str()).await?;
                Err(ResultCode::IdentitiesDontMatch.into())
            }
        },
        None if derived => {
            let (held, set) = find_set(subscribers, impu.as_str()).await?;
            let private = held.subscription.only_private_identity(set).ok_or(ResultCode::UserUnknown)?;
            Ok((held, User { private, set }))
        }
        None => Err(ResultCode::UserUnknown.into()),
    }
}

/// What a SAR names, in which an empty identity is one left out.
pub async fn find_named(subscribers: &Subscribers, impi: &str, impu: &str) -> Result<(Held, Named), Failure> {
    if impi.is_empty() {
        let (held, key) = find_public(subscribers, impu).await?;
        let set = held.subscription.public_identity(&key).map(|(set, _)| set);
        Ok((held, Named { private: None, set }))
    } else if impu.is_empty() {
        let (held, private) = find_private(subscribers, impi).await?.ok_or(ResultCode::UserUnknown)?;
        Ok((held, Named { private: Some(private), set: None }))
    } else {
        let (held, User { private, set }) = find_user(subscribers, impi, impu, false).await?;
        Ok((held, Named { private: Some(private), set: Some(set) }))
    }
}

/// What a SAR that only reads names. Its public identity may be one that a wildcard covers.
pub async fn find_served(subscribers: &Subscribers, impi: &str, impu: &str) -> Result<(Held, Named), Failure> {
    let (held, named) = find_named(subscribers, "", impu).await?;
    let private = held.subscription.private_index(impi);
    if private.is_none() && !impi.is_empty() {
        return find_named(subscribers, impi, impu).await;
    }
    Ok((held, Named { private, ..named }))
}

/// The subscription that lists `impu`, or else has a wildcard for it, and the key of that public identity.
pub async fn find_public(subscribers: &Subscribers, impu: &str) -> Result<(Held, String), Failure> {
    let impu = Impu::parse(impu).map_err(|_| ResultCode::UserUnknown)?;
    match subscribers.find(impu.as_str()).await? {
        Some(held) => Ok((held, impu.into())),
        None => Ok(subscribers.find_by_wildcard(&impu).await?.ok_or(ResultCode::UserUnknown)?),
    }
}

/// The subscription of a public identity, and the index of its implicit set. A wildcard does not count, as nobody
/// registers by one.
async fn find_set(subscribers: &Subscribers, impu: &str) -> Result<(Held, usize), Failure> {
    let impu = Impu::parse(impu).map_err(|_| ResultCode::UserUnknown)?;
    let held = subscribers.find(impu.as_str()).await?.ok_or(ResultCode::UserUnknown)?;
    let set = held.subscription.set_of(impu.as_str()).ok_or(ResultCode::UserUnknown)?;
    Ok((held, set))
}

async fn find_private(subscribers: &Subscribers, impi: &str) -> Result<Option<(Held, usize)>, Failure> {
    let Ok(impi) = Impi::parse(impi) else { return Ok(None) };
    Ok(subscribers.find(impi.as_str()).await?.and_then(|held| {
        let index = held.subscription.private_index(impi.as_str())?;
        Some((held, index))
    }))
}

fn admitted_set(subscription: &Subscription, private: usize, impu: &Impu) -> Option<usize> {
    let impi = &subscription.private_identities[private].impi;
    subscription.set_of(impu.as_str()).filter(|&set| subscription.implicit_sets[set].admits(impi))
}
