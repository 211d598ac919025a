//! The JSON of the admin API, shared by the server, its OpenAPI document and the `ims` command.
//!
//! No type that the API answers with has a field for K, OPc or H(A1), and those that carry a secret to it have no
//! `Debug`.

use std::collections::BTreeMap;
use std::fmt;

use ims_ifc::Written;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

/// The largest subscriber file that can be imported, in bytes.
pub const MAX_FILE_SIZE: usize = 256 << 20;
/// The header of an import that gives OP, which a URL would carry into logs.
pub const OP_HEADER: &str = "ims-op";
/// The largest `limit` of a listing.
pub const MAX_PAGE_SIZE: usize = 1000;

/// A subscriber with one private identity and one implicit set: the columns of a CSV row.
#[derive(Clone, Default, Serialize, ToSchema, clap::Args)]
pub struct NewSubscriber {
    /// The IMSI; gives the private identity IMSI@domain
    #[arg(long)]
    pub imsi: Option<String>,
    /// The telephone number, global or by the core's numbering plan; gives a SIP and a tel public identity
    #[arg(long)]
    pub msisdn: Option<String>,
    /// The private identity, with or without @domain
    #[arg(long)]
    pub impi: Option<String>,
    /// Public identities, as SIP or tel URIs; the first is the default
    #[arg(long)]
    #[schema(required = false)]
    pub impu: Vec<String>,
    /// AKA: the subscriber key, 32 hex digits
    #[arg(long)]
    pub k: Option<String>,
    /// AKA: OPc, 32 hex digits
    #[arg(long)]
    pub opc: Option<String>,
    /// AKA: OP, 32 hex digits, in place of OPc
    #[arg(long)]
    pub op: Option<String>,
    /// AKA: the AMF, 4 hex digits; 8000 if left out
    #[arg(long)]
    pub amf: Option<String>,
    /// AKA: the last sequence number used, in hex; 0 if left out
    #[arg(long)]
    pub sqn: Option<String>,
    /// SIP Digest: the password
    #[arg(long, allow_hyphen_values = true)]
    pub password: Option<String>,
    /// SIP Digest: offer only this algorithm, sha-256 or md5
    #[arg(long)]
    pub digest: Option<String>,
    /// GIBA: the phone's IP address or IPv6 prefix, or `dynamic` if the packet core sets it
    #[arg(long)]
    pub ip: Option<String>,
    /// NASS-IMS bundled: the identifiers of the lines that the user may register from
    #[arg(long)]
    #[schema(required = false)]
    pub line_id: Vec<String>,
    /// The user's name, for operators to see and search for
    #[arg(long)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// A short number that rings the user
    #[arg(long)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub extension: Option<String>,
}

/// A new subscriber, and what is doubtful about it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Added {
    #[serde(flatten)]
    pub subscriber: Subscriber,
    /// Those that an import would give.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<Problem>,
}

/// Which subscribers to list.
#[derive(Debug, Clone, Default, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct SubscriberQuery {
    /// The `next` of the page before.
    pub cursor: Option<String>,
    /// The most subscribers that a page covers: 1 to 1000, and 100 if left out.
    pub limit: Option<usize>,
    /// List only those with this in their name or an identity. A number is read by the core's numbering plan.
    pub search: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct SubscriberPage {
    #[serde(flatten)]
    pub page: Page<Subscriber>,
    /// With `search`, how many subscribers the page covers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub searched: Option<usize>,
}

/// A new SIP Digest password.
#[derive(Serialize, ToSchema)]
pub struct NewPassword {
    pub password: String,
}

/// The address of a phone's bearer, for GIBA.
#[derive(Debug, Serialize, ToSchema)]
pub struct NewAddress {
    /// An IP address or an IPv6 prefix.
    pub address: String,
}

#[derive(Debug, Clone, Serialize, Deserialize, IntoParams, clap::Args)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct DeregisterQuery {
    /// Tell the phone to register again, perhaps at another S-CSCF
    #[arg(long = "return")]
    #[serde(default, rename = "return")]
    pub come_back: bool,
}

/// A subscription, without its secrets.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Subscriber {
    /// The user's name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// A short number. `sip:EXTENSION@DOMAIN` is among the public identities.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub extension: Option<String>,
    /// The first one names the subscriber.
    pub private_identities: Vec<PrivateIdentity>,
    pub implicit_sets: Vec<ImplicitSet>,
    /// What an S-CSCF needs to serve the subscriber. Absent if any will do.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub capabilities: Option<Capabilities>,
    /// Where the subscriber may register, besides the home network. Absent if anywhere.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub visited_networks: Vec<String>,
    /// The service profiles by name.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub profiles: BTreeMap<String, Profile>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Profile {
    /// The initial filter criteria in order of priority, with the keys that they have in a YAML file.
    #[schema(value_type = Vec<Object>)]
    pub criteria: Vec<Written>,
}

