//! A subscriber spec: a subscriber as a file or a request describes it, and how that is applied to what is stored.
//!
//! A spec changes only what it has a column or key for, and an empty one clears its value. A spec that replaces also
//! clears everything else, except for what a file cannot know: the secrets that it leaves out, the current SQN, the
//! address that the packet core has set, and the registrations.

mod credentials;
mod row;

use ims_cx::ServerCapabilities;
use ims_identity::Domain;
use prost::Message;

use crate::identity::extension_identity;
use crate::lower_case;
use crate::problem::{Columns, FieldPosition, Problem, WarningKind};
use crate::subscription::{DEFAULT_PROFILE, Digest, ImplicitSet, MAX_ITEMS, Profile, PublicIdentity, Subscription};

pub use self::credentials::{GibaAddress, Password, PrivateIdentitySpec};
use self::row::RowChange;
pub use self::row::{IdentityColumn, RowSpec};

/// The user data of all sets together, which one PPR may have to carry.
const MAX_USER_DATA: usize = 256 << 10;

/// It may hold a password, so it has no `Debug`.
pub struct SubscriberSpec {
    pub home: Domain,
    /// At least one.
    pub private_identities: Vec<PrivateIdentitySpec>,
    /// As a new subscriber would have them.
    pub implicit_sets: Vec<ImplicitSet>,
    /// Where each public identity of the sets was written, in their order.
    pub public_positions: Vec<FieldPosition>,
    /// The identities that [`Self::apply_to`] adds to those above.
    pub implied: Vec<(String, FieldPosition)>,
    /// Present if it is written as a row, and not as `private_identities` and `implicit_sets`.
    pub row: Option<RowSpec>,
    pub name: String,
    pub extension: String,
    pub capabilities: Option<ServerCapabilities>,
    pub visited_networks: Vec<String>,
    pub profiles: Vec<Profile>,
    pub columns: Columns,
    /// What it has no column for is cleared too.
    pub replaces: bool,
    /// Some of it could not be read, so only its identities are worth checking.
    pub faulty: bool,
}

