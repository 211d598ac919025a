//! Reads a YAML file into one node for each subscriber.
//!
//! It takes the parser's events, not its serde front end: that would stop at the first fault, and quote the lines
//! around it, keys included.

use std::collections::HashMap;
use std::fmt::Display;

use serde_saphyr::granit_parser::{Event, Marker, Parser, ScalarStyle};

use super::tree::{Fields, Node, Value};
use crate::problem::{Position, Problem, Problems};

/// The whole model is eleven levels deep.
const MAX_DEPTH: usize = 16;
/// Bounds the memory and time that a file can take, with its aliases spelt out: 300,000 subscribers of seven values.
const MAX_NODES: usize = 5_000_000;
/// A long text, such as XML, counts as a further node for each this many bytes.
const BYTES_PER_NODE: usize = 64;

/// Whether the first line that says anything is YAML. No CSV header has a colon or begins as these do.
pub fn recognises(text: &str) -> bool {
    let first = text.lines().map(str::trim).find(|line| !line.is_empty() && !line.starts_with('#'));
    first.is_some_and(|line| {
        line.starts_with(['-', '{', '[', '%'])
            || line.split_once(':').is_some_and(|(key, _)| !key.contains([',', ';', '\t']))
    })
}

/// A document is a list of subscribers, alone or under the key `subscribers`.
pub fn read(text: &str, problems: &mut Problems, mut subscriber: impl FnMut(&Node, &mut Problems)) {
    for document in problems.note(documents(text)).unwrap_or_default() {
        let list = match &document.value {
            Value::List(_) | Value::Absent => Some(&document),
            _ => Fields::read(&document, "`subscribers`", &["subscribers"], problems)
                .and_then(|fields| fields.get("subscribers"))
                .map(|field| field.node),
        };
        match list {
            Some(Node { value: Value::List(nodes), .. }) => {
                for node in nodes.iter() {
                    if problems.is_full() {
                        return;
                    }
                    subscriber(node, problems);
                }
            }
            None | Some(Node { value: Value::Absent, .. }) => {}
            Some(other) => problems.add(other.at.problem("`subscribers` must be a list; begin each one with `- `")),
        }
    }
}

/// A list or map whose end has not been read.
struct Open {
    at: Position,
    anchor_id: usize,
    nodes_before: usize,
    /// For a map, keys and values in turn.
    children: Vec<Node>,
}

fn documents(text: &str) -> Result<Vec<Node>, Problem> {
    let mut documents = Vec::new();
    let mut open: Vec<Open> = Vec::new();
    // What each anchor stands for, and how many nodes that holds.
    let mut anchors: HashMap<usize, (Value, usize)> = HashMap::new();
    let mut nodes = 0;
    for event in Parser::new_from_str(text) {
        let (event, span) = event.map_err(|error| not_yaml(text, position(error.marker()), error.info()))?;
        let at = position(&span.start);
        // Dropping the tag would silently drop the start of a password such as `!a b`.
        if event.tag().is_some_and(|tag| !tag.is_yaml_core_schema_tag("str")) {
            return Err(at.problem("YAML tags are not read; put a value that begins with `!` in quotes"));
        }
        let mut nodes_before = nodes;
        let (node, anchor_id) = match event {
            Event::Scalar { value, style, anchor_id, tag, .. } => {
                nodes += value.len() / BYTES_PER_NODE;
                let null =
                    matches!(style, ScalarStyle::Plain { .. }) && tag.is_none() && matches!(&*value, "~" | "null");
                (Node::text(at, if null { "" } else { &value }), anchor_id)
            }
            Event::Alias { anchor_id, .. } => {
                let (value, size) =
                    anchors.get(&anchor_id).ok_or_else(|| at.problem("an alias refers to what it is in"))?;
                nodes += size;
                (Node { at, value: value.clone() }, 0)
            }
            Event::SequenceStart { anchor_id, .. } | Event::MappingStart { anchor_id, .. } => {
                if open.len() == MAX_DEPTH {
                    return Err(at.problem(format!("nested more than {MAX_DEPTH} levels deep")));
                }
                open.push(Open { at, anchor_id, nodes_before, children: Vec::new() });
                continue;
            }
            Event::SequenceEnd { .. } | Event::MappingEnd { .. } => {
                let Some(Open { at, anchor_id, nodes_before: start, children }) = open.pop() else { continue };
                nodes_before = start;
                let value = if matches!(event, Event::SequenceEnd { .. }) {
                    Value::List(children.into())
                } else {
                    Value::Map(children.as_chunks().0.iter().cloned().map(|[key, value]| (key, value)).collect())
                };
                (Node { at, value }, anchor_id)
            }
            _ => continue,
        };
        nodes += 1;
        if nodes > MAX_NODES {
            return Err(at.problem(format!("the file has more than {MAX_NODES} keys and values; split it")));
        }
        if anchor_id != 0 {
            anchors.insert(anchor_id, (node.value.clone(), nodes - nodes_before - 1));
        }
        open.last_mut().map_or(&mut documents, |parent| &mut parent.children).push(node);
    }
    Ok(documents)
}

/// A no-break space, as text from a web page has, cannot be seen, and the parser fails only on a later line.
fn not_yaml(text: &str, at: Position, cause: impl Display) -> Problem {
    match text.lines().take(at.line as usize).position(|line| line.contains('\u{a0}')) {
        Some(index) => at.problem(format!("not valid YAML: {cause}; line {} has a no-break space", index + 1)),
        None => at.problem(format!("not valid YAML: {cause}")),
    }
}

fn position(marker: &Marker) -> Position {
    Position::new(marker.line(), marker.col() + 1)
}
