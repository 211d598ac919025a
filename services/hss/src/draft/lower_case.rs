//! Lets `Alice.Smith` log in and be called as `alice.smith` too.
//!
//! The user part of a URI is case-sensitive (RFC 3261 §19.1.4), and Digest hashes the name as it is typed. So the name
//! in lower case is a second private identity with hashes of its own, and a second public identity in the same set. To
//! the CSCFs that is an ordinary subscription with two private identities.

use std::borrow::Cow;

use ims_identity::{Domain, Impi};

use super::{Password, name_identity};
use crate::file::MAX_ITEMS;
use crate::model::{Digest, PrivateIdentity, PublicIdentity, Subscription};

/// The private and the public identity in lower case, if `impi` is a name with capitals.
pub fn lower_case_login(impi: &Impi) -> Option<(Impi, String)> {
    let lower_case = Impi::parse(&impi.as_str().to_lowercase()).ok().filter(|lower_case| lower_case != impi)?;
    let impu = name_identity(&lower_case)?;
    Some((lower_case, impu))
}

/// Adds the login to `next`, if that has a name with capitals and a password whose hashes for it are known.
pub(super) fn add(password: Option<&Password>, stored: Option<&Subscription>, realm: &Domain, next: &mut Subscription) {
    next.add_lower_case_login(|impi| match password {
        Some(Password::Clear(password)) => Some(Digest::new(impi, realm, password)),
        Some(Password::Hashed { lower_case, .. }) => lower_case.as_deref().cloned(),
        None => stored.filter(|stored| stored.has_lower_case_login())?.private_identities.get(1)?.digest.clone(),
    });
}

impl Subscription {
    /// Whether the second private identity is only the first in lower case.
    pub fn has_lower_case_login(&self) -> bool {
        matches!(self.without_lower_case_login(), Cow::Owned(_))
    }

    /// Only a login that would be added again just as it is counts, so that none of its barring can be lost.
    pub fn without_lower_case_login(&self) -> Cow<'_, Self> {
        let without = || {
            let [first, second] = &self.private_identities[..] else { return None };
            let (_, impu) = lower_case_login(&first.impi.parse().ok()?)?;
            let mut without = self.clone();
            without.private_identities.truncate(1);
            without.implicit_sets.first_mut()?.public_identities.retain(|public| public.impu != impu);
            let mut again = without.clone();
            again.add_lower_case_login(|_| second.digest.clone());
            (again == *self).then_some(without)
        };
        without().map_or(Cow::Borrowed(self), Cow::Owned)
    }

    /// Gives the private identity at `index` a new password, in both its spellings.
    pub fn set_password(&mut self, index: usize, impi: &Impi, realm: &Domain, password: &str) {
        let had_login = self.has_lower_case_login();
        *self = self.without_lower_case_login().into_owned();
        let private = &mut self.private_identities[index];
        let only = private.digest.as_ref().map(|digest| digest.only).unwrap_or_default();
        private.digest = Some(Digest { only, ..Digest::new(impi, realm, password) });
        self.add_lower_case_login(|impi| had_login.then(|| Digest::new(impi, realm, password)));
    }

    fn add_lower_case_login(&mut self, hashes: impl FnOnce(&Impi) -> Option<Digest>) -> Option<()> {
        let ([private], [set]) = (&self.private_identities[..], &mut self.implicit_sets[..]) else { return None };
        let (impi, Digest { realm, only, .. }) = (private.impi.parse().ok()?, private.digest.as_ref()?);
        let ((lower_case, impu), name) = (lower_case_login(&impi)?, name_identity(&impi)?);
        let index = set.impus().position(|held| held == name)?;
        let has_room = set.private_identities.is_empty() && set.public_identities.len() < MAX_ITEMS;
        if !has_room || set.impus().any(|held| held == impu) {
            return None;
        }
        let digest = Some(Digest { realm: realm.clone(), only: *only, ..hashes(&lower_case)? });
        set.public_identities.insert(index + 1, PublicIdentity { impu, ..set.public_identities[index].clone() });
        self.private_identities.push(PrivateIdentity { impi: lower_case.into(), digest, ..PrivateIdentity::default() });
        Some(())
    }
}
