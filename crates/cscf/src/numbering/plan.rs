//! Reads the number in a URI by the home network's numbering plan, and finds the public identities that it may mean.

use ims_identity::numbering::{Number, NumberingPlan};
use ims_identity::{Domain, Impu};
use ims_sip::{Scheme, Uri};

use super::uri::{PHONE_CONTEXT, at_home};

#[derive(Clone, Copy)]
pub struct Numbering<'a> {
    pub(crate) home: &'a Domain,
    pub(crate) plan: &'a NumberingPlan,
}

impl Numbering<'_> {
    /// Whether this is a SIP URI in the home domain.
    pub fn is_home(&self, uri: &Uri<'_>) -> bool {
        uri.host().is_some_and(|host| self.is_home_host(host))
    }

    pub(super) fn is_home_host(&self, host: &str) -> bool {
        host.trim_end_matches('.').eq_ignore_ascii_case(self.home.as_str())
    }

    /// The global number that a Request-URI can reach, whatever its host.
    pub fn global_number_of(&self, uri: &Uri<'_>) -> Option<Number> {
        let number = self.number_of(uri).or_else(|| self.number_of(&Uri::parse(&at_home(uri, self.home)?).ok()?))?;
        // A trunk gets a local number without its context, and may take a `#` for the end of dialling.
        self.plan.reachable(&self.plan.resolve(&Number::parse(number.as_str().trim_end_matches('#')).ok()?))
    }

    /// What a tel URI or a home SIP URI dials. It is global if its phone-context or the settings can make it so.
    pub fn number_of(&self, uri: &Uri<'_>) -> Option<Number> {
        self.read(uri).map(|(_, resolved)| resolved)
    }

    /// The number as it was dialled, and what the plan makes of it.
    pub(super) fn read(&self, uri: &Uri<'_>) -> Option<(Number, Number)> {
        if uri.scheme() != Scheme::Tel && !self.is_home(uri) {
            return None;
        }
        // RFC 3261 §19.1.6: a SIP URI has the number's parameters in its user part.
        let user = uri.unescaped_user()?;
        let mut parts = user.split(';');
        let dialled = Number::parse(parts.next()?).ok()?;
        let mut params = parts.filter_map(|param| param.split_once('='));
        let context = params.find(|(name, _)| name.eq_ignore_ascii_case(PHONE_CONTEXT)).map(|(_, value)| value.into());
        let resolved = match context.or_else(|| uri.unescaped_param(PHONE_CONTEXT)) {
            Some(context) if let Ok(prefix) = Number::parse(&context) => {
                self.plan.resolve_with_prefix(&prefix, &dialled)
            }
            Some(context) if !self.is_below_home(&context) => dialled.clone(),
            _ => self.plan.resolve(&dialled),
        };
        Some((dialled, resolved))
    }

    /// Whether this is the home domain or a name in it. The phone-context of a geo-local number has its access network
    /// in front of the home domain (TS 24.229 §7.2A.10.3).
    pub fn is_below_home(&self, domain: &str) -> bool {
        self.is_home_host(domain) || domain.match_indices('.').any(|(at, _)| self.is_home_host(&domain[at + 1..]))
    }

    /// The likeliest first.
    pub(crate) fn identities_of(&self, uri: &Uri<'_>) -> Vec<Impu> {
        let numbers = self.read(uri).map(|(dialled, resolved)| self.plan.identities(&dialled, &resolved, self.home));
        let mut identities = numbers.unwrap_or_default();
        // A subscriber can have an identity in another domain, so only the HSS knows whether this is ours.
        if let Some(itself) = uri.host().and_then(|_| Impu::parse(uri.as_str()).ok()) {
            // A public GRUU is its owner's URI plus `gr`, so it means that URI first, even if it looks like a number.
            if !is_phone(uri) || uri.param("gr").is_some() {
                identities.retain(|other| *other != itself);
                identities.insert(0, itself);
            } else if !identities.contains(&itself) {
                identities.push(itself);
            }
        }
        identities
    }
}

