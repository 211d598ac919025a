//! What the body of a reg-event NOTIFY says about one contact (RFC 3680 §5).

use ims_sip::Uri;
use roxmltree::{Document, Node, ParsingOptions};

const NAMESPACE: &str = "urn:ietf:params:xml:ns:reginfo";
/// More than a message of 64 KiB holds of real contacts.
const MAX_NODES: u32 = 8192;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ContactState {
    pub active: bool,
    /// What last happened to it, such as `registered`, `shortened` or `rejected`.
    pub event: String,
    pub expires: Option<u32>,
}

#[derive(Debug)]
pub(crate) struct RegInfo {
    pub version: Option<u64>,
    pub is_full: bool,
    /// The contact's state under each public identity that lists it.
    pub states: Vec<(String, ContactState)>,
}

impl RegInfo {
    /// The error is a reason phrase.
    pub fn parse(body: &[u8], ours: &Uri<'_>) -> Result<Self, &'static str> {
        let text = str::from_utf8(body).map_err(|_| "The body is not UTF-8")?;
        let options = ParsingOptions { allow_dtd: false, nodes_limit: MAX_NODES, ..ParsingOptions::default() };
        let document = Document::parse_with_options(text, options).map_err(|_| "The body is not readable XML")?;
        let root = document.root_element();
        if !root.has_tag_name((NAMESPACE, "reginfo")) {
            return Err("The body is not reginfo");
        }
        let mut states = Vec::new();
        for registration in children(root, "registration") {
            for contact in children(registration, "contact").filter(|contact| names(*contact, ours)) {
                let state = ContactState {
                    active: [registration, contact].iter().all(|node| node.attribute("state") == Some("active")),
                    event: contact.attribute("event").unwrap_or_default().to_owned(),
                    expires: contact.attribute("expires").and_then(|seconds| seconds.parse().ok()),
                };
                states.push((registration.attribute("aor").unwrap_or_default().to_owned(), state));
            }
        }
        let version = root.attribute("version").and_then(|version| version.parse().ok());
        Ok(Self { version, is_full: root.attribute("state") == Some("full"), states })
    }
}

/// Release 5 put the URI straight into `<contact>`.
fn names(contact: Node<'_, '_>, ours: &Uri<'_>) -> bool {
    let text = children(contact, "uri").next().unwrap_or(contact).text().unwrap_or_default();
    Uri::parse(text.trim()).is_ok_and(|uri| uri.equivalent(ours))
}

fn children<'a, 'i>(parent: Node<'a, 'i>, name: &'static str) -> impl Iterator<Item = Node<'a, 'i>> {
    parent.children().filter(move |child| child.has_tag_name((NAMESPACE, name)))
}
