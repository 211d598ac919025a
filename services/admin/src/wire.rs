//! The JSON of the admin API, shared by the server, its OpenAPI document and the `ims` command.
//!
//! No type that the API answers with has a field for K, OPc or H(A1), and those that carry a secret to it have no
//! `Debug`.

pub use ims_provisioning::file::MAX_FILE_SIZE;
pub use ims_provisioning::file::export::Format;
pub use ims_provisioning::hss::{Discarded, Page, Status, Unreadable};
pub use ims_provisioning::import::{ImportProgress, ImportReport, Imported};
pub use ims_provisioning::subscription::RegistrationState;
pub use ims_provisioning::view::{
    Capabilities, ImplicitSet, PrivateIdentity, Profile, PublicIdentity, Scheme, Subscriber,
};
pub use ims_provisioning::{Problem, Removal, RemovalKind, RemovedFrom};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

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

#[derive(Debug, Clone, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct DiscardQuery {
    /// Count the records, and delete nothing
    #[serde(default)]
    pub dry_run: bool,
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

/// The body of every answer that is not a success.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct ErrorBody {
    /// The cause. For a refused file it has a further line for each problem.
    pub error: String,
    /// The problems of a refused file or subscriber.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub problems: Vec<Problem>,
}

/// A request to move one page of the subscribers away from an S-CSCF pool.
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
