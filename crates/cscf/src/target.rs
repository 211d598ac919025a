//! Whom a Request-URI means: a number, a public identity, or the owner of a temporary GRUU.

use ims_cx::{Cx, CxError, LocationInfoAnswer, LocationInfoRequest};
use ims_identity::numbering::{Number, NumberingPlan};
use ims_identity::{Domain, Impu};
use ims_sip::{Scheme, Uri};

use crate::number_uri::PHONE_CONTEXT;
use crate::{Cscf, Location};

const TEMPORARY_GRUU: &str = "temp-gruu";
const TEMPORARY_GRUU_PREFIX: &str = "tgruu.";

impl Cscf {
    /// Whether this is a SIP URI in our domain.
    pub fn is_home(&self, uri: &Uri<'_>) -> bool {
        self.plan().is_home(uri)
    }

    pub(crate) fn is_home_host(&self, host: &str) -> bool {
        self.plan().is_home_host(host)
    }

    /// What a tel URI or a home SIP URI dials. It is global if its phone-context or the settings can make it so.
    pub fn number_of(&self, uri: &Uri<'_>) -> Option<Number> {
        self.plan().number_of(uri)
    }

    /// Whether this is the home domain or a name in it.
    pub fn is_below_home(&self, host: &str) -> bool {
        self.plan().is_home_context(host)
    }

    /// What a SIP URI outside the home domain dials, if it is a number. A softphone returns a call to the From that the
    /// trunk wrote, whose host is the trunk, an address inside its network, or its provider's domain.
    pub fn number_at_other_host(&self, uri: &Uri<'_>) -> Option<Number> {
        let (dialled, resolved) = self.plan().read(&Uri::parse(&self.at_home(uri)?).ok()?)?;
        (dialled.is_global() || is_phone(uri) || uri.ip().is_some() || self.is_trunk_host(uri)).then_some(resolved)
    }

    /// The global number that a Request-URI can reach, at whichever host.
    pub fn global_number_of(&self, uri: &Uri<'_>) -> Option<Number> {
        let number = self.number_of(uri).or_else(|| self.number_of(&Uri::parse(&self.at_home(uri)?).ok()?))?;
        // A trunk gets a local number without its context, and may take a `#` for the end of dialling.
        let plan = &self.settings.numbering;
        plan.reachable(&plan.resolve(&Number::parse(number.as_str().trim_end_matches('#')).ok()?))
    }

    /// The public identities that a Request-URI may mean, the likeliest first.
    pub fn identities_of(&self, uri: &Uri<'_>) -> Vec<Impu> {
        match self.open_temporary_gruu(uri) {
            Some((_, owner)) => vec![owner],
            None => self.plan().identities_of(uri),
        }
    }

    /// The user location query, for each identity that `uri` may mean until the HSS knows one. An answer that holds no
    /// decision is an error.
    pub async fn locate(
        &self,
        hss: &dyn Cx,
        uri: &Uri<'_>,
        originating: bool,
    ) -> Result<Option<(Impu, LocationInfoAnswer)>, CxError> {
        for impu in self.identities_of(uri) {
            let lir = LocationInfoRequest { public_identity: impu.to_string(), originating, ..Default::default() };
            let answer = hss.location_info(lir).await?;
            if Location::of(&answer)? != Location::Unknown {
                return Ok(Some((impu, answer)));
            }
        }
        Ok(None)
    }

    /// The user part of a new temporary GRUU (RFC 5627 §5.1), which seals all that is needed to route to it.
    pub fn temporary_gruu(&self, registration: u64, impu: &str) -> String {
        let sealed = self.seal(TEMPORARY_GRUU, &[&registration.to_be_bytes(), impu.as_bytes()].concat());
        format!("{TEMPORARY_GRUU_PREFIX}{sealed}")
    }

    /// The registration and the owner of a temporary GRUU of ours.
    pub fn open_temporary_gruu(&self, uri: &Uri<'_>) -> Option<(u64, Impu)> {
        let bytes = self.open(TEMPORARY_GRUU, uri.unescaped_user()?.strip_prefix(TEMPORARY_GRUU_PREFIX)?)?;
        let (registration, impu) = bytes.split_first_chunk()?;
        Some((u64::from_be_bytes(*registration), Impu::parse(str::from_utf8(impu).ok()?).ok()?))
    }

    fn plan(&self) -> Plan<'_> {
        Plan { home: &self.domain, numbering: &self.settings.numbering }
    }
}

/// Reads the numbers in URIs by the home network's numbering plan.
struct Plan<'a> {
    home: &'a Domain,
    numbering: &'a NumberingPlan,
}

impl Plan<'_> {
    fn is_home(&self, uri: &Uri<'_>) -> bool {
        uri.host().is_some_and(|host| self.is_home_host(host))
    }

    fn is_home_host(&self, host: &str) -> bool {
        host.trim_end_matches('.').eq_ignore_ascii_case(self.home.as_str())
    }

    fn number_of(&self, uri: &Uri<'_>) -> Option<Number> {
        self.read(uri).map(|(_, resolved)| resolved)
    }

    /// The number as it was dialled, and what the plan makes of it.
    fn read(&self, uri: &Uri<'_>) -> Option<(Number, Number)> {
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
                self.numbering.resolve_with_prefix(&prefix, &dialled)
            }
            Some(context) if !self.is_home_context(&context) => dialled.clone(),
            _ => self.numbering.resolve(&dialled),
        };
        Some((dialled, resolved))
    }

    /// TS 24.229 §7.2A.10.3: a geo-local number has its access network in front of the home domain.
    fn is_home_context(&self, domain: &str) -> bool {
        self.is_home_host(domain) || domain.match_indices('.').any(|(at, _)| self.is_home_host(&domain[at + 1..]))
    }

    fn identities_of(&self, uri: &Uri<'_>) -> Vec<Impu> {
        let numbers =
            self.read(uri).map(|(dialled, resolved)| self.numbering.identities(&dialled, &resolved, self.home));
        let mut identities = numbers.unwrap_or_default();
        // A subscriber can have an identity in another domain, so only the HSS knows whether this is ours.
        if let Some(itself) = uri.host().and_then(|_| Impu::parse(uri.as_str()).ok()) {
            // A GRUU is its owner's URI with a parameter more, whatever that looks like.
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

fn is_phone(uri: &Uri<'_>) -> bool {
    uri.param("user").is_some_and(|user| user.eq_ignore_ascii_case("phone"))
}

#[cfg(test)]
mod tests {
    use ims_runtime::settings::from_flags;

    use super::*;

    fn number(flags: &[&str], uri: &str) -> Option<String> {
        let plan = Plan { home: &"home.net".parse().unwrap(), numbering: &from_flags(flags).unwrap() };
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
        let plan = Plan { home: &"home.net".parse().unwrap(), numbering: &from_flags(&[]).unwrap() };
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
