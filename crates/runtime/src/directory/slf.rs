//! The SLF, or subscription locator function (TS 29.228 §6.4): which of several HSSs holds an identity.

use serde::{Deserialize, Serialize};

use super::Address;

/// An HSS with a subscriber store of its own, and the identities that it holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RangedHss {
    /// Its name in log lines.
    pub name: String,
    pub ranges: Vec<IdentityRange>,
    /// The Cx addresses of its replicas.
    #[serde(default)]
    pub replicas: Vec<Address>,
}

impl RangedHss {
    /// `identity` is a private or public one in canonical form.
    pub fn holds(&self, identity: &str) -> bool {
        self.ranges.iter().any(|range| range.contains(identity))
    }
}

/// `FIRST-LAST`, `PREFIX*` or `USER`, each with or without `@DOMAIN`. It is compared with an identity's user part,
/// less any `+`, so that one range covers the tel and the SIP form of a number.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct IdentityRange {
    users: Users,
    domain: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Users {
    /// Both ends are included and have the same number of digits.
    Numbers(String, String),
    Prefix(String),
    One(String),
}

impl IdentityRange {
    fn contains(&self, identity: &str) -> bool {
        let (user, domain) =
            split(identity.split_once(':').filter(|(it, _)| is_scheme(it)).map_or(identity, |it| it.1));
        let in_domain = self.domain.as_ref().is_none_or(|own| domain.is_some_and(|it| it.eq_ignore_ascii_case(own)));
        in_domain
            && match &self.users {
                Users::Numbers(first, last) => {
                    user.len() == first.len() && is_number(user) && (first.as_str()..=last.as_str()).contains(&user)
                }
                Users::Prefix(prefix) => user.starts_with(prefix),
                Users::One(one) => user == one,
            }
    }
}

fn split(text: &str) -> (&str, Option<&str>) {
    let text = text.strip_prefix('+').unwrap_or(text);
    text.rsplit_once('@').map_or((text, None), |(user, domain)| (user, Some(domain)))
}

fn is_scheme(text: &str) -> bool {
    matches!(text, "sip" | "sips" | "tel")
}

fn is_number(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

impl TryFrom<String> for IdentityRange {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let (user, domain) = split(&text);
        let prefix = user.strip_suffix('*');
        let is_plain = |part: &str| !part.contains(|c: char| c.is_whitespace() || "*:".contains(c));
        if user.is_empty()
            || !is_plain(prefix.unwrap_or(user))
            || domain.is_some_and(|it| it.is_empty() || !is_plain(it))
        {
            return Err(format!("the range {text:?} is not FIRST-LAST, PREFIX* or USER, with or without @DOMAIN"));
        }
        let ends = user.split_once('-').map(|(first, last)| (first, last.strip_prefix('+').unwrap_or(last)));
        let users = match (prefix, ends.filter(|(first, last)| is_number(first) && is_number(last))) {
            (Some(prefix), _) => Users::Prefix(prefix.into()),
            (None, Some((first, last))) if first.len() != last.len() || first > last => {
                return Err(format!("the ends of the range {text:?} must be equally long, and the lower one first"));
            }
            (None, Some((first, last))) => Users::Numbers(first.into(), last.into()),
            (None, None) => Users::One(user.into()),
        };
        Ok(Self { users, domain: domain.map(Into::into) })
    }
}

impl From<IdentityRange> for String {
    fn from(IdentityRange { users, domain }: IdentityRange) -> String {
        let users = match users {
            Users::Numbers(first, last) => format!("{first}-{last}"),
            Users::Prefix(prefix) => format!("{prefix}*"),
            Users::One(user) => user,
        };
        domain.map_or_else(|| users.clone(), |domain| format!("{users}@{domain}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_holds_every_form_of_its_identities() {
        for (range, inside, outside) in [
            (
                "+1500-+1599",
                &["tel:+1500", "sip:+1599@a", "1550@a"][..],
                &["tel:+1600", "tel:+15500", "sip:155x@a"][..],
            ),
            ("00101*", &["001010000000001@a", "sips:00101@b"], &["001020000000001@a"]),
            ("*@A.test", &["sip:bob@a.test", "bob@a.test"], &["sip:bob@b.test", "tel:+1"]),
            ("dave-desk", &["dave-desk@a", "sip:dave-desk@[::1]"], &["dave-desk2@a"]),
        ] {
            let range = IdentityRange::try_from(range.to_owned()).unwrap();
            assert!(inside.iter().all(|identity| range.contains(identity)), "{range:?}");
            assert!(!outside.iter().any(|identity| range.contains(identity)), "{range:?}");
            assert_eq!(IdentityRange::try_from(String::from(range.clone())), Ok(range));
        }
    }
}
