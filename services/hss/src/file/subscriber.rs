//! Reads one subscriber, whatever it was written in: either the columns of a row, or the whole model.

use ims_auth::{K, Keys, Op, Opc};
use ims_cx::ServerCapabilities;
use ims_identity::{Domain, Impi, Impu};

use super::tree::{Field, Fields, MAX_ITEMS, Node, Place, Problems, Value};
use super::{ha1, profile, value};
use crate::draft::{Draft, DraftIdentity};
use crate::model::{Digest, ImplicitSet, PublicIdentity};
use crate::profile::DEFAULT_PROFILE;

/// The columns of a row, then the keys that only YAML has.
#[rustfmt::skip]
const SUBSCRIBER: &[&str] = &[
    "imsi", "msisdn", "impi", "impu", "k", "opc", "op", "amf", "sqn", "password", "digest", "ip", "line_id", "ha1",
    "private_identities", "implicit_sets", "capabilities", "visited_networks", "profiles",
];
pub const COLUMNS: &[&str] = SUBSCRIBER.split_at(14).0;
const PRIVATE_IDENTITY: &[&str] =
    &["impi", "k", "opc", "op", "amf", "sqn", "password", "digest", "ip", "line_id", "ha1"];

/// A subscriber whose identities could be read is returned despite other problems, so that those too can be checked.
pub fn read(node: &Node, domain: &Domain, op: Option<&Op>, problems: &mut Problems) -> Option<Draft> {
    let before = problems.count();
    let mut reader = Reader { domain, op, problems, draft: Draft::default() };
    let fields = Fields::read(node, "a subscriber", SUBSCRIBER, reader.problems)?;
    if fields.get("private_identities").or(fields.get("implicit_sets")).is_some() {
        reader.long_form(&fields);
    } else {
        reader.short_form(&fields);
    }
    reader.routing(&fields);
    reader.default_identities();
    reader.profiles(&fields);

    let Reader { mut draft, problems, .. } = reader;
    draft.faulty = problems.count() > before;
    (!draft.private_identities.is_empty()).then_some(draft)
}

struct Reader<'a> {
    domain: &'a Domain,
    /// For a K that has neither OP nor OPc beside it.
    op: Option<&'a Op>,
    problems: &'a mut Problems,
    draft: Draft,
}

