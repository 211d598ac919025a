//! The checks of sec-agree, and of the SA set that a request came over (RFC 3329 §2.3.1, TS 33.203 §7.2).

use ims_ipsec::{Integrity, SecurityList, Spi};
use ims_sip::{HeaderName, Request};

use super::evidence::{Evidence, SECURITY_CLIENT, blame, describe, header, require};
use crate::conformance::Fault;
use crate::conformance::transcript::SaPath;

const SECURITY_VERIFY: HeaderName = HeaderName::new("Security-Verify");

pub(in crate::conformance) fn security_client_of(request: &Request) -> Result<SecurityList, String> {
    require(request.headers().contains(SECURITY_CLIENT), "there is no Security-Client header")?;
    list(request, SECURITY_CLIENT)
}

fn list(request: &Request, name: HeaderName) -> Result<SecurityList, String> {
    SecurityList::parse(request.headers().all(name)).map_err(|error| format!("{name} cannot be read: {error}"))
}

/// The new set has the keys of the challenge and the best algorithms of both lists, so arriving over it proves all three.
pub(super) fn came_over(Evidence { answer, .. }: Evidence<'_>, expected: SaPath) -> Result<(), Fault> {
    require(answer.path == expected, format!("the REGISTER came {}", describe(answer.path)))
        .map_err(|reason| blame(&answer.request, HeaderName::VIA, reason))
}

pub(super) fn security_client(Evidence { exchange, answer, .. }: Evidence<'_>) -> Result<(), Fault> {
    header(&answer.request, SECURITY_CLIENT, |_| {
        let (first, second) = (security_client_of(&exchange.first.request)?, security_client_of(&answer.request)?);
        require(second.same_as(&first), format!("the challenged REGISTER had {first}"))?;
        [Integrity::HmacMd5, Integrity::HmacSha1].into_iter().try_for_each(|wanted| {
            let offered = second.offers().any(|offer| offer.suite.integrity() == wanted);
            require(offered, format!("ipsec-3gpp is not offered with {wanted}"))
        })
    })
}

pub(super) fn security_verify(Evidence { exchange, answer, .. }: Evidence<'_>) -> Result<(), Fault> {
    header(&answer.request, SECURITY_VERIFY, |_| {
        let sent = exchange.challenge.security_server.clone().unwrap_or_default();
        require(list(&answer.request, SECURITY_VERIFY)?.same_as(&sent), format!("Security-Server was {sent}"))
    })
}

/// TS 24.229 §5.1.1.5.3.
pub(super) fn new_spis(Evidence { exchange, answer, .. }: Evidence<'_>) -> Result<(), Fault> {
    let spis = |request| -> Result<Vec<Spi>, String> {
        let list = security_client_of(request)?;
        Ok(list.offers().flat_map(|offer| [offer.endpoint.spi_c, offer.endpoint.spi_s]).collect())
    };
    header(&answer.request, SECURITY_CLIENT, |_| {
        let (old, new) = (spis(&exchange.first.request)?, spis(&answer.request)?);
        require(!new.is_empty(), "it has no ipsec-3gpp entry that a set can be built from")?;
        let reused = new.iter().find(|spi| old.contains(spi));
        reused.map_or(Ok(()), |spi| Err(format!("the challenged REGISTER had the SPI {spi} too")))
    })
}
