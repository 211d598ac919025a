//! Lets `Alice.Smith` log in and be called as `alice.smith` too.
//!
//! The user part of a URI is case-sensitive (RFC 3261 §19.1.4), and Digest hashes the name as it is typed. So the name
//! in lower case is a second private identity with hashes of its own, and a second public identity in the same set. To
//! the CSCFs that is an ordinary subscription with two private identities.

use std::borrow::Cow;

use ims_identity::{Domain, Impi};

use crate::identity::name_identity;
use crate::subscription::{Digest, MAX_ITEMS, PrivateIdentity, PublicIdentity, Subscription};

/// The private and the public identity in lower case, if `impi` is a name with capitals.
pub(crate) fn login_of(impi: &Impi) -> Option<(Impi, String)> {
    let lower_case = Impi::parse(&impi.as_str().to_lowercase()).ok().filter(|lower_case| lower_case != impi)?;
    let impu = name_identity(&lower_case)?;
    Some((lower_case, impu))
}

/// Whether the second private identity is only the first in lower case.
pub fn has_login(subscription: &Subscription) -> bool {
    matches!(without_login(subscription), Cow::Owned(_))
}

/// The subscription without its lower-case login. A second private identity counts as one only if adding it again would
/// give the same subscription, so that no barring can be lost.
pub(crate) fn without_login(subscription: &Subscription) -> Cow<'_, Subscription> {
    let without = || {
        let [first, second] = &subscription.private_identities[..] else { return None };
        let (_, impu) = login_of(&first.impi.parse().ok()?)?;
        let mut without = subscription.clone();
        without.private_identities.truncate(1);
        without.implicit_sets.first_mut()?.public_identities.retain(|public| public.impu != impu);
        let mut again = without.clone();
        add_login(&mut again, |_| second.digest.clone());
        (again == *subscription).then_some(without)
    };
    without().map_or(Cow::Borrowed(subscription), Cow::Owned)
}

/// Gives the private identity at `index` a new password, in both its spellings.
pub fn set_password(subscription: &mut Subscription, index: usize, impi: &Impi, realm: &Domain, password: &str) {
    let had_login = has_login(subscription);
    *subscription = without_login(subscription).into_owned();
    let private = &mut subscription.private_identities[index];
    let only = private.digest.as_ref().map(|digest| digest.only).unwrap_or_default();
    private.digest = Some(Digest { only, ..Digest::new(impi, realm, password) });
    add_login(subscription, |impi| had_login.then(|| Digest::new(impi, realm, password)));
}

pub(crate) fn add_login(subscription: &mut Subscription, hashes: impl FnOnce(&Impi) -> Option<Digest>) -> Option<()> {
    let ([private], [set]) = (&subscription.private_identities[..], &mut subscription.implicit_sets[..]) else {
        return None;
    };
    let (impi, Digest { realm, only, .. }) = (private.impi.parse().ok()?, private.digest.as_ref()?);
    let ((lower_case, impu), name) = (login_of(&impi)?, name_identity(&impi)?);
    let index = set.impus().position(|held| held == name)?;
    let has_room = set.private_identities.is_empty() && set.public_identities.len() < MAX_ITEMS;
    if !has_room || set.lists(&impu) {
        return None;
    }
    let digest = Some(Digest { realm: realm.clone(), only: *only, ..hashes(&lower_case)? });
    set.public_identities.insert(index + 1, PublicIdentity { impu, ..set.public_identities[index].clone() });
    subscription.private_identities.push(PrivateIdentity {
        impi: lower_case.into(),
        digest,
        ..PrivateIdentity::default()
    });
    Some(())
}

/// The index of the private identity that may register the set with this index, if there is just one. Its
/// spelling in lower case is not a second.
pub fn only_private_identity(subscription: &Subscription, set: usize) -> Option<usize> {
    let admits = |&index: &usize| subscription.implicit_sets[set].admits(&subscription.private_identities[index].impi);
    let mut admitted = (0..subscription.private_identities.len()).filter(admits);
    admitted.next().filter(|_| admitted.next().is_none() || has_login(subscription))
}
