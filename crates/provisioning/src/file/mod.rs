//! Subscriber files: reading them into [`SubscriberSpec`]s, and exporting subscribers again.
//!
//! `text` decodes the bytes. `table` (CSV, xlsx and card vendors' batches), `yaml` and `open5gs` each turn their format
//! into a `tree` for every subscriber. `subscriber` reads that tree, and also the JSON of the admin API.

mod duplicates;
pub mod export;
mod ha1;
mod identities;
mod open5gs;
mod options;
mod profile;
mod subscriber;
mod table;
mod text;
mod tree;
mod value;
mod yaml;

pub(crate) use self::duplicates::Duplicates;
use self::export::Backup;
pub use self::options::{HomeNetwork, Options};
use self::table::{batch, csv, xlsx};
use self::tree::{Fields, Node};
pub use self::value::hex as parse_hex;
use crate::problem::{Position, Problems};
use crate::spec::SubscriberSpec;

/// The largest subscriber file that can be imported, in bytes.
pub const MAX_FILE_SIZE: usize = 256 << 20;

/// Hands over the subscribers of a file one by one, as far as they can be read. They are fit to store only if no
/// problem was added, here or by the check for duplicates.
pub fn read(
    bytes: &[u8],
    home: &HomeNetwork,
    options: &Options,
    problems: &mut Problems,
    mut each: impl FnMut(SubscriberSpec, &mut Problems),
) {
    let mut subscriber = |node: &Node, backup: Option<Backup>, problems: &mut Problems| {
        if let Some(spec) = subscriber::read(node, home, options.op.as_ref(), problems) {
            // A YAML backup has only the long form, so a subscriber in the short form was added by hand and does not
            // replace.
            let is_restored = backup.is_some_and(|backup| backup == Backup::Csv || spec.row.is_none());
            each(SubscriberSpec { replaces: options.replace || is_restored, ..spec }, problems);
        }
    };
    if bytes.len() > MAX_FILE_SIZE {
        problems.add(Position::START.problem(format!("the file is over {} MiB; split it", MAX_FILE_SIZE >> 20)));
    } else if xlsx::recognises(bytes) {
        xlsx::read(bytes, options, problems, |node, problems| subscriber(node, None, problems));
    } else if let Some(text) = problems.note(text::decode(bytes, options.encoding)) {
        let backup = export::backup_in(&text.text);
        let subscriber = |node: &Node, problems: &mut Problems| subscriber(node, backup, problems);
        if batch::recognises(&text.text) {
            batch::read(&text, options, problems, subscriber);
        } else if open5gs::recognises(&text.text) {
            open5gs::read(&text.text, problems, subscriber);
        } else if !yaml::recognises(&text.text) || csv::recognises(&text.text) {
            csv::read(&text, options, problems, subscriber);
        } else if let Some(text) = problems.note(text.check_outside_comments()) {
            yaml::read(text, problems, subscriber);
        }
    }
}

/// One subscriber, with the keys that it would have in YAML.
pub fn read_json(json: &serde_json::Value, home: &HomeNetwork, problems: &mut Problems) -> Option<SubscriberSpec> {
    let spec = subscriber::read(&Node::from_json(Position::default(), json), home, None, problems)?;
    Duplicates::default().refuse(&spec, problems);
    Some(spec)
}

/// The password in `{"password": …}`, held to the rules of one in a file.
pub fn read_password(json: &serde_json::Value) -> Result<String, Problems> {
    read_one(json, "a password", "password", |password| Ok(password.to_owned()))
}

/// The same for the GIBA address in `{"address": …}`.
pub fn read_address(json: &serde_json::Value) -> Result<String, Problems> {
    read_one(json, "an address", "address", value::ip)
}

fn read_one(
    json: &serde_json::Value,
    what: &str,
    key: &'static str,
    parse: fn(&str) -> Result<String, String>,
) -> Result<String, Problems> {
    let (node, mut problems) = (Node::from_json(Position::default(), json), Problems::default());
    let value = Fields::read(&node, what, &[key], &mut problems).and_then(|fields| {
        let field = fields.get(key).ok_or_else(|| fields.at.problem(format!("the {key} is empty")));
        problems.note(field.and_then(|field| field.parse(parse)))
    });
    value.filter(|_| problems.count() == 0).ok_or(problems)
}
