//! Which store a process keeps its records in: Redis if one is named, or else a file, or else memory.

use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;

use anyhow::{Context as _, Result};
use clap::Args;
use ims_cscf::Cscf;
use ims_runtime::{Context, Health};
use ims_store::{Options, RedisUrl, SealingKey, Store};

use crate::settings::secret;

#[derive(Args, Clone)]
#[command(next_help_heading = "Stores")]
pub struct Stores {
    /// The Redis for registration state, as redis://:PASSWORD@HOST:6379, redis+sentinel://HOST,.../SERVICE or
    /// redis+cluster://HOST,...; rediss in place of redis uses TLS
    #[arg(long, value_name = "URL", value_parser = secret::<RedisUrl>())]
    pub redis: Option<RedisUrl>,
    /// The Redis for subscribers [default: the same Redis]
    #[arg(long, value_name = "URL", value_parser = secret::<RedisUrl>())]
    subscriber_redis: Option<RedisUrl>,
    /// What every key starts with, so that several cores can share one Redis
    #[arg(long, value_name = "TEXT", default_value = "ims")]
    redis_prefix: String,
    /// How many replicas of Redis must have each write before it counts; wait=N in a URL overrides it
    #[arg(long, value_name = "N", default_value_t = 0)]
    redis_wait: u8,
    /// Without Redis, keep records in this directory [default: in memory, until the process ends]
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// Encrypts K, OPc and H(A1) in the stores: 32 bytes as 64 hex digits
    #[arg(long, value_name = "KEY", value_parser = secret::<SealingKey>())]
    sealing_key: Option<SealingKey>,
}

/// Keeps an S-CSCF off the state store, and unready, until its sealing key is seen to fit. Of that store's records
/// only `user` is sealed, which earlier releases kept in a table for each pool.
pub fn check_state_key(scscf: &Cscf, own: &ims_scscf::Name, state: &Store) {
    let directory = scscf.current_directory();
    let others = directory.scscf.iter().map(|pool| pool.name.as_str()).filter(|name| *name != own.as_str());
    let pools: Vec<_> = std::iter::once(own.as_str()).chain(others).map(String::from).collect();
    state.check_key(&scscf.context, "user", &pools);
}

impl Stores {
    pub fn state(&self, context: &Context) -> Result<Store> {
        self.open(context, "state", self.redis.as_ref())
    }

    /// The state store, if other processes share it, for a process that is ready without it.
    pub fn shared_state(&self, context: &Context) -> Result<Option<Store>> {
        let context = Context { health: Health::default(), ..context.clone() };
        self.redis.is_some().then(|| self.state(&context)).transpose()
    }

    pub fn subscribers(&self, context: &Context) -> Result<Store> {
        self.open(context, "subscribers", self.subscriber_redis.as_ref().or(self.redis.as_ref()))
    }

    fn open(&self, context: &Context, name: &'static str, redis: Option<&RedisUrl>) -> Result<Store> {
        let (prefix, key) = (self.redis_prefix.clone(), self.sealing_key.clone());
        let options = Options { name, prefix, key, wait: self.redis_wait };
        match (redis, &self.data) {
            (Some(url), _) => Ok(Store::redis(url, context, options)),
            (None, Some(directory)) => {
                let made = DirBuilder::new().recursive(true).mode(0o700).create(directory);
                made.with_context(|| format!("cannot make {}", directory.display()))?;
                Ok(Store::file(directory.join(format!("{name}.redb")), context, options)?)
            }
            (None, None) => {
                tracing::warn!(store = name, "without --redis or --data, this store ends with the process");
                Ok(Store::memory(context, options))
            }
        }
    }
}