pub(super) fn is_phone(uri: &Uri<'_>) -> bool {
    uri.param("user").is_some_and(|user| user.eq_ignore_ascii_case("phone"))
}

#[cfg(test)]
mod tests {
    use ims_runtime::settings::from_flags;

    use super::*;

    fn number(flags: &[&str], uri: &str) -> Option<String> {
        let plan = Numbering { home: &"home.net".parse().unwrap(), plan: &from_flags(flags).unwrap() };
        let number = plan.number_of(&Uri::parse(uri).unwrap())?;
        assert_eq!(number.is_global(), number.as_str().starts_with('+'));
        Some(number.as_str().into())
    }

    #[test]
    fn local_numbers_are_made_global_and_short_codes_are_not() {
        for (uri, expected) in [
            ("tel:+1-555-555.0101;ext=7", "+15555550101"),
            ("sip:%2b15555550101;npdi@HOME.net;user=phone", "+15555550101"),
            ("sip:020-7946-0000@home.net", "+442079460000"),
            ("tel:2079460000;phone-context=home.net", "+442079460000"),
            ("sip:02079460000;phone-context=001.01.eps.home.net@home.net;user=phone", "+442079460000"),
            ("tel:0015555550101", "+15555550101"),
            ("tel:030123456;phone-context=+49", "+4930123456"),
            ("tel:0101;phone-context=+1-555-555", "+15555550101"),
            ("tel:02079460000;phone-context=nothome.net", "02079460000"),
            ("tel:116123;phone-context=+44", "116123"),
            ("sip:*21*02079460000%23@home.net", "*21*02079460000#"),
            ("tel:0207946000012345", "0207946000012345"),
        ] {
            assert_eq!(number(&["--country-code=+44"], uri).as_deref(), Some(expected), "{uri}");
        }
        for uri in ["sip:alice@home.net;user=phone", "sip:+15555550101@other.net", "sip:home.net", "sip:+@home.net"] {
            assert_eq!(number(&[], uri), None, "{uri}");
        }
    }

    #[test]
    fn the_prefixes_are_those_of_the_settings() {
        let american = ["--country-code=1", "--national-prefix=1", "--international-prefix=011"];
        assert_eq!(number(&american, "tel:15555550101").unwrap(), "+15555550101");
        assert_eq!(number(&american, "tel:011442079460000").unwrap(), "+442079460000");
        assert_eq!(number(&["--country-code=39", "--national-prefix="], "tel:0612345678").unwrap(), "+390612345678");
        assert_eq!(number(&[], "tel:02079460000").unwrap(), "02079460000");
        assert!(from_flags::<NumberingPlan>(&["--country-code=044"]).is_err());
        assert!(from_flags::<NumberingPlan>(&["--national-prefix=x"]).is_err());
    }

    #[test]
    fn a_uri_means_its_likeliest_identity_first() {
        let plan = Numbering { home: &"home.net".parse().unwrap(), plan: &from_flags(&[]).unwrap() };
        for (uri, expected) in [
            ("sip:alice@home.net;gr=urn:uuid:1", "sip:alice@home.net"),
            ("tel:+1-555", "tel:+1555 sip:+1555@home.net"),
            ("sip:+1555@home.net", "sip:+1555@home.net tel:+1555"),
            ("sip:+1555@home.net;user=phone", "tel:+1555 sip:+1555@home.net"),
            ("tel:*100#;phone-context=home.net", "sip:*100%23@home.net"),
            ("sip:+1555@other.net;user=phone", "sip:+1555@other.net"),
            ("urn:service:sos", ""),
        ] {
            let identities = plan.identities_of(&Uri::parse(uri).unwrap());
            assert_eq!(identities.iter().map(Impu::as_str).collect::<Vec<_>>().join(" "), expected, "{uri}");
        }
    }
}
