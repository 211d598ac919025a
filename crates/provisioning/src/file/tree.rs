//! The tree that tables, YAML and JSON are all read into.
//!
//! Every scalar stays text, so that an IMSI keeps its leading zeros, and knows its position. A value may be a key or a
//! password that slipped into the wrong column, so nothing here has `Debug` and no message repeats one.

use std::fmt::Display;
use std::rc::Rc;

use crate::problem::{Columns, FieldPosition, Position, Problem, Problems};
use crate::subscription::MAX_ITEMS;

/// The longest value, in bytes.
const MAX_TEXT: usize = 255;

#[derive(Clone)]
pub struct Node {
    pub at: Position,
    pub value: Value,
}

/// Shared, so that a YAML alias costs nothing however much it stands for.
#[derive(Clone)]
pub enum Value {
    Absent,
    Text(Rc<str>),
    List(Rc<[Node]>),
    /// Keys and their values.
    Map(Rc<[(Node, Node)]>),
}

impl Node {
    /// Empty text is an absent value, as an empty cell is.
    pub fn text(at: Position, text: &str) -> Self {
        Self { at, value: if text.is_empty() { Value::Absent } else { Value::Text(text.into()) } }
    }

    /// All of it is taken to be written at `at`.
    pub fn from_json(at: Position, json: &serde_json::Value) -> Self {
        use serde_json::Value as Json;
        let value = match json {
            Json::Null => Value::Absent,
            Json::String(text) => return Self::text(at, text),
            Json::Bool(_) | Json::Number(_) => return Self::text(at, &json.to_string()),
            Json::Array(items) => Value::List(items.iter().map(|item| Self::from_json(at, item)).collect()),
            Json::Object(map) => {
                Value::Map(map.iter().map(|(key, value)| (Self::text(at, key), Self::from_json(at, value))).collect())
            }
        };
        Self { at, value }
    }

    fn is_absent(&self) -> bool {
        match &self.value {
            Value::Absent => true,
            Value::List(items) => items.is_empty(),
            Value::Text(_) | Value::Map(_) => false,
        }
    }
}

/// A value and the key that it was found under.
#[derive(Clone, Copy)]
pub struct Field<'a> {
    pub name: &'static str,
    pub node: &'a Node,
}

impl<'a> Field<'a> {
    pub fn position(self) -> FieldPosition {
        FieldPosition { at: self.node.at, field: self.name }
    }

    pub fn problem(self, message: impl Display) -> Problem {
        self.position().problem(message)
    }

    /// Reads a single value. The error of `parse` must not repeat it.
    pub fn parse<T>(self, parse: impl FnOnce(&'a str) -> Result<T, String>) -> Result<T, Problem> {
        match &self.node.value {
            Value::Text(text) if text.len() > MAX_TEXT => Err(format!("is longer than {MAX_TEXT} bytes")),
            Value::Text(text) if text.contains(char::is_control) => {
                Err("holds a line break or another control character".to_owned())
            }
            Value::Text(text) => parse(text),
            Value::Absent => Err("is empty".to_owned()),
            Value::List(_) | Value::Map(_) => Err("must be a single value; put it in quotes if it is one".to_owned()),
        }
        .map_err(|message| self.problem(message))
    }

    /// The parts of a value that spaces separate.
    pub fn words(self) -> Result<Vec<&'a str>, Problem> {
        match &self.node.value {
            Value::Text(text) => Ok(text.split_whitespace().take(MAX_ITEMS + 1).collect()),
            _ => self.parse(|word| Ok(vec![word])),
        }
    }

    /// The items of a list. Anything else is a list of one.
    pub fn items(self, problems: &mut Problems) -> impl Iterator<Item = Self> + use<'a> {
        let nodes = match &self.node.value {
            Value::List(items) => items,
            _ => std::slice::from_ref(self.node),
        };
        if nodes.len() > MAX_ITEMS {
            problems.add(self.problem(format!("has more than {MAX_ITEMS} items")));
        }
        nodes.iter().take(MAX_ITEMS).map(move |node| Self { node, ..self })
    }
}

