//! A phone and a P-CSCF that share keys.

use ims_ipsec::{Associations, SaEndpoint, Spi, Suite};

pub fn phone(suite: Suite) -> Associations {
    associations(suite, end(1000, 41_001), end(2000, 5062))
}

pub fn pcscf(suite: Suite) -> Associations {
    associations(suite, end(2000, 5062), end(1000, 41_001))
}

fn associations(suite: Suite, local: SaEndpoint, peer: SaEndpoint) -> Associations {
    Associations::new(suite, &[1; 16].into(), &[2; 16].into(), local, peer).expect("the four SPIs differ")
}

fn end(first_spi: u32, first_port: u16) -> SaEndpoint {
    let [spi_c, spi_s] = [first_spi, first_spi + 1].map(|spi| Spi::new(spi).expect("the SPI is not 0"));
    let [port_c, port_s] = [first_port, first_port + 1].map(|port| port.try_into().expect("the port is not 0"));
    SaEndpoint { spi_c, spi_s, port_c, port_s }
}
