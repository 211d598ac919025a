//! Subscriber files: reading them into drafts, and writing subscribers out again.
//!
//! Bytes become text in [`text`]. The rows that [`csv`], [`batch`] or [`xlsx`] find become nodes in [`table`], and
//! [`yaml`] and [`open5gs`] make nodes themselves. A node becomes a draft in [`subscriber`], which the admin API's JSON
//! goes through too.

mod batch;
mod column;
mod csv;
pub mod export;
mod ha1;
mod open5gs;
mod profile;
mod subscriber;
mod table;
mod text;
mod tree;
mod value;
mod xlsx;
mod yaml;

use std::collections::hash_map::{Entry, HashMap};

use encoding_rs::Encoding;
use ims_auth::Op;
use ims_identity::Domain;

use self::tree::{Fields, Node, Position};
pub use self::tree::{MAX_PROBLEMS, Place, Problems};
pub use self::value::hex;
use crate::draft::Draft;
use crate::wire::MAX_FILE_SIZE;

/// What a file cannot say about itself.
#[derive(Default)]
pub struct Options {
    /// For the subscribers that have K, and neither OP nor OPc.
    pub op: Option<Op>,
    /// The code page of text that is not Unicode.
    pub encoding: Option<&'static Encoding>,
}

/// The subscribers of a file, as far as they can be read. They are fit to store only if no problem was added.
pub fn read(bytes: &[u8], domain: &Domain, options: &Options, problems: &mut Problems) -> Vec<Draft> {
    let mut drafts = Vec::new();
    let subscriber = |node: &Node, problems: &mut Problems| {
        drafts.extend(subscriber::read(node, domain, options.op.as_ref(), problems));
    };
    if bytes.len() > MAX_FILE_SIZE {
        problems.add(Position::START.problem(format!("the file is over {} MiB; split it", MAX_FILE_SIZE >> 20)));
    } else if xlsx::recognises(bytes) {
        xlsx::read(bytes, options, problems, subscriber);
    } else if let Some(text) = problems.note(text::decode(bytes, options.encoding)) {
        if batch::recognises(&text.text) {
            batch::read(&text, options, problems, subscriber);
        } else if open5gs::recognises(&text.text) {
            open5gs::read(&text.text, domain, problems, subscriber);
        } else if !yaml::recognises(&text.text) || csv::recognises(&text.text) {
            csv::read(&text, options, problems, subscriber);
        } else if let Some(text) = problems.note(text.sure_but_for_comments()) {
            yaml::read(text, problems, subscriber);
        }
    }
    refuse_duplicates(&drafts, problems);
    drafts
}

/// One subscriber, with the keys that it would have in YAML.
pub fn read_json(json: &serde_json::Value, domain: &Domain, problems: &mut Problems) -> Option<Draft> {
    let draft = subscriber::read(&Node::from_json(json), domain, None, problems);
    refuse_duplicates(draft.as_slice(), problems);
    draft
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
    let (node, mut problems) = (Node::from_json(json), Problems::default());
    let value = Fields::read(&node, what, &[key], &mut problems).and_then(|fields| {
        let field = fields.get(key).ok_or_else(|| fields.at.problem(format!("the {key} is empty")));
        problems.note(field.and_then(|field| field.parse(parse)))
    });
    value.filter(|_| problems.count() == 0).ok_or(problems)
}

fn refuse_duplicates(drafts: &[Draft], problems: &mut Problems) {
    let mut first_lines = HashMap::new();
    for draft in drafts {
        for (identity, place) in draft.identities() {
            match first_lines.entry(identity) {
                Entry::Vacant(entry) => {
                    entry.insert(place.at.line);
                }
                Entry::Occupied(entry) => problems.add(place.problem(match entry.get() {
                    0 => format!("{identity} is given twice"),
                    line => format!("{identity} is a duplicate: it is also on line {line}"),
                })),
            }
        }
    }
}