/// The values of a map by their keys, all of them known.
pub struct Fields<'a> {
    pub at: Position,
    fields: Vec<Field<'a>>,
}

impl<'a> Fields<'a> {
    /// `what` is what the map stands for, with its article.
    pub fn read(node: &'a Node, what: &str, known: &[&'static str], problems: &mut Problems) -> Option<Self> {
        let Value::Map(entries) = &node.value else {
            problems.add(node.at.problem(format!("expected {what}, written as keys and values")));
            return None;
        };
        let mut fields: Vec<Field> = Vec::with_capacity(known.len());
        for (key, node) in entries.iter() {
            let written = if let Value::Text(text) = &key.value { text } else { "" };
            match known.iter().find(|name| name.eq_ignore_ascii_case(written)) {
                Some(name) if fields.iter().any(|field| field.name == *name) => {
                    problems.add(key.at.problem(format!("the key `{name}` is given twice")));
                }
                Some(name) => fields.push(Field { name, node }),
                // In braces, the part of an unquoted password that follows a comma reads as a key with no value.
                None if node.is_absent() => problems.add(key.at.problem("an unknown key with no value")),
                None => problems.add(key.at.problem(unknown("key", written, known))),
            }
            if problems.is_full() {
                return None;
            }
        }
        Some(Self { at: node.at, fields })
    }

    /// The value under `name`, unless it is empty.
    pub fn get(&self, name: &str) -> Option<Field<'a>> {
        self.fields.iter().find(|field| field.name == name && !field.node.is_absent()).copied()
    }

    /// Whether the key is there, with a value or without.
    pub fn has_column(&self, name: &str) -> bool {
        self.fields.iter().any(|field| field.name == name)
    }

    pub fn columns(&self) -> Columns {
        Columns(self.fields.iter().map(|field| field.position()).collect())
    }

    /// The value under `name`, if there is one and it is good.
    pub fn parse<T>(
        &self,
        name: &str,
        parse: impl FnOnce(&'a str) -> Result<T, String>,
        problems: &mut Problems,
    ) -> Option<(T, FieldPosition)> {
        let field = self.get(name)?;
        Some((problems.note(field.parse(parse))?, field.position()))
    }

    /// The items of the list under `name`.
    pub fn items(&self, name: &str, problems: &mut Problems) -> impl Iterator<Item = Field<'a>> + use<'a> {
        self.get(name).map(|field| field.items(problems)).into_iter().flatten()
    }

    /// The good values of the list under `name`.
    pub fn parse_each<T>(
        &self,
        name: &str,
        parse: impl Fn(&'a str) -> Result<T, String>,
        problems: &mut Problems,
    ) -> Vec<T> {
        self.items(name, problems).filter_map(|item| problems.note(item.parse(&parse))).collect()
    }
}

/// Says that a column or key is unknown, and which known one is nearest. What does not look like a name is not
/// repeated.
pub fn unknown(kind: &str, written: &str, known: &[&str]) -> String {
    let lower_case = written.to_ascii_lowercase();
    let likeness = |name: &str| strsim::jaro_winkler(&lower_case, name);
    let known_ones = || format!("the known ones are {}", known.join(", "));
    match known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        _ if !is_name(written) => format!("unknown {kind}; {}", known_ones()),
        Some(nearest) if likeness(nearest) > 0.7 => {
            format!("unknown {kind} `{written}`; the nearest known one is `{nearest}`")
        }
        _ => format!("unknown {kind} `{written}`; {}", known_ones()),
    }
}

/// Whether a column or key may be repeated in a message, being unlike a secret.
pub fn is_name(written: &str) -> bool {
    written.len() <= 24
        && written.bytes().all(|byte| byte.is_ascii_alphanumeric() || b" _-".contains(&byte))
        && written.bytes().filter(u8::is_ascii_digit).count() <= 2
}
