//! The settings that several commands share.

use std::ffi::OsStr;
use std::fmt::Display;
use std::marker::PhantomData;
use std::net::SocketAddr;
use std::str::FromStr;

use anyhow::Result;
use clap::builder::TypedValueParser;
use clap::error::ErrorKind;
use clap::{Arg, Args, Command};
use ims_cscf::Cscf;
use ims_hss::AdminToken;
use ims_identity::Domain;
use ims_runtime::Context;
use ims_runtime::directory::{self, Directory};

/// Where each role listens unless told otherwise, so that four plain commands make a core.
pub const PCSCF_SIP: &str = "127.0.0.1:5060";
pub const PCSCF_CORE_SIP: &str = "127.0.0.1:5070";
pub const ICSCF_SIP: &str = "127.0.0.1:5080";
pub const SCSCF_SIP: &str = "127.0.0.1:5090";
pub const HSS_CX: &str = "127.0.0.1:50051";

#[derive(Args, Clone)]
#[command(next_help_heading = "Network")]
pub struct Home {
    /// The home network's domain, which is also the realm
    #[arg(long, value_name = "NAME", default_value = Domain::TEST_NETWORK)]
    pub domain: Domain,
}

/// What a CSCF that runs alone must be told of the others.
#[derive(Args)]
#[command(next_help_heading = "Network")]
pub struct Network {
    /// Where the other roles are, as YAML [default: each at its default address]
    #[arg(long, value_name = "YAML")]
    directory: Option<Directory>,
    #[command(flatten)]
    pub home: Home,
    #[command(flatten)]
    sip: ims_cscf::Settings,
}

impl Network {
    pub fn cscf(self, context: &Context) -> Result<Cscf> {
        let domain = self.home.domain;
        let directory = match self.directory {
            Some(directory) => directory,
            None => one_pool(&domain, ICSCF_SIP.parse()?, &[SCSCF_SIP.parse()?], HSS_CX.parse()?),
        };
        Ok(Cscf { context: context.clone(), domain, directory: directory.fixed(), settings: self.sip })
    }
}

/// The directory of a core on one machine.
pub fn one_pool(domain: &Domain, icscf: SocketAddr, scscfs: &[SocketAddr], hss: SocketAddr) -> Directory {
    use directory::{Address, Pool};
    let name = ims_scscf::Name::of(domain).as_str().into();
    let replicas = scscfs.iter().copied().map(Address::Ip).collect();
    let pool = Pool { name, capabilities: Vec::new(), weight: 1, replicas };
    Directory { icscf: vec![Address::Ip(icscf)], scscf: vec![pool], hss: vec![Address::Ip(hss)], peers: Vec::new() }
}

#[derive(Args, Clone)]
#[command(next_help_heading = "HSS")]
pub struct Admin {
    /// Where the admin API listens
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080", value_parser = address_or_url)]
    pub admin: SocketAddr,
    /// The bearer token of the admin API, which needs one anywhere but on loopback
    #[arg(long, value_name = "TOKEN", value_parser = secret::<AdminToken>())]
    pub admin_token: Option<AdminToken>,
}

/// `IMS_ADMIN` also tells `ims subscriber` where to go, and is then a URL.
fn address_or_url(text: &str) -> Result<SocketAddr, std::net::AddrParseError> {
    text.trim_start_matches("http://").trim_end_matches('/').parse()
}

/// Parses as `FromStr` does, but an error does not repeat the value, as clap's own would.
pub fn secret<T>() -> Secret<T> {
    Secret(PhantomData)
}

#[derive(Clone)]
pub struct Secret<T>(PhantomData<T>);

impl<T: FromStr<Err: Display> + Clone + Send + Sync + 'static> TypedValueParser for Secret<T> {
    type Value = T;

    fn parse_ref(&self, _: &Command, arg: Option<&Arg>, value: &OsStr) -> Result<T, clap::Error> {
        value.to_string_lossy().parse().map_err(|cause| {
            let flag = arg.and_then(Arg::get_long).unwrap_or_default();
            clap::Error::raw(ErrorKind::ValueValidation, format!("invalid value for --{flag}: {cause}\n"))
        })
    }
}
