//! What the name of a column means: one of our fields, another program's name for one, or a column that is not needed.

/// The columns of a row, then the keys that only YAML has.
#[rustfmt::skip]
pub const SUBSCRIBER_KEYS: &[&str] = &[
    "imsi", "msisdn", "impi", "impu", "k", "opc", "op", "amf", "sqn", "password", "digest", "ip", "line_id", "ha1",
    "name", "extension", "private_identities", "implicit_sets", "capabilities", "visited_networks", "profiles",
];
pub const COLUMNS: &[&str] = SUBSCRIBER_KEYS.split_at(16).0;
/// Those of a CSV export, besides its secrets.
pub const EXPORT_COLUMNS: [&str; 9] = ["imsi", "msisdn", "impi", "impu", "amf", "sqn", "digest", "ip", "line_id"];
/// How far to the right a header is looked for, and a sheet is read.
pub const MAX_COLUMNS: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Column {
    /// One of [`COLUMNS`].
    Field(&'static str),
    /// OP or OPc, as [`Self::OpType`] says.
    OpOrOpc,
    OpType,
    /// The card's authentication algorithm.
    Algorithm,
    /// Whether the subscriber was in service where the file comes from.
    Status,
    /// The row id in a table of PyHSS, by which its files are recognised.
    PyHssId,
    /// Never read. PINs, PUKs, and administrative and OTA keys are among these.
    Ignored,
    /// Spreadsheets leave these behind.
    Nameless,
}

/// In the form that [`normalised`] gives.
#[rustfmt::skip]
const ALIASES: &[(Column, &[&str])] = &[
    (Column::Field("imsi"), &["supi", "ueid", "simimsi", "subscriberimsi", "imsinumber"]),
    (Column::Field("msisdn"), &[
        "phone", "phoneno", "phonenumber", "mobile", "mobilenumber", "tel", "telephone", "telephonenumber", "mdn", "e164",
        "phone#", "workphone", "officephone", "businessphone", "mobilephone", "did", "ddi", "directdial",
    ]),
    (Column::Field("impi"), &["privateidentity", "privateuseridentity", "privateid", "username"]),
    (Column::Field("impi"), &["user", "login", "sipuser", "sipusername"]),
    (Column::Field("impu"), &["publicidentity", "publicuseridentity", "publicid", "sipuri"]),
    (Column::Field("k"), &[
        "ki", "key", "kkey", "kikey", "authkey", "authenticationkey", "subscriberkey", "secretkey", "permanentkey",
    ]),
    (Column::Field("opc"), &["authopc", "opckey", "opcvalue"]),
    (Column::Field("op"), &["authop", "opkey", "opvalue", "operatorkey"]),
    (Column::Field("amf"), &["authenticationmanagementfield"]),
    (Column::Field("sqn"), &["sequencenumber"]),
    (Column::Field("password"), &["passwd", "pwd", "sippassword"]),
    (Column::Field("name"), &["fullname", "displayname"]),
    (Column::Field("extension"), &["ext", "extn", "extno", "extensionno", "extensionnumber"]),
    (Column::PyHssId, &["aucid"]),
    (Column::OpOrOpc, &["opopc", "opcop", "oporopc"]),
    (Column::OpType, &["optype", "opctype", "operatorcodetype", "usimtype"]),
    (Column::Algorithm, &["auth", "algo", "algorithm", "authalgo", "authalgorithm"]),
    (Column::Status, &["service", "status", "state", "enabled", "active"]),
];

/// Each may be followed by a number, as `PIN2` is.
#[rustfmt::skip]
const IGNORED: &[&str] = &[
    "comment", "comments", "description", "note", "notes", "remark", "remarks", "name", "label", "id", "no", "#",
    "iccid", "acc", "pin", "puk", "adm", "kic", "kid", "kik", "mcc", "mnc", "smsp", "spn", "imei", "eid", "serial",
    "qci", "ipalloc", "apn", "apns", "activeapns", "dataplan", "forbiddennetworktypes",
    "batchname", "simvendor", "esim", "lpa", "psk", "des", "misc", "lastmodified",
];

impl Column {
    pub fn named(cell: &str) -> Option<Self> {
        let name = normalised(cell)?;
        let own = COLUMNS.iter().find(|known| known.bytes().filter(|byte| *byte != b'_').eq(name.bytes()));
        let alias = || ALIASES.iter().find(|(_, names)| names.contains(&name.as_str())).map(|(column, _)| *column);
        let ignored =
            || IGNORED.contains(&name.trim_end_matches(|c: char| c.is_ascii_digit())).then_some(Self::Ignored);
        own.map(|name| Self::Field(name)).or_else(alias).or_else(ignored)
    }

    /// Whether this column marks its row as the header. `name` does not, since a title can have that word too.
    fn marks_a_header(self) -> bool {
        matches!(self, Self::Field(name) if name != "name")
    }

    /// What a problem calls it, if it is read.
    pub fn name(self) -> Option<&'static str> {
        match self {
            Self::Field(name) => Some(name),
            Self::OpOrOpc => Some("op/opc"),
            Self::OpType => Some("op_type"),
            Self::Algorithm => Some("algorithm"),
            Self::Status | Self::PyHssId | Self::Ignored | Self::Nameless => None,
        }
    }
}

/// Whether `cell` is probably a misspelling of a column that `columns` lack.
pub fn is_misspelt(cell: &str, columns: &[Option<Column>]) -> bool {
    let is_lacking = |column: Column| column.marks_a_header() && !columns.contains(&Some(column));
    let mut lacking = COLUMNS.iter().filter(|known| known.len() > 2 && is_lacking(Column::Field(known)));
    normalised(cell).is_some_and(|name| lacking.any(|known| strsim::damerau_levenshtein(&name, known) <= 1))
}

/// The name in lower case, without punctuation and harmless remarks such as `(hex)`. `Ki (encrypted)` and `SQN
/// (decimal)` keep theirs, which change the meaning.
fn normalised(cell: &str) -> Option<String> {
    let name = (cell.len() <= 64).then(|| cell.to_lowercase())?;
    let name = name.replace(|c: char| c.is_whitespace() || "\"_-./*".contains(c), "");
    let remarks = ["(hex)", "(optional)", "(e164)", "(international)"];
    Some(remarks.into_iter().fold(name.as_str(), str::trim_end_matches).to_owned())
}

/// Whether a row names so many columns that it can only be a header.
pub fn is_header<'a>(cells: impl IntoIterator<Item = &'a str>) -> bool {
    let columns: Vec<Column> = cells.into_iter().take(MAX_COLUMNS).filter_map(Column::named).collect();
    columns.len() > 1 && columns.iter().any(|column| column.marks_a_header())
}

pub fn names_a_field<'a>(cells: impl IntoIterator<Item = &'a str>) -> bool {
    cells.into_iter().any(|cell| Column::named(cell).is_some_and(Column::marks_a_header))
}
