//! A simulated subscriber's secret, from the command line.

use anyhow::{Context, Result, bail};
use ims_auth::{K, Keys, Op, Opc, Sqn};
use ims_ue::Credentials;

use crate::input::read_password;

// Keys are plain strings here, because clap repeats a value that it cannot parse.
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("operator_key").args(["opc", "op"]).conflicts_with("password"))]
pub struct Secret {
    /// AKA: the subscriber key
    #[arg(long, value_name = "HEX", requires = "operator_key")]
    k: Option<String>,
    /// AKA: OPc
    #[arg(long, value_name = "HEX")]
    opc: Option<String>,
    /// AKA: OP, in place of OPc
    #[arg(long, value_name = "HEX")]
    op: Option<String>,
    /// AKA: the highest sequence number that the card has seen
    #[arg(long, value_name = "HEX", default_value = "0", conflicts_with = "password")]
    sqn: Sqn,
    /// Digest: the password, or - to read it from standard input
    #[arg(long)]
    password: Option<String>,
}

impl Secret {
    pub fn credentials(&self) -> Result<Credentials> {
        if let Some(password) = &self.password {
            return Ok(Credentials::digest(&read_password(password.clone())?));
        }
        let k = self.k.as_deref().context("give --k or --password")?;
        Ok(Credentials::aka(keys(k, self.opc.as_deref(), self.op.as_deref())?, self.sqn))
    }
}

pub fn keys(k: &str, opc: Option<&str>, op: Option<&str>) -> Result<Keys> {
    let k = K::from_hex(k).context("--k")?;
    let opc = match (opc, op) {
        (Some(opc), _) => Opc::from_hex(opc).context("--opc")?,
        (_, Some(op)) => Opc::derive(&k, &Op::from_hex(op).context("--op")?),
        _ => bail!("--k needs --opc or --op"),
    };
    Ok(Keys { k, opc })
}