/// A private identity and how it authenticates.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct PrivateIdentity {
    pub impi: String,
    /// The schemes that it has credentials for, the strongest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub schemes: Vec<Scheme>,
    /// AKA: the AMF in hex.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub amf: Option<String>,
    /// AKA: the last sequence number issued, in hex.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sqn: Option<String>,
    /// SIP Digest: `sha-256` or `md5`, if only one is offered.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub digest: Option<String>,
    /// GIBA: the address or prefix.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ip: Option<String>,
    /// GIBA: the packet core sets and clears the address.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub ip_dynamic: bool,
    /// NASS-IMS bundled: the line identifiers.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub line_id: Vec<String>,
}

/// Public identities that register and deregister together.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct ImplicitSet {
    /// The first is the default public identity.
    pub public_identities: Vec<PublicIdentity>,
    /// The private identities that may register the set. Absent if all may.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub private_identities: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct PublicIdentity {
    /// A URI, or a wildcard with a regular expression between two `!`.
    pub impu: String,
    /// The identity may be used to register and for nothing else.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub barred: bool,
    /// The name of its service profile. Absent for the one named `default`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub profile: Option<String>,
}

/// S-CSCF capabilities. The operator gives the numbers their meaning.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Capabilities {
    pub mandatory: Vec<u32>,
    pub optional: Vec<u32>,
}

/// An authentication scheme.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Scheme {
    Aka,
    Digest,
    Nass,
    Giba,
}

/// The registration states of TS 29.228. `unregistered` means that an S-CSCF keeps the profile of a user who is not
/// registered.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum RegistrationState {
    Registered,
    Unregistered,
    NotRegistered,
}

/// How one private identity stands with one implicit set.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Registration {
    pub impi: String,
    /// The public identities of the set, the default first.
    pub impus: Vec<String>,
    pub state: RegistrationState,
    /// The name of the S-CSCF assigned to the subscriber.
    pub scscf: Option<String>,
    /// A challenge has been issued and not answered.
    pub authentication_pending: bool,
    /// How the user authenticated.
    pub scheme: Option<Scheme>,
    /// The bindings, as the S-CSCF last reported them.
    pub contacts: Vec<Contact>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Contact {
    /// The Contact header's value, without `expires`.
    pub contact: String,
    pub path: Vec<String>,
    /// When the binding ends, in RFC 3339 form.
    pub expires_at: String,
    /// The seconds until then.
    pub expires_in: u64,
}

/// The header of a listing or an export that has left records out. Its value is an [`Unreadable`] as JSON.
pub const UNREADABLE_HEADER: &str = "ims-unreadable";
/// The header with which a caller says that it will look for [`UNREADABLE_HEADER`] in an export.
pub const SKIP_UNREADABLE_HEADER: &str = "ims-skip-unreadable";

/// The stored records that were left out because they cannot be read.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Unreadable {
    pub count: u64,
    /// For each of the first ten, a sentence with its id, its fault and the remedy. The HSS logs them all.
    pub causes: Vec<String>,
}

impl Unreadable {
    const MAX_CAUSES: usize = 10;

    pub fn add(&mut self, more: Self) {
        self.count = self.count.saturating_add(more.count);
        self.causes.extend(more.causes);
        self.causes.truncate(Self::MAX_CAUSES);
    }
}

/// Which part of a listing to answer with.
#[derive(Debug, Clone, Default, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct PageQuery {
    /// The `next` of the page before.
    pub cursor: Option<String>,
    /// The most subscribers that a page covers: 1 to 1000, and 100 if left out.
    pub limit: Option<usize>,
}

/// Part of a listing, in no particular order. A page may be empty without being the last.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Page<T> {
    pub items: Vec<T>,
    /// The `cursor` of the next page, or null after the last.
    pub next: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct ImportQuery {
    /// What error messages call the file.
    #[serde(alias = "name")]
    pub file: Option<String>,
    /// Check the file and count what it would change, and write nothing.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub dry_run: bool,
    /// Replace each subscriber as a whole, so that what the file has no column for is removed. A backup always does.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub replace: bool,
    /// The code page of a file that is not Unicode, such as `windows-1252`.
    pub encoding: Option<String>,
    /// Answer 200 at once, with a line of JSON for each event: `progress` several times, then `done` or `failed`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub progress: bool,
}

/// A line of the answer to an import with `progress`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ImportEvent {
    Progress(ImportProgress),
    Done(ImportReport),
    Failed(String),
}

/// Counts of subscribers. Writing begins when all are checked.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ImportProgress {
    pub checked: u64,
    pub written: u64,
}

/// What an import did, or for a dry run, what it would do.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct ImportReport {
    #[serde(flatten)]
    pub imported: Imported,
    /// What is allowed but probably not meant: the first of each kind, whose message counts the others.
    #[serde(default)]
    pub warnings: Vec<Problem>,
    /// What subscribers lose, by kind.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub removed: Vec<Removal>,
}

