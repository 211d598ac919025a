//! The first steps of every Cx procedure: do the identities exist, and do they belong together?

use ims_cx::ResultCode;
use ims_identity::{Impi, Impu};
use ims_provisioning::lower_case;
use ims_provisioning::subscription::Subscription;

use super::decision::Failure;
use crate::subscribers::{StoredSubscription, Subscribers};

/// A private identity and an implicit set that it may register, as indices into their subscription.
#[derive(Debug, Clone, Copy)]
pub struct User {
    pub private: usize,
    pub set: usize,
}

/// The same indices for a SAR, which may leave out either identity.
#[derive(Debug, Clone, Copy)]
pub struct SarIdentities {
    pub private: Option<usize>,
    pub set: Option<usize>,
}

/// The user of a UAR or MAR. `derived` means that the CSCF made up `impi` from `impu`.
pub async fn find_user(
    subscribers: &Subscribers,
    impi: &str,
    impu: &str,
    derived: bool,
) -> Result<(StoredSubscription, User), Failure> {
    let impu = Impu::parse(impu).map_err(|_| ResultCode::UserUnknown)?;
    match find_private(subscribers, impi).await? {
        Some((stored, private)) => match admitted_set(&stored.subscription, private, &impu) {
            Some(set) => Ok((stored, User { private, set })),
            None => {
                find_set(subscribers, &impu).await?;
                Err(ResultCode::IdentitiesDontMatch.into())
            }
        },
        None if derived => {
            let (stored, set) = find_set(subscribers, &impu).await?;
            let private =
                lower_case::only_private_identity(&stored.subscription, set).ok_or(ResultCode::UserUnknown)?;
            Ok((stored, User { private, set }))
        }
        None => Err(ResultCode::UserUnknown.into()),
    }
}

/// The identities of a SAR. An empty one is absent.
pub async fn find_named(
    subscribers: &Subscribers,
    impi: &str,
    impu: &str,
) -> Result<(StoredSubscription, SarIdentities), Failure> {
    if impi.is_empty() {
        let (stored, key) = find_public(subscribers, impu).await?;
        let set = stored.subscription.public_identity(&key).map(|(set, _)| set);
        Ok((stored, SarIdentities { private: None, set }))
    } else if impu.is_empty() {
        let (stored, private) = find_private(subscribers, impi).await?.ok_or(ResultCode::UserUnknown)?;
        Ok((stored, SarIdentities { private: Some(private), set: None }))
    } else {
        let (stored, User { private, set }) = find_user(subscribers, impi, impu, false).await?;
        Ok((stored, SarIdentities { private: Some(private), set: Some(set) }))
    }
}

/// The identities of a NO_ASSIGNMENT SAR. Its public identity may be one that a wildcard matches.
pub async fn find_served(
    subscribers: &Subscribers,
    impi: &str,
    impu: &str,
) -> Result<(StoredSubscription, SarIdentities), Failure> {
    let (stored, named) = find_named(subscribers, "", impu).await?;
    let private = stored.subscription.private_index(impi);
    if private.is_none() && !impi.is_empty() {
        return find_named(subscribers, impi, impu).await;
    }
    Ok((stored, SarIdentities { private, ..named }))
}

/// The subscription that lists `impu`, or else has a wildcard for it, and the key of that public identity.
pub async fn find_public(subscribers: &Subscribers, impu: &str) -> Result<(StoredSubscription, String), Failure> {
    let impu = Impu::parse(impu).map_err(|_| ResultCode::UserUnknown)?;
    match subscribers.find(impu.as_str()).await? {
        Some(stored) => Ok((stored, impu.into())),
        None => Ok(subscribers.find_by_wildcard(&impu).await?.ok_or(ResultCode::UserUnknown)?),
    }
}

/// The subscription of a public identity, and the index of its implicit set. A wildcard does not count, as nobody
/// registers by one.
async fn find_set(subscribers: &Subscribers, impu: &Impu) -> Result<(StoredSubscription, usize), Failure> {
    let stored = subscribers.find(impu.as_str()).await?.ok_or(ResultCode::UserUnknown)?;
    let set = stored.subscription.set_of(impu.as_str()).ok_or(ResultCode::UserUnknown)?;
    Ok((stored, set))
}

async fn find_private(subscribers: &Subscribers, impi: &str) -> Result<Option<(StoredSubscription, usize)>, Failure> {
    let Ok(impi) = Impi::parse(impi) else { return Ok(None) };
    Ok(subscribers.find(impi.as_str()).await?.and_then(|stored| {
        let index = stored.subscription.private_index(impi.as_str())?;
        Some((stored, index))
    }))
}

fn admitted_set(subscription: &Subscription, private: usize, impu: &Impu) -> Option<usize> {
    let impi = &subscription.private_identities[private].impi;
    subscription.set_of(impu.as_str()).filter(|&set| subscription.implicit_sets[set].admits(impi))
}
