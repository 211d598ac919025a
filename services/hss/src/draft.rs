//! A subscriber as an operator describes it, and how that is laid over what is stored.
//!
//! A draft changes what it has a column or key for, and an empty one clears its value. A draft that replaces has the
//! last word on everything, except for what it cannot know: secrets that it leaves out, how far the SQN has moved on,
//! the address that the packet core has set, and who is registered.

mod credentials;
mod lower_case;
mod removals;
mod row;

use ims_cx::ServerCapabilities;
use ims_identity::Domain;
use prost::Message;

pub use self::credentials::{DraftIdentity, GibaAddress, Password};
pub use self::lower_case::lower_case_login;
pub use self::removals::{Loss, Removals};
pub use self::row::{Row, Source, extension_identity, is_imsi, name_identity, number_identities};
use crate::file::{MAX_ITEMS, Place, Warning};
use crate::model::{ImplicitSet, Profile, PublicIdentity, Subscription};
use crate::profile::DEFAULT_PROFILE;
use crate::wire::Problem;

/// The user data of all sets together, which one PPR may have to carry.
const MAX_USER_DATA: usize = 256 << 10;

/// It may hold a password, so it has no `Debug`.
pub struct Draft {
    pub home: Domain,
    /// At least one.
    pub private_identities: Vec<DraftIdentity>,
    /// As a new subscriber would have them.
    pub implicit_sets: Vec<ImplicitSet>,
    /// Where each public identity of the sets was written, in their order.
    pub public_places: Vec<Place>,
    /// The identities that [`Self::over`] adds to those above.
    pub implied: Vec<(String, Place)>,
    /// Present for the short form.
    pub row: Option<Row>,
    pub name: String,
    pub extension: String,
    pub capabilities: Option<ServerCapabilities>,
    pub visited_networks: Vec<String>,
    pub profiles: Vec<Profile>,
    /// The columns or keys that the file has, with a value or without.
    pub columns: Vec<Place>,
    /// What it has no column for is cleared too.
    pub replaces: bool,
    /// Some of it could not be read, so only its identities are worth checking.
    pub faulty: bool,
}

impl Draft {
    pub fn new(home: &Domain, columns: Vec<Place>) -> Self {
        Self {
            home: home.clone(),
            private_identities: Vec::new(),
            implicit_sets: Vec::new(),
            public_places: Vec::new(),
            implied: Vec::new(),
            row: None,
            name: String::new(),
            extension: String::new(),
            capabilities: None,
            visited_networks: Vec::new(),
            profiles: Vec::new(),
            columns,
            replaces: false,
            faulty: false,
        }
    }

    /// The first private identity, as in [`Subscription::id`].
    pub fn id(&self) -> &str {
        self.private_identities[0].impi.as_str()
    }

    /// The public identities by which it finds its subscriber, if none has [`Self::id`].
    pub fn search_keys(&self) -> &[String] {
        self.row.as_ref().filter(|_| !self.replaces).map_or(&[], |row| &row.search_keys)
    }

    /// Whether it describes `stored`, which holds [`Self::id`], and does not merely clash with it.
    pub fn is_about(&self, stored: &Subscription) -> bool {
        let is_row = self.row.is_some() && !self.replaces;
        stored.id() == self.id() || is_row && stored.has_lower_case_login()
    }

    pub fn identities(&self) -> impl Iterator<Item = (&str, Place)> {
        let private = self.private_identities.iter().map(|private| (private.impi.as_str(), private.place));
        let public = self.implicit_sets.iter().flat_map(ImplicitSet::keys).zip(self.public_places.iter().copied());
        private.chain(public).chain(self.implied.iter().map(|(identity, place)| (identity.as_str(), *place)))
    }

    pub fn line(&self) -> u32 {
        self.private_identities[0].place.at.line
    }

    /// A problem at the place where `identity` was written.
    pub fn problem(&self, identity: &str, message: String) -> Problem {
        let written = self.identities().find(|(each, _)| *each == identity);
        written.map_or(self.private_identities[0].place, |(_, place)| place).problem(message)
    }

    fn column(&self, name: &str) -> Option<Place> {
        self.columns.iter().find(|place| place.field == name).copied()
    }

