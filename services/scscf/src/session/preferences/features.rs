//! Feature parameters (RFC 3840 §9), and whether two sets of them can both hold (RFC 3841 §7.2.4, §8).

use std::ops::RangeInclusive;

use ims_sip::{Param, Params, unquote};

use crate::uri::unescaped;

/// The tags of the `sip.` tree that are written without `+sip.`.
const SIP_TAGS: [&str; 18] = [
    "actor",
    "application",
    "audio",
    "automata",
    "class",
    "control",
    "data",
    "description",
    "duplex",
    "events",
    "extensions",
    "isfocus",
    "methods",
    "mobility",
    "priority",
    "schemes",
    "text",
    "video",
];
/// The other tags that are written without `+`.
const PLAIN_TAGS: [&str; 2] = ["language", "type"];

/// A conjunction: every term must hold.
#[derive(Debug, PartialEq)]
pub struct Predicate(Vec<Term>);

/// A feature tag, which has one of these values.
#[derive(Debug, PartialEq)]
struct Term {
    tag: String,
    filters: Vec<Filter>,
}

#[derive(Debug, PartialEq)]
struct Filter {
    value: Value,
    /// It stands for every other value.
    is_negated: bool,
}

#[derive(Debug, PartialEq)]
enum Value {
    /// In lower case and without escapes, since handsets write one service's URN with `%3A`, `%3a` and `:`.
    Token(String),
    /// What stood in angle brackets. Its case matters.
    String(String),
    Numbers(RangeInclusive<f64>),
}

impl Predicate {
    /// Parameters that are no feature parameters are left out.
    pub fn of(params: Params<'_>) -> Self {
        Self(params.iter().filter_map(Term::of).collect())
    }

    /// Takes pairs of a full tag name and a token.
    pub fn of_tokens<'a>(pairs: impl IntoIterator<Item = (&'a str, &'a str)>) -> Self {
        let filter = |token| Filter { value: Value::token(token), is_negated: false };
        Self(pairs.into_iter().map(|(tag, token)| Term { tag: tag.into(), filters: vec![filter(token)] }).collect())
    }

    /// How many values it has in all. The work of matching grows with that.
    pub fn size(&self) -> usize {
        self.0.iter().map(|term| term.filters.len()).sum()
    }

    /// `None` if `contact` contradicts a term. Otherwise the share of the terms whose tag it has, from 0 to 1.
    pub fn score(&self, contact: &Self) -> Option<f64> {
        let mut declared = 0;
        for wanted in &self.0 {
            // A contact that repeats a tag, against the grammar, has the values of all its copies.
            let mut own = contact.0.iter().filter(|it| it.tag == wanted.tag).flat_map(|it| &it.filters).peekable();
            if own.peek().is_some() {
                own.find(|own| wanted.filters.iter().any(|wanted| wanted.overlaps(own)))?;
                declared += 1;
            }
        }
        Some(if declared == self.0.len() { 1.0 } else { declared as f64 / self.0.len() as f64 })
    }
}

impl Term {
    fn of(param: Param<'_>) -> Option<Self> {
        let name = param.name.to_ascii_lowercase();
        let tag = match name.strip_prefix('+') {
            Some(tag) => tag.into(),
            None if SIP_TAGS.contains(&&*name) => format!("sip.{name}"),
            None if PLAIN_TAGS.contains(&&*name) => name,
            None => return None,
        };
        let text = unquote(param.value.unwrap_or("TRUE"));
        let filters = match text.strip_prefix('<').and_then(|rest| rest.strip_suffix('>')) {
            Some(string) => vec![Filter { value: Value::String(string.into()), is_negated: false }],
            None => text.split(',').map(|value| Filter::of(value.trim())).collect(),
        };
        Some(Self { tag, filters })
    }
}

impl Filter {
    fn of(text: &str) -> Self {
        let (text, is_negated) = text.strip_prefix('!').map_or((text, false), |rest| (rest, true));
        let value = text.strip_prefix('#').and_then(numbers).map_or_else(|| Value::token(text), Value::Numbers);
        Self { value, is_negated }
    }