impl SubscriberSpec {
    pub fn new(home: &Domain, columns: Columns) -> Self {
        Self {
            home: home.clone(),
            private_identities: Vec::new(),
            implicit_sets: Vec::new(),
            public_positions: Vec::new(),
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

    /// The public identities by which the stored subscriber is looked up, if none has [`Self::id`].
    pub fn search_keys(&self) -> &[String] {
        self.row.as_ref().filter(|_| !self.replaces).map_or(&[], |row| &row.search_keys)
    }

    /// `stored` holds [`Self::id`]. Returns whether it is this subscriber, and not another with a conflicting identity.
    pub fn is_about(&self, stored: &Subscription) -> bool {
        let is_row = self.row.is_some() && !self.replaces;
        stored.id() == self.id() || is_row && lower_case::has_login(stored)
    }

    pub fn identities(&self) -> impl Iterator<Item = (&str, FieldPosition)> {
        let private = self.private_identities.iter().map(|private| (private.impi.as_str(), private.position));
        let public = self.implicit_sets.iter().flat_map(ImplicitSet::keys).zip(self.public_positions.iter().copied());
        private.chain(public).chain(self.implied.iter().map(|(identity, position)| (identity.as_str(), *position)))
    }

    /// The public identity that a phone with the first private identity registers. A card without an ISIM derives it
    /// from the private identity.
    pub fn registering_identity(&self) -> Option<String> {
        let has = |column| self.row.as_ref().is_some_and(|row| row.sources.contains(&column));
        if has(IdentityColumn::Imsi) && !has(IdentityColumn::Impu) {
            return Some(format!("sip:{}", self.id()));
        }
        self.implicit_sets.iter().find(|set| set.admits(self.id()))?.impus().next().map(str::to_owned)
    }

    pub fn line(&self) -> u32 {
        self.private_identities[0].position.at.line
    }

    /// A problem at the position where `identity` was written.
    pub fn problem(&self, identity: &str, message: String) -> Problem {
        let written = self.identities().find(|(each, _)| *each == identity);
        written.map_or(self.private_identities[0].position, |(_, position)| position).problem(message)
    }

    /// A warning if this was made for another home domain: its password is hashed for another realm, or none of its
    /// identities is in the home domain. A foreign IMPI is not enough, since the one on a card cannot be changed.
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

    /// The warnings about `next`, which is the result of applying this spec.
    pub fn warnings(&self, next: &Subscription) -> Vec<(WarningKind, Problem)> {
        let has_imsi = self.row.as_ref().is_some_and(|row| row.sources.contains(&IdentityColumn::Imsi));
        let has_number = next.identities().any(|identity| identity.starts_with("tel:"));
        let no_number = self.columns.get("imsi").filter(|_| has_imsi && !has_number).map(|position| {
            (WarningKind::NoMsisdn, position.problem("has no MSISDN, and many handsets show no IMS without one"))
        });
        let kept = self.private_identities.iter().zip(&next.private_identities).filter(|_| !self.replaces);
        let message = "is empty, but the stored one is kept: nothing else authenticates";
        let kept =
            kept.filter_map(|(spec, next)| Some((WarningKind::KeptSecret, spec.kept_secret(next)?.problem(message))));
        no_number.into_iter().chain(kept).collect()
    }

    /// The subscription to store in place of `stored`.
    pub fn apply_to(&self, stored: Option<&Subscription>) -> Result<Subscription, Problem> {
        let base = stored.filter(|_| !self.replaces);
        let kept = |column| base.filter(|_| self.columns.get(column).is_none());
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
            add_lower_case_login(self.private_identities[0].password.as_ref(), stored, &self.home, &mut next);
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

    /// Gives `next` the identities that the spec lists, and no others.
    fn set_identities(&self, stored: Option<&Subscription>, next: &mut Subscription) -> Result<(), Problem> {
        if self.row.as_ref().is_some_and(|row| row.named_by == IdentityColumn::Extension) {
            let message = "is never the default identity, so a new subscriber needs a username or a number beside it";
            return Err(self.problem(self.id(), message.to_owned()));
        }
        for spec in &self.private_identities {
            let stored = stored.and_then(|stored| stored.private_identity(spec.impi.as_str()));
            next.private_identities.push(spec.apply_to(&spec.impi, stored, &self.home, self.replaces)?);
        }
        next.implicit_sets.clone_from(&self.implicit_sets);
        Ok(())
    }

    /// Gives `next` the identities of `base`, with a row's changes to the first private identity and to its first set.
    fn change_identities(&self, row: &RowSpec, base: &Subscription, next: &mut Subscription) -> Result<(), Problem> {
        let (base, spec) = (lower_case::without_login(base), &self.private_identities[0]);
        let impi = base.id().parse().map_err(|error| spec.position.problem(error))?;
        let first = spec.apply_to(&impi, base.private_identities.first(), &self.home, false)?;
        let is_changed = base.private_identities.first() != Some(&first);
        if is_changed && base.private_identities.len() > 1 && impi != spec.impi && row.named_by != IdentityColumn::Name
        {
            let message = "belongs to several private identities; give `impi` to change credentials";
            return Err(spec.position.problem(message));
        }
        next.private_identities = [first].into_iter().chain(base.private_identities.iter().skip(1).cloned()).collect();
        let without_state = |set: &ImplicitSet| ImplicitSet {
            public_identities: set.public_identities.clone(),
            private_identities: set.private_identities.clone(),
            ..ImplicitSet::default()
        };
        next.implicit_sets = base.implicit_sets.iter().map(without_state).collect();
        if let Some(set) = next.implicit_sets.iter_mut().find(|set| set.admits(impi.as_str())) {
            let listed = &self.implicit_sets[0].public_identities;
            let change = RowChange { row, columns: &self.columns, home: &self.home, stored: &base, impi: &impi };
            change
                .apply(listed, set)
                .ok_or_else(|| self.problem(self.id(), "would be left with no default public identity".to_owned()))?;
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

    /// Checks that the profiles which `sets` name are defined, and that the defined ones are used. A misspelt name
    /// would leave an identity without its services.
    pub fn profile_problems(&self, sets: &[ImplicitSet]) -> Vec<Problem> {
        let Some(position) = self.columns.get("profiles").filter(|_| !self.profiles.is_empty()) else {
            return Vec::new();
        };
        let is_defined = |public: &PublicIdentity| self.profiles.iter().any(|it| it.name == public.profile_name());
        let identities = || sets.iter().flat_map(|set| &set.public_identities);
        let undefined = identities().filter(|public| public.profile_name() != DEFAULT_PROFILE && !is_defined(public));
        let mut problems: Vec<_> = undefined
            .map(|public| self.problem(public.key(), "has a profile that is not among `profiles`".to_owned()))
            .collect();
        if problems.is_empty() && identities().next().is_some() && !identities().any(is_defined) {
            problems.push(position.problem("are used by no identity; name one `default`, or give it as `profile`"));
        }
        problems
    }
}

/// Adds the login to `next`, if that has a name with capitals and a password whose hashes for it are known.
fn add_lower_case_login(
    password: Option<&Password>,
    stored: Option<&Subscription>,
    realm: &Domain,
    next: &mut Subscription,
) {
    lower_case::add_login(next, |impi| match password {
        Some(Password::Clear(password)) => Some(Digest::new(impi, realm, password)),
        Some(Password::Hashed { lower_case, .. }) => lower_case.as_deref().cloned(),
        None => stored.filter(|stored| lower_case::has_login(stored))?.private_identities.get(1)?.digest.clone(),
    });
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

/// Moves the state of a stored set to its successor in `next`, except for the registrations that `next` would not
/// allow.
fn carry_over(stored: &Subscription, old: &ImplicitSet, next: &mut Subscription) {
    let Some(successor) = next.successor_of(old) else { return };
    for registration in &old.registrations {
        let impi = &registration.impi;
        let credentials = stored.private_identity(impi).zip(next.private_identity(impi));
        let is_valid = credentials.is_some_and(|(before, after)| !registration.is_revoked(before, after));
        let set = &mut next.implicit_sets[successor];
        // An emergency registration of a set that was barred all along stays.
        if is_valid && set.admits(impi) && (old.is_barred() || !set.is_barred()) {
            // When two sets are merged, a registration takes precedence over a pending authentication.
            set.change_registration(impi, |merged| {
                if !merged.registered {
                    merged.clone_from(registration);
                }
            });
        }
    }
    let set = &mut next.implicit_sets[successor];
    set.unregistered = (set.unregistered || old.unregistered) && set.registered_by().next().is_none();
    set.subscription_info = set.subscription_info.take().or_else(|| old.subscription_info.clone());
}