    /// A warning if this was made for another home domain: its password is hashed for another realm, or none of its
    /// identities is at home. An IMPI of another domain says nothing alone, since a card's is fixed.
    pub fn foreign_domain(&self) -> Option<Problem> {
        let home = self.home.as_str();
        let mut realms = self.private_identities.iter().filter_map(|private| private.password.as_ref()?.realm());
        let is_at_home = self.identities().any(|(identity, _)| identity.rsplit('@').next() == Some(home));
        let of_impi = self.id().rsplit_once('@').map(|(_, domain)| domain).filter(|_| !is_at_home);
        let other = realms.find(|realm| *realm != home).or(of_impi)?;
        let message = format!(
            "is made for the domain {other}, and this HSS serves {home}; \
             to restore a backup of that core, start the HSS with --domain {other}"
        );
        Some(self.problem(self.id(), message))
    }

    /// What is doubtful about `next`, which this draft has made.
    pub fn warnings(&self, next: &Subscription) -> Vec<(Warning, Problem)> {
        let has_imsi = self.row.as_ref().is_some_and(|row| row.sources.contains(&Source::Imsi));
        let has_number = next.identities().any(|identity| identity.starts_with("tel:"));
        let no_number = self.column("imsi").filter(|_| has_imsi && !has_number).map(|place| {
            (Warning::NoMsisdn, place.problem("has no MSISDN, and many handsets show no IMS without one"))
        });
        let kept = self.private_identities.iter().zip(&next.private_identities).filter(|_| !self.replaces);
        let kept = kept.filter_map(|(draft, next)| draft.kept_secret(next)).map(|place| {
            (Warning::KeptSecret, place.problem("is empty, but the stored one is kept: nothing else authenticates"))
        });
        no_number.into_iter().chain(kept).collect()
    }

    /// The subscription to store in place of `stored`.
    pub fn over(&self, stored: Option<&Subscription>) -> Result<Subscription, Problem> {
        let base = stored.filter(|_| !self.replaces);
        let kept = |column| base.filter(|_| self.column(column).is_none());
        let mut next = Subscription {
            name: kept("name").map_or(&self.name, |base| &base.name).clone(),
            extension: kept("extension").map_or(&self.extension, |base| &base.extension).clone(),
            capabilities: kept("capabilities").map_or(&self.capabilities, |base| &base.capabilities).clone(),
            visited_networks: kept("visited_networks")
                .map_or(&self.visited_networks, |it| &it.visited_networks)
                .clone(),
            profiles: kept("profiles").map_or(&self.profiles, |base| &base.profiles).clone(),
            history: stored.and_then(|stored| stored.history.clone()),
            ..Subscription::default()
        };
        match self.row.as_ref().zip(base) {
            Some((row, base)) => self.change_identities(row, base, &mut next)?,
            None => self.set_identities(stored, &mut next)?,
        }
        add_extension(&mut next, &self.home);
        if self.row.is_some() {
            lower_case::add(self.private_identities[0].password.as_ref(), stored, &self.home, &mut next);
        }
        self.check(&next)?;
        if let Some(stored) = stored {
            for set in &stored.implicit_sets {
                carry_over(stored, set, &mut next);
            }
            next.server_name.clone_from(&stored.server_name);
            next.release_idle_server();
        }
        Ok(next)
    }

    /// Gives `next` the identities that the draft lists, and no others.
    fn set_identities(&self, stored: Option<&Subscription>, next: &mut Subscription) -> Result<(), Problem> {
        if self.row.as_ref().is_some_and(|row| row.named_by == Source::Extension) {
            let message = "is never the default identity, so a new subscriber needs a username or a number beside it";
            return Err(self.problem(self.id(), message.to_owned()));
        }
        for draft in &self.private_identities {
            let stored = stored.and_then(|stored| stored.private_identity(draft.impi.as_str()));
            next.private_identities.push(draft.over(&draft.impi, stored, &self.home, self.replaces)?);
        }
        next.implicit_sets.clone_from(&self.implicit_sets);
        Ok(())
    }

