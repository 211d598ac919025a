//! A document as filter criteria, and as reginfo to both the P-CSCF and the phone.

#![no_main]

// These are private to their crates.
#[path = "../../services/scscf/src/xml.rs"]
mod escaping;
#[path = "../../services/pcscf/src/reg_event/reginfo.rs"]
mod pcscf;
#[path = "../../crates/ue/src/reginfo.rs"]
#[expect(dead_code, reason = "only the phone reads the version")]
mod phone;

use std::sync::LazyLock;

use ims_cx::{InitialFilterCriteria, RegistrationType, SessionCase};
use ims_ifc::{IfcSpec, TriggerContext, check, from_xml, matches};
use ims_sip::{Message, Request, Uri};

static REQUESTS: LazyLock<[Request; 2]> = LazyLock::new(|| {
    ["REGISTER", "INVITE"].map(|method| {
        let text = format!(
            "{method} sip:b@ims.test SIP/2.0\r\nv: SIP/2.0/UDP a\r\nf: <sip:a@ims.test>\r\nt: <tel:+1>\r\ni: 1\r\n\
             CSeq: 1 {method}\r\nk: path, gruu\r\nc: application/sdp\r\n\r\nv=0\r\nm=audio 9 RTP/AVP 0\r\n"
        );
        Message::parse(text).ok().and_then(Message::into_request).expect("the request is valid")
    })
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    reginfo(bytes);
    if let Ok(text) = str::from_utf8(bytes) {
        criteria(text);
        escaped(text.lines().next().unwrap_or_default());
    }
});

fn criteria(text: &str) {
    let criteria = match from_xml(text) {
        Ok(criteria) => criteria,
        Err(invalid) => {
            return assert!(
                invalid.line().is_none_or(|line| (1..=text.split('\n').count()).contains(&(line as usize)))
            );
        }
    };
    assert!(criteria.is_sorted_by(|a, b| a.priority < b.priority));
    // The HSS stores what the written form gives, so that must mean the same as the XML.
    let rewrite = |criterion| InitialFilterCriteria::try_from(IfcSpec::from(criterion)).expect("it can be written");
    let stored: Vec<_> = criteria.iter().map(rewrite).collect();
    assert_eq!(check(&stored), Ok(()));
    for (read, stored) in criteria.iter().zip(&stored) {
        assert_eq!(IfcSpec::from(stored), IfcSpec::from(read));
        for request in &*REQUESTS {
            for (session_case, registration_type, registered) in [
                (SessionCase::Originating, Some(RegistrationType::InitialRegistration), true),
                (SessionCase::TerminatingUnregistered, None, false),
            ] {
                let situation = TriggerContext { request, session_case, registration_type, registered };
                assert_eq!(matches(stored, &situation), matches(read, &situation));
            }
        }
    }
}

/// The two readers were written apart, and the P-CSCF's is the stricter.
fn reginfo(bytes: &[u8]) {
    let strict = pcscf::RegInfo::parse(bytes);
    let first = strict.as_ref().ok().and_then(|info| Uri::parse(&info.contacts.first()?.uri).ok());
    let ours = first.unwrap_or_else(|| REQUESTS[0].uri());
    let lenient = phone::RegInfo::parse(bytes, &ours);
    let Ok(strict) = &strict else { return };
    let lenient = lenient.expect("the phone reads what the P-CSCF reads");
    assert_eq!(lenient.is_full, strict.is_full);
    let reported = strict.contacts.iter().filter(|it| Uri::parse(&it.uri).is_ok_and(|uri| uri.equivalent(&ours)));
    assert_eq!(
        lenient.states.iter().map(|(identity, state)| (identity, state.active, state.expires)).collect::<Vec<_>>(),
        reported.map(|contact| (&contact.identity, contact.is_active, contact.expires)).collect::<Vec<_>>()
    );
}

/// Whatever a phone wrote stays text in the reginfo that the S-CSCF writes.
fn escaped(text: &str) {
    let xml = format!("<a b=\"{0}\">{0}</a>", escaping::Escaped(text));
    let document = roxmltree::Document::parse(&xml).expect("what was written parses");
    let root = document.root_element();
    assert!(root.attributes().len() == 1 && root.children().all(|child| child.is_text()));
    if !text.contains(|character| matches!(character, '\0'..' ' | '\u{fffe}' | '\u{ffff}')) {
        assert_eq!((root.attribute("b"), root.text().unwrap_or_default()), (Some(text), text));
    }
}