    /// Whether some value passes both.
    fn overlaps(&self, other: &Self) -> bool {
        match (self.is_negated, other.is_negated) {
            (false, false) => match (&self.value, &other.value) {
                (Value::Numbers(one), Value::Numbers(other)) => {
                    one.start().max(*other.start()) <= one.end().min(*other.end())
                }
                (one, other) => one == other,
            },
            (true, false) => !self.value.covers(&other.value),
            (false, true) => !other.value.covers(&self.value),
            (true, true) => true,
        }
    }
}

impl Value {
    fn token(text: &str) -> Self {
        Self::Token(unescaped(text).to_ascii_lowercase())
    }

    fn covers(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Numbers(outer), Self::Numbers(inner)) => {
                outer.contains(inner.start()) && outer.contains(inner.end())
            }
            _ => self == other,
        }
    }
}

/// What follows a `#`.
fn numbers(text: &str) -> Option<RangeInclusive<f64>> {
    let number = |text: &str| text.parse().ok().filter(|number: &f64| number.is_finite());
    Some(match text.split_once(['=', ':'])? {
        (">", least) => number(least)?..=f64::INFINITY,
        ("<", most) => f64::NEG_INFINITY..=number(most)?,
        ("", only) => number(only)?..=number(only)?,
        (least, most) => number(least)?..=number(most)?,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn score(wanted: &str, declared: &str) -> Option<f64> {
        let [wanted, declared] =
            [wanted, declared].map(|it| Predicate::of(Params::split(&format!("*;{it}")).unwrap().1));
        wanted.score(&declared)
    }

    #[test]
    fn each_kind_of_value_in_the_example_of_section_8_is_matched() {
        let wanted = r##"mobility="fixed";events="!presence,message-summary";language="en,de";description="<PC>";+sip.newparam;+rangeparam="#-4:+5.125""##;
        for (declared, is_match) in [
            (r#"MOBILITY="Fixed""#, true),
            (r#"+sip.mobility="mobile""#, false),
            (r#"events="presence""#, false),
            (r#"events="presence,dialog""#, true),
            (r#"language="fr,de""#, true),
            (r#"language="!en""#, true),
            (r#"language="fr""#, false),
            (r#"description="<PC>""#, true),
            (r#"description="<pc>""#, false),
            (r#"description="PC""#, false),
            (r#"+sip.newparam="TRUE""#, true),
            (r#"+sip.newparam="FALSE""#, false),
            (r##"+rangeparam="#=5.125""##, true),
            (r##"+rangeparam="#>=5.126""##, false),
            (r##"+rangeparam="#<=-4""##, true),
            (r##"+rangeparam="#6:7""##, false),
            (r##"+rangeparam="!#-5:6""##, false),
            (r##"+rangeparam="!#0:6""##, true),
            (r##"+rangeparam="#=NaN""##, false),
        ] {
            assert_eq!(score(wanted, declared), is_match.then_some(1.0 / 6.0), "{declared}");
        }
        assert_eq!(score(wanted, "other-param=66372"), Some(0.0));
    }

    #[test]
    fn a_service_matches_however_its_urn_is_escaped_and_listed() {
        let wanted = r#"+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mmtel""#;
        for (declared, expected) in [
            (r#""urn%3aurn-7%3a3gpp-service.ims.icsi.mmtel""#, Some(1.0)),
            (r#""urn:urn-7:3gpp-service.ims.icsi.mmtel""#, Some(1.0)),
            (r#""urn%3Aurn-7%3Aother, urn%3Aurn-7%3A3gpp-service.ims.icsi.mmtel""#, Some(1.0)),
            (r#""other";+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mmtel""#, Some(1.0)),
            (r#""urn%3Aurn-7%3A3gpp-service.ims.icsi.oma.cpm.session""#, None),
        ] {
            assert_eq!(score(wanted, &format!("+g.3gpp.icsi-ref={declared}")), expected, "{declared}");
        }
    }
}
