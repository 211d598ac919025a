//! Reading the body of a reg-event NOTIFY (RFC 3680 §5).

use ims_cscf::REGINFO_EXTENSIONS;
use roxmltree::{Document, Node, ParsingOptions};

const NAMESPACE: &str = "urn:ietf:params:xml:ns:reginfo";
/// More nodes than a genuine message of 64 KiB has.
const MAX_NODES: u32 = 8192;

#[derive(Debug, thiserror::Error)]
pub enum BadRegInfo {
    #[error("The body is not UTF-8")]
    Encoding,
    #[error("The body is not XML that can be read: {0}")]
    Xml(#[from] roxmltree::Error),
    #[error("The body is not reginfo")]
    Root,
    #[error("The reginfo lacks a valid {0}")]
    Lacks(&'static str),
}

#[derive(Debug, PartialEq)]
pub struct RegInfo {
    /// The document has the full state, so a contact that it omits is not registered.
    pub is_full: bool,
    pub contacts: Vec<ReportedContact>,
}

/// One contact of one public identity.
#[derive(Debug, PartialEq)]
pub struct ReportedContact {
    pub identity: String,
    pub uri: String,
    pub is_active: bool,
    pub expires: Option<u32>,
    /// The Call-ID and CSeq of the REGISTER that last changed it.
    pub register: Option<(String, u32)>,
    /// Our Path entry. The caller clears it unless its token belongs to the association that is reported on.
    pub path: Option<String>,
}

impl RegInfo {
    pub fn parse(body: &[u8]) -> Result<Self, BadRegInfo> {
        let text = str::from_utf8(body).map_err(|_| BadRegInfo::Encoding)?;
        let options = ParsingOptions { allow_dtd: false, nodes_limit: MAX_NODES, ..ParsingOptions::default() };
        let document = Document::parse_with_options(text, options)?;
        let root = Some(document.root_element()).filter(|it| it.has_tag_name((NAMESPACE, "reginfo")));
        let root = root.ok_or(BadRegInfo::Root)?;

        let mut contacts = Vec::new();
        for registration in children(root, "registration") {
            let identity = registration.attribute("aor").filter(|aor| ims_sip::Uri::parse(aor).is_ok());
            let identity = identity.ok_or(BadRegInfo::Lacks("aor"))?;
            for contact in children(registration, "contact") {
                let uri = children(contact, "uri").next().and_then(|uri| uri.text()).ok_or(BadRegInfo::Lacks("uri"))?;
                let path = contact.children().find(|it| it.has_tag_name((REGINFO_EXTENSIONS, "path")));
                let number = |name| contact.attribute(name).and_then(|value| value.parse().ok());
                contacts.push(ReportedContact {
                    identity: identity.into(),
                    uri: uri.trim().into(),
                    is_active: [registration, contact].iter().all(|it| it.attribute("state") == Some("active")),
                    expires: number("expires"),
                    register: contact.attribute("callid").map(String::from).zip(number("cseq")),
                    path: path.and_then(|it| it.text()).map(String::from),
                });
            }
        }
        Ok(Self { is_full: root.attribute("state") == Some("full"), contacts })
    }
}

fn children<'a, 'i>(parent: Node<'a, 'i>, name: &'static str) -> impl Iterator<Item = Node<'a, 'i>> {
    parent.children().filter(move |child| child.has_tag_name((NAMESPACE, name)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prefixes_escapes_and_foreign_elements_are_read_as_xml_says() {
        let body = format!(
            "<r:reginfo xmlns:r='{NAMESPACE}' state='full'><r:registration aor='sip:a@b' state='active'><contact/>
             <r:contact state='active' expires='7' callid='c' cseq='2'><r:uri> sip:a&amp;b@c </r:uri></r:contact>
             </r:registration></r:reginfo>"
        );
        let (identity, uri, register) = ("sip:a@b".into(), "sip:a&b@c".into(), Some(("c".into(), 2)));
        let contacts = vec![ReportedContact { identity, uri, is_active: true, expires: Some(7), register, path: None }];
        assert_eq!(RegInfo::parse(body.as_bytes()).unwrap(), RegInfo { is_full: true, contacts });
    }

    #[test]
    fn a_dtd_deep_nesting_and_other_documents_are_refused() {
        let root = format!("<reginfo xmlns='{NAMESPACE}'>");
        for body in [
            format!("<!DOCTYPE reginfo [<!ENTITY a 'b'>]>{root}</reginfo>"),
            format!("{root}{}", "<a>".repeat(20_000)),
            format!("{root}<registration aor='&gt;'/></reginfo>"),
            "<reginfo/>".into(),
        ] {
            assert!(RegInfo::parse(body.as_bytes()).is_err(), "{body:.80}");
        }
    }
}
