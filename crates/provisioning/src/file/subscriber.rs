//! Reads one subscriber from any format: either the columns of a row (the short form), or private identities and
//! implicit sets (the long form).

use ims_auth::{K, Keys, Op, Opc};
use ims_cx::ServerCapabilities;
use ims_identity::Impi;

use super::options::HomeNetwork;
use super::table::column::SUBSCRIBER_KEYS;
use super::tree::{Field, Fields, Node, Value};
use super::{ha1, identities, profile, value};
use crate::identity::extension_identity;
use crate::problem::{FieldPosition, Problems, WarningKind};
use crate::spec::{Password, PrivateIdentitySpec, SubscriberSpec};
use crate::subscription::{ImplicitSet, PublicIdentity};

/// What the long form has in its private identities and implicit sets.
const SHORT_FORM_ONLY: &[&str] = SUBSCRIBER_KEYS.split_at(14).0;
const PRIVATE_IDENTITY: &[&str] =
    &["impi", "k", "opc", "op", "amf", "sqn", "password", "digest", "ip", "line_id", "ha1"];

/// A subscriber whose identities could be read is returned despite other problems, so that those too can be checked.
pub fn read(node: &Node, home: &HomeNetwork, op: Option<&Op>, problems: &mut Problems) -> Option<SubscriberSpec> {
    let before = problems.count();
    let fields = Fields::read(node, "a subscriber", SUBSCRIBER_KEYS, problems)?;
    let mut reader = Reader { home, op, problems, spec: SubscriberSpec::new(&home.domain, fields.columns()) };
    if fields.get("private_identities").or(fields.get("implicit_sets")).is_some() {
        reader.long_form(&fields);
    } else {
        let impi = identities::read(&fields, &home.numbering, &mut reader.spec, reader.problems);
        reader.private_identity(impi, &fields);
    }
    reader.routing(&fields);
    reader.default_identities();
    reader.profiles(&fields);

    let Reader { mut spec, problems, .. } = reader;
    spec.name = fields.parse("name", value::person, problems).map(|(name, _)| name).unwrap_or_default();
    spec.faulty = problems.count() > before;
    if spec.private_identities.is_empty() {
        return None;
    }
    if let Some(warning) = spec.foreign_domain() {
        problems.warn(WarningKind::ForeignDomain, warning);
    }
    Some(spec)
}

struct Reader<'a> {
    home: &'a HomeNetwork,
    /// For a K that has neither OP nor OPc beside it.
    op: Option<&'a Op>,
    problems: &'a mut Problems,
    spec: SubscriberSpec,
}

impl Reader<'_> {
    fn long_form(&mut self, fields: &Fields) {
        let (domain, before) = (&self.home.domain, self.problems.count());
        for stray in SHORT_FORM_ONLY.iter().filter_map(|name| fields.get(name)) {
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
            for private in &self.spec.private_identities {
                if !self.spec.implicit_sets.iter().any(|set| set.admits(private.impi.as_str())) {
                    self.problems.add(private.position.problem("may register none of the implicit sets"));
                }
            }
        }
        if let Some((extension, position)) = identities::extension(fields, self.problems) {
            let impu = extension_identity(&extension, domain);
            if self.spec.identities().all(|(identity, _)| identity != impu) {
                self.spec.implied.push((impu, position));
            }
            self.spec.extension = extension;
        }
    }

    /// The credentials are read, and their problems noted, even if there is no `impi` to give them to.
    fn private_identity(&mut self, impi: Option<(Impi, FieldPosition)>, fields: &Fields) {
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

        let Some((impi, position)) = impi else { return };
        identities::check_network(&impi, position, &self.home.domain, self.problems);
        let password = password.map(|(password, _)| Password::Clear(password.to_owned())).or(hashed);
        let columns = fields.columns();
        let identity =
            PrivateIdentitySpec { impi, position, keys, amf, sqn, password, only, giba, line_identifiers, columns };
        self.spec.private_identities.push(identity);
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
            (Some((opc, position)), Some(derived)) if opc != derived => {
                self.problems.add(position.problem("is not what k and op give; leave out the one that is wrong"));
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
            let impi = value::impi(text, &self.home.domain)?;
            if check_references && self.spec.private_identities.iter().all(|private| private.impi != impi) {
                return Err("is not one of this subscriber's private identities".to_owned());
            }
            Ok(impi.into())
        };
        let private_identities = fields.parse_each("private_identities", member, self.problems);

        let items = self.required(&fields, "public_identities");
        let (public_identities, positions): (Vec<_>, Vec<_>) =
            items.into_iter().filter_map(|item| self.public_identity(item)).unzip();
        if let [default, others @ ..] = &public_identities[..]
            && default.barred
            && others.iter().any(|other| !other.barred)
        {
            self.problems.add(positions[0].problem("is the default identity, being first, so it cannot be barred"));
        }
        self.spec.public_positions.extend(positions);
        self.spec.implicit_sets.push(ImplicitSet { public_identities, private_identities, ..ImplicitSet::default() });
    }

    /// A bare URI, or a map that says more about one.
    fn public_identity(&mut self, item: Field) -> Option<(PublicIdentity, FieldPosition)> {
        if !matches!(item.node.value, Value::Map(_)) {
            return Some((self.problems.note(item.parse(value::impu))?, item.position()));
        }
        let fields = Fields::read(item.node, "a public identity", &["impu", "barred", "profile"], self.problems)?;
        self.require(&fields, "impu");
        let barred = fields.parse("barred", value::boolean, self.problems).is_some_and(|(barred, _)| barred);
        let profile = fields.parse("profile", value::name, self.problems).map(|(name, _)| name).unwrap_or_default();
        let (public, position) = fields.parse("impu", value::impu, self.problems)?;
        Some((PublicIdentity { barred, profile, ..public }, position))
    }

    /// The default identity cannot be a wildcard, since a phone registers with it and is identified by it.
    fn default_identities(&mut self) {
        for default in self.spec.implicit_sets.iter().filter_map(|set| set.public_identities.first()) {
            let written = self.spec.identities().find(|(key, _)| default.wildcard.is_some() && *key == default.key());
            if let Some((_, position)) = written {
                self.problems.add(position.problem("is the default identity, being first, so it cannot be a wildcard"));
            }
        }
    }

    fn profiles(&mut self, fields: &Fields) {
        let Some(field) = fields.get("profiles") else { return };
        self.spec.profiles = profile::read(field, self.problems);
        // Which profiles a row's identities have is known only once its subscriber is found.
        if self.spec.row.is_none() && !self.spec.private_identities.is_empty() {
            for problem in self.spec.profile_problems(&self.spec.implicit_sets) {
                self.problems.add(problem);
            }
        }
    }

    /// From where, and at which S-CSCFs, the subscriber may register.
    fn routing(&mut self, fields: &Fields) {
        self.spec.visited_networks = fields.parse_each("visited_networks", value::name, self.problems);
        let capabilities = fields
            .get("capabilities")
            .and_then(|field| Fields::read(field.node, "capabilities", &["mandatory", "optional"], self.problems));
        self.spec.capabilities = capabilities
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