/// One kind of thing that an import takes away, and from whom.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Removal {
    pub what: RemovalKind,
    /// How many subscribers lose something of this kind.
    pub subscribers: u64,
    /// The first 100 of them.
    pub from: Vec<RemovedFrom>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct RemovedFrom {
    /// The first private identity.
    pub subscriber: String,
    /// The subscriber's line in the file.
    pub line: u32,
    /// At most eight. For keys and passwords, the private identities that had them.
    pub values: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum RemovalKind {
    Barring,
    PublicIdentities,
    PrivateIdentities,
    Criteria,
    Keys,
    Password,
    Address,
    Lines,
    Amf,
    /// The limit to one Digest algorithm.
    Digest,
    VisitedNetworks,
    Capabilities,
    Name,
}

/// How many subscribers an import created, changed and found as the file has them.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Imported {
    pub created: u64,
    pub updated: u64,
    pub unchanged: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct DiscardQuery {
    /// Count the records, and delete nothing
    #[serde(default)]
    pub dry_run: bool,
}

/// What deleting the unreadable records did, or in a dry run would do.
#[derive(Debug, Clone, Copy, Serialize, Deserialize, ToSchema)]
pub struct Discarded {
    /// A subscriber has one for each of its identities.
    pub records: u64,
    /// Those that can be read, and stay.
    pub subscribers_left: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize, IntoParams, clap::Args)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct ExportQuery {
    /// The kind of file; only YAML can hold every subscription
    #[arg(long, value_enum, default_value_t)]
    #[serde(default)]
    #[param(inline)]
    pub format: Format,
    /// Include K, OPc and the password hashes, as a backup needs; keep the file as safe as the keys
    #[arg(long)]
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub with_secrets: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    #[default]
    Csv,
    Yaml,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Status {
    pub subscribers: u64,
    /// Subscribers with at least one implicit set registered.
    pub registered: u64,
}

/// The body of every answer that is not a success.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct ErrorBody {
    /// The cause. For a refused file it has a further line for each problem.
    pub error: String,
    /// The problems of a refused file or subscriber.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub problems: Vec<Problem>,
}

/// One fault in a subscriber file. It never repeats a key or a password.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
pub struct Problem {
    /// Counted from 1; 0 if the subscriber did not come from a file.
    pub line: u32,
    /// Counted from 1: the cell in a table, the character in YAML or JSON.
    pub column: u32,
    /// The CSV column or YAML key, if the fault is in a value.
    pub field: Option<String>,
    pub message: String,
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.line, &self.field) {
            (0, None) => {}
            (0, Some(field)) => write!(f, "{field}: ")?,
            (line, None) => write!(f, "line {line}, column {}: ", self.column)?,
            (line, Some(field)) => write!(f, "line {line}, column {} ({field}): ", self.column)?,
        }
        f.write_str(&self.message)
    }
}

impl fmt::Display for Imported {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { created, updated, unchanged } = self;
        let total = created + updated + unchanged;
        let plural = if total == 1 { "" } else { "s" };
        write!(f, "{total} subscriber{plural}: {created} created, {updated} updated, {unchanged} unchanged")
    }
}

impl fmt::Display for RemovalKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Barring => "barring",
            Self::PublicIdentities => "public identities",
            Self::PrivateIdentities => "private identities",
            Self::Criteria => "criteria",
            Self::Keys => "K and OPc",
            Self::Password => "the password",
            Self::Address => "the GIBA address",
            Self::Lines => "lines",
            Self::Amf => "the AMF",
            Self::Digest => "the limit to one Digest algorithm",
            Self::VisitedNetworks => "visited networks",
            Self::Capabilities => "capabilities",
            Self::Name => "the name",
        })
    }
}

/// A heading, and a line for each subscriber that is named.
impl fmt::Display for Removal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { what, subscribers, from } = self;
        write!(f, "{what} from {subscribers} subscriber{}:", if *subscribers == 1 { "" } else { "s" })?;
        for RemovedFrom { subscriber, line, values } in from {
            write!(f, "\n  {subscriber} (line {line}): {}", values.join(", "))?;
        }
        match subscribers.saturating_sub(from.len() as u64) {
            0 => Ok(()),
            rest => write!(f, "\n  and {rest} more"),
        }
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Aka => "AKA",
            Self::Digest => "Digest",
            Self::Nass => "NASS",
            Self::Giba => "GIBA",
        })
    }
}

impl fmt::Display for RegistrationState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Registered => "registered",
            Self::Unregistered => "unregistered",
            Self::NotRegistered => "not registered",
        })
    }
}

/// An order to move one page of the subscribers away from an S-CSCF pool.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Move {
    /// The name of the pool.
    pub from: String,
    /// The pools to choose among. With none, the users are only counted.
    pub to: Vec<Destination>,
    /// The `next` of the last answer.
    pub cursor: Option<String>,
    /// How many subscribers to look at, from 1 to 1,000.
    pub limit: Option<usize>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Destination {
    pub name: String,
    #[serde(default)]
    pub capabilities: Vec<u32>,
    pub weight: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Moved {
    pub moved: u64,
    /// Users who stay, because no pool has their mandatory capabilities.
    pub unfit: u64,
    /// The cursor of the next page, unless this was the last.
    pub next: Option<String>,
}
