//! Subscriber files: reading them into drafts, and writing subscribers out again.
//!
//! Bytes become text in [`text`]. The rows that [`csv`], [`batch`] or [`xlsx`] find become nodes in [`table`], and
//! [`yaml`] and [`open5gs`] make nodes themselves. A node becomes a draft in [`subscriber`], which the admin API's JSON
//! goes through too.

mod batch;
mod column;
mod csv;
mod duplicates;
pub mod export;
mod ha1;
mod identities;
mod open5gs;
mod open5gs_criteria;
mod profile;
mod subscriber;
mod table;
mod text;
mod tree;
mod value;
mod warnings;
mod xlsx;
mod yaml;

use encoding_rs::Encoding;
use ims_auth::Op;
use ims_identity::Domain;
use ims_identity::numbering::NumberingPlan;

pub use self::duplicates::Duplicates;
use self::export::Backup;
use self::tree::{Fields, Node, Position};
pub use self::tree::{MAX_ITEMS, MAX_PROBLEMS, Place, Problems};
pub use self::value::hex;
pub use self::warnings::{Warning, Warnings};
use crate::draft::Draft;
use crate::wire::MAX_FILE_SIZE;

/// What a file cannot say about itself.
#[derive(Default)]
pub struct Options {
    /// For the subscribers that have K, and neither OP nor OPc.
    pub op: Option<Op>,
    /// The code page of text that is not Unicode.
    pub encoding: Option<&'static Encoding>,
    /// Each subscriber replaces the stored one, as those of a backup do.
    pub replace: bool,
}

/// The network that subscribers are read for.
#[derive(Clone, Copy)]
pub struct Home<'a> {
    pub domain: &'a Domain,
    pub numbering: &'a NumberingPlan,
}

/// Hands over the subscribers of a file one by one, as far as they can be read. They are fit to store only if no
/// problem was added, here or by [`Duplicates`].
pub fn read(
    bytes: &[u8],
    home: Home,
    options: &Options,
    problems: &mut Problems,
    mut each: impl FnMut(Draft, &mut Problems),
) {
    let mut subscriber = |node: &Node, backup: Option<Backup>, problems: &mut Problems| {
        if let Some(draft) = subscriber::read(node, home, options.op.as_ref(), problems) {
            // A YAML backup has no short rows, so somebody has added this one.
            let is_restored = backup.is_some_and(|backup| backup == Backup::Csv || draft.row.is_none());
            each(Draft { replaces: options.replace || is_restored, ..draft }, problems);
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
        } else if let Some(text) = problems.note(text.sure_but_for_comments()) {
            yaml::read(text, problems, subscriber);
        }
    }
}

/// One subscriber, with the keys that it would have in YAML.
pub fn read_json(json: &serde_json::Value, home: Home, problems: &mut Problems) -> Option<Draft> {
    let draft = subscriber::read(&Node::from_json(Position::default(), json), home, None, problems)?;
    Duplicates::default().refuse(&draft, problems);
    Some(draft)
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