    /// Gives `next` the identities of `base`, with a row's changes to the first private identity and to its first set.
    fn change_identities(&self, row: &Row, base: &Subscription, next: &mut Subscription) -> Result<(), Problem> {
        let (base, draft) = (base.without_lower_case_login(), &self.private_identities[0]);
        let impi = base.id().parse().map_err(|error| draft.place.problem(error))?;
        let first = draft.over(&impi, base.private_identities.first(), &self.home, false)?;
        let is_changed = base.private_identities.first() != Some(&first);
        if is_changed && base.private_identities.len() > 1 && impi != draft.impi && row.named_by != Source::Name {
            return Err(draft
                .place
                .problem("belongs to several private identities; give `impi` to change credentials"));
        }
        next.private_identities = [first].into_iter().chain(base.private_identities.iter().skip(1).cloned()).collect();
        let without_state = |set: &ImplicitSet| ImplicitSet {
            public_identities: set.public_identities.clone(),
            private_identities: set.private_identities.clone(),
            ..ImplicitSet::default()
        };
        next.implicit_sets = base.implicit_sets.iter().map(without_state).collect();
        if let Some(set) = next.implicit_sets.iter_mut().find(|set| set.admits(impi.as_str())) {
            row.change(self, &base, &impi, set)?;
        }
        Ok(())
    }

    fn check(&self, next: &Subscription) -> Result<(), Problem> {
        if let Some(private) = next.private_identities.iter().find(|private| private.schemes().next().is_none())
            && !next.is_public_service()
        {
            let message = "has no way to authenticate: give k and opc, a password, ip or line_id";
            return Err(self.problem(&private.impi, message.to_owned()));
        }
        if next.implicit_sets.iter().any(|set| set.public_identities.len() > MAX_ITEMS) {
            return Err(self.problem(self.id(), format!("would have more than {MAX_ITEMS} public identities in a set")));
        }
        // The sets of the long form were checked as it was read.
        if let Some(problem) = self.row.as_ref().and_then(|_| self.profile_problems(&next.implicit_sets).pop()) {
            return Err(problem);
        }
        let size = |set| next.user_data(set).encoded_len();
        if !next.profiles.is_empty() && next.implicit_sets.iter().map(size).sum::<usize>() > MAX_USER_DATA {
            let message = format!("has over {} KiB of profiles in all its sets together", MAX_USER_DATA >> 10);
            return Err(self.problem(self.id(), message));
        }
        Ok(())
    }

    /// A misspelt name would leave an identity of `sets` without its services, so the names on both sides must meet.
    pub fn profile_problems(&self, sets: &[ImplicitSet]) -> Vec<Problem> {
        let Some(place) = self.column("profiles").filter(|_| !self.profiles.is_empty()) else { return Vec::new() };
        let is_defined = |public: &PublicIdentity| self.profiles.iter().any(|it| it.name == public.profile_name());
        let identities = || sets.iter().flat_map(|set| &set.public_identities);
        let undefined = identities().filter(|public| public.profile_name() != DEFAULT_PROFILE && !is_defined(public));
        let mut problems: Vec<_> = undefined
            .map(|public| self.problem(public.key(), "has a profile that is not among `profiles`".to_owned()))
            .collect();
        if problems.is_empty() && identities().next().is_some() && !identities().any(is_defined) {
            problems.push(place.problem("are used by no identity; name one `default`, or give it as `profile`"));
        }
        problems
    }
}

/// Makes the extension dialable, unless a set lists it already.
fn add_extension(next: &mut Subscription, home: &Domain) {
    if next.extension.is_empty() {
        return;
    }
    let impu = extension_identity(&next.extension, home);
    if !next.holds(&impu)
        && let Some(set) = next.implicit_sets.first_mut()
    {
        let profile = set.public_identities.first().map(|default| default.profile.clone()).unwrap_or_default();
        set.public_identities.push(PublicIdentity { impu, barred: set.is_barred(), profile, wildcard: None });
    }
}

/// Moves the state of a stored set to its heir in `next`, except for the registrations that `next` would not allow.
fn carry_over(stored: &Subscription, old: &ImplicitSet, next: &mut Subscription) {
    let Some(heir) = next.heir_of(old) else { return };
    for registration in &old.registrations {
        let impi = &registration.impi;
        let credentials = stored.private_identity(impi).zip(next.private_identity(impi));
        let is_valid = credentials.is_some_and(|(before, after)| !registration.is_revoked(before, after));
        let set = &mut next.implicit_sets[heir];
        // An emergency registration of a set that was barred all along stays.
        if is_valid && set.admits(impi) && (old.is_barred() || !set.is_barred()) {
            // When two sets become one, a registration outranks an open challenge.
            set.change_registration(impi, |merged| {
                if !merged.registered {
                    merged.clone_from(registration);
                }
            });
        }
    }
    let set = &mut next.implicit_sets[heir];
    set.unregistered = (set.unregistered || old.unregistered) && set.registered_by().next().is_none();
    set.subscription_info = set.subscription_info.take().or_else(|| old.subscription_info.clone());
}
