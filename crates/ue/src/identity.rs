//! Who a phone says it is.

use ims_identity::{Domain, Impi, Impu};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    /// The home network, to which REGISTER is addressed.
    pub domain: Domain,
    pub impi: Impi,
    pub impu: Impu,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("an IMSI is 6 to 15 digits, and must fit an identity together with the domain")]
pub struct InvalidImsi;

impl Identity {
    /// What a phone with no ISIM derives: the private and the temporary public identity of TS 23.003 §13.3, §13.4B.
    pub fn from_imsi(imsi: &str, domain: Domain) -> Result<Self, InvalidImsi> {
        if !(6..=15).contains(&imsi.len()) || !imsi.bytes().all(|byte| byte.is_ascii_digit()) {
            return Err(InvalidImsi);
        }
        let impi = Impi::in_domain(imsi, &domain).map_err(|_| InvalidImsi)?;
        let impu = Impu::parse(&format!("sip:{impi}")).map_err(|_| InvalidImsi)?;
        Ok(Self { domain, impi, impu })
    }

    /// Whether the network finds the private identity without being told it (TS 24.229 §5.3.1.2).
    pub(crate) fn impi_is_derivable(&self) -> bool {
        Impi::derived_from(&self.impu, &self.domain).is_ok_and(|derived| derived == self.impi)
    }
}