impl Reader<'_> {
    /// One private identity and one implicit set, derived where they are not given (TS 23.003 §13.3, §13.4B).
    fn short_form(&mut self, fields: &Fields) {
        let (domain, before) = (self.domain, self.problems.count());
        let imsi = fields.parse("imsi", value::imsi, self.problems);
        let msisdn = fields.parse("msisdn", value::msisdn, self.problems);
        let impi = fields.parse("impi", |text| value::impi(text, domain), self.problems);

        let mut uris = Vec::new();
        for item in fields.items("impu", self.problems) {
            let text = self.problems.note(item.words()).unwrap_or_default();
            uris.extend(text.into_iter().map(|uri| (uri.to_owned(), false, item.place())));
        }
        if let Some((msisdn, place)) = &msisdn {
            let place = *place;
            if msisdn.starts_with('0') {
                self.problems.warn(|| place.problem("begins with 0, which no country code does"));
            }
            uris.push((format!("sip:+{msisdn}@{domain}"), false, place));
            uris.push((format!("tel:+{msisdn}"), false, place));
        }
        if let Some((imsi, place)) = &imsi {
            if !uris.iter().any(|(uri, ..)| uri.starts_with("tel:")) {
                self.problems.warn(|| place.problem("has no MSISDN, and many handsets show no IMS without one"));
            }
            uris.push((format!("sip:{imsi}@{domain}"), msisdn.is_some(), *place));
        }
        if let (true, Some((impi, place))) = (uris.is_empty(), &impi) {
            uris.push((format!("sip:{impi}"), false, *place));
        }

        let mut set = ImplicitSet::default();
        let mut default: Option<(Impu, Place)> = None;
        for (uri, barred, place) in uris {
            let Some(public) = self.problems.note(value::impu(&uri).map_err(|why| place.problem(why))) else {
                continue;
            };
            if set.public_identities.len() == MAX_ITEMS {
                self.problems.add(place.problem(format!("makes more than {MAX_ITEMS} public identities")));
                break;
            }
            if set.impus().all(|held| held != public.impu) {
                default = default.or_else(|| Some((Impu::parse(&public.impu).ok()?, place)));
                set.public_identities.push(PublicIdentity { barred, ..public });
                self.draft.public_places.push(place);
            }
        }
        self.draft.implicit_sets.push(set);

        let derived = match (imsi, default) {
            (Some((imsi, place)), _) => Some((Impi::in_domain(&imsi, domain), place)),
            (None, Some((impu, place))) => Some((Impi::derived_from(&impu, domain), place)),
            (None, None) => None,
        };
        let impi = match (impi, derived) {
            (Some(given), _) => Some(given),
            // What is derived in place of a faulty value would not be this subscriber's name.
            _ if self.problems.count() > before => None,
            (None, Some((impi, place))) => {
                self.problems.note(impi.map(|impi| (impi, place)).map_err(|e| place.problem(value::not_an_identity(e))))
            }
            (None, None) => self.problems.note(Err(fields.at.problem("no identity: give imsi, msisdn, impi or impu"))),
        };
        self.private_identity(impi, fields);
    }

    fn long_form(&mut self, fields: &Fields) {
        let (domain, before) = (self.domain, self.problems.count());
        for stray in COLUMNS.iter().filter_map(|name| fields.get(name)) {
            self.problems.add(stray.problem("cannot stand beside private_identities or implicit_sets"));
        }
        for item in self.required(fields, "private_identities") {
            let Some(fields) = Fields::read(item.node, "a private identity", PRIVATE_IDENTITY, self.problems) else {
                continue;
            };
            self.require(&fields, "impi");
            let impi = fields.parse("impi", |text| value::impi(text, domain), self.problems);
            self.private_identity(impi, &fields);
        }
        // References to a private identity that could not be read are not faults of their own.
        let check_references = self.problems.count() == before;
        for item in self.required(fields, "implicit_sets") {
            self.implicit_set(item, check_references);
        }
        if self.problems.count() == before {
            for private in &self.draft.private_identities {
                if !self.draft.implicit_sets.iter().any(|set| set.admits(private.impi.as_str())) {
                    self.problems.add(private.place.problem("may register none of the implicit sets"));
                }
            }
        }
    }

    /// The credentials are read, and their problems noted, even if there is no `impi` to give them to.
    fn private_identity(&mut self, impi: Option<(Impi, Place)>, fields: &Fields) {
        let keys = self.keys(fields);
        let amf = fields.parse("amf", value::hex, self.problems);
        let sqn = fields.parse("sqn", value::hex, self.problems);
        let password = fields.parse("password", Ok, self.problems);
        let hashed = fields.get("ha1").and_then(|field| match password {
            Some(_) => self.problems.note(Err(field.problem("cannot stand beside a password; leave out one"))),
            None => self.problems.note(ha1::read(field)),
        });
        let only = fields.parse("digest", value::digest, self.problems);
        let giba = fields.parse("ip", value::giba, self.problems).map(|(address, _)| address);
        let line_identifiers = fields.parse_each("line_id", value::name, self.problems);

        let Some((impi, place)) = impi else { return };
        let digest = password.map(|(password, _)| Digest::new(&impi, self.domain, password)).or(hashed).map(Box::new);
        let identity = DraftIdentity { impi, place, keys, amf, sqn, digest, only, giba, line_identifiers };
        self.draft.private_identities.push(identity);
    }

    fn keys(&mut self, fields: &Fields) -> Option<Keys> {
        let k = fields.parse("k", value::hex::<K>, self.problems);
        let opc = fields.parse("opc", value::hex::<Opc>, self.problems);
        let op = fields.parse("op", value::hex::<Op>, self.problems);
        match (fields.get("k"), fields.get("opc").or(fields.get("op"))) {
            (Some(k), None) if self.op.is_none() => self.problems.add(k.problem("needs opc or op beside it")),
            (None, Some(operator_key)) => self.problems.add(operator_key.problem("needs k beside it")),
            _ => {}
        }
        let (k, _) = k?;
        let opc = match (opc, op.map(|(op, _)| Opc::derive(&k, &op))) {
            (Some((opc, place)), Some(derived)) if opc != derived => {
                self.problems.add(place.problem("is not what k and op give; leave out the one that is wrong"));
                return None;
            }
            (Some((opc, _)), _) => opc,
            (None, derived) => derived.or_else(|| Some(Opc::derive(&k, self.op?)))?,
        };
        Some(Keys { k, opc })
    }

    fn implicit_set(&mut self, item: Field, check_references: bool) {
        let known = ["public_identities", "private_identities"];
        let Some(fields) = Fields::read(item.node, "an implicit set", &known, self.problems) else { return };
        let member = |text| {
            let impi = value::impi(text, self.domain)?;
            if check_references && self.draft.private_identities.iter().all(|private| private.impi != impi) {
                return Err("is not one of this subscriber's private identities".to_owned());
            }
            Ok(impi.into())
        };
        let private_identities = fields.parse_each("private_identities", member, self.problems);

        let items = self.required(&fields, "public_identities");
        let (public_identities, places): (Vec<_>, Vec<_>) =
            items.into_iter().filter_map(|item| self.public_identity(item)).unzip();
        if let [default, others @ ..] = &public_identities[..]
            && default.barred
            && others.iter().any(|other| !other.barred)
        {
            self.problems.add(places[0].problem("is the default identity, being first, so it cannot be barred"));
        }
        self.draft.public_places.extend(places);
        self.draft.implicit_sets.push(ImplicitSet { public_identities, private_identities, ..ImplicitSet::default() });
    }

    /// A bare URI, or a map that says more about one.
    fn public_identity(&mut self, item: Field) -> Option<(PublicIdentity, Place)> {
        if !matches!(item.node.value, Value::Map(_)) {
            return Some((self.problems.note(item.parse(value::impu))?, item.place()));
        }
        let fields = Fields::read(item.node, "a public identity", &["impu", "barred", "profile"], self.problems)?;
        self.require(&fields, "impu");
        let barred = fields.parse("barred", value::boolean, self.problems).is_some_and(|(barred, _)| barred);
        let profile = fields.parse("profile", value::name, self.problems).map(|(name, _)| name).unwrap_or_default();
        let (public, place) = fields.parse("impu", value::impu, self.problems)?;
        Some((PublicIdentity { barred, profile, ..public }, place))
    }

    /// A phone needs an identity to register by, and to be known by.
    fn default_identities(&mut self) {
        for default in self.draft.implicit_sets.iter().filter_map(|set| set.public_identities.first()) {
            let written = self.draft.identities().find(|(key, _)| default.wildcard.is_some() && *key == default.key());
            if let Some((_, place)) = written {
                self.problems.add(place.problem("is the default identity, being first, so it cannot be a wildcard"));
            }
        }
    }

    /// A misspelt name would leave an identity without its services, so the names on both sides must meet.
    fn profiles(&mut self, fields: &Fields) {
        let Some(field) = fields.get("profiles") else { return };
        let before = self.problems.count();
        let profiles = profile::read(field, self.problems);
        let is_defined = |public: &PublicIdentity| profiles.iter().any(|profile| profile.name == public.profile_name());
        let identities = || self.draft.implicit_sets.iter().flat_map(|set| &set.public_identities);
        if !profiles.is_empty() {
            for (public, place) in identities().zip(&self.draft.public_places) {
                if public.profile_name() != DEFAULT_PROFILE && !is_defined(public) {
                    self.problems.add(place.problem("has a profile that is not among `profiles`"));
                }
            }
            if self.problems.count() == before && identities().next().is_some() && !identities().any(is_defined) {
                self.problems
                    .add(field.problem("are used by no identity; name one `default`, or give it as `profile`"));
            }
        }
        self.draft.profiles = profiles;
    }

    /// From where, and at which S-CSCFs, the subscriber may register.
    fn routing(&mut self, fields: &Fields) {
        self.draft.visited_networks = fields.parse_each("visited_networks", value::name, self.problems);
        let capabilities = fields
            .get("capabilities")
            .and_then(|field| Fields::read(field.node, "capabilities", &["mandatory", "optional"], self.problems));
        self.draft.capabilities = capabilities
            .map(|fields| ServerCapabilities {
                mandatory: fields.parse_each("mandatory", value::number, self.problems),
                optional: fields.parse_each("optional", value::number, self.problems),
            })
            .filter(|capabilities| *capabilities != ServerCapabilities::default());
    }

    fn require(&mut self, fields: &Fields, name: &str) {
        if fields.get(name).is_none() {
            self.problems.add(fields.at.problem(format!("`{name}` is missing")));
        }
    }

    /// The items of a list that may not be empty.
    fn required<'n>(&mut self, fields: &Fields<'n>, name: &str) -> Vec<Field<'n>> {
        self.require(fields, name);
        fields.items(name, self.problems).collect()
    }
}
