//! All the phones of a run, and how each stands before the load begins.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::timeout;

use super::phone::{Mail, Order, Phone};
use super::subscriber::{MAKES, Make, Subscriber};
use super::{Plan, World};
use crate::checker::Standing;
use crate::journal::{Allowance, Outcome, PhoneId, Step};

/// Phones that act at once, outside the load.
pub(super) const AT_ONCE: usize = 8;
/// For each step outside the load.
pub(super) const ATTEMPTS: usize = 3;

pub struct Fleet {
    pub(super) world: Arc<World>,
    /// Those that the load draws on. The others are silent from before it until the check.
    pub(super) active: Vec<PhoneId>,
    /// Those that have registered, and send a further REGISTER only if a fault has them do so. Each eight in a row have every make.
    pub silent: Vec<PhoneId>,
    mailboxes: Vec<mpsc::Sender<Mail>>,
    first_addresses: Vec<IpAddr>,
}

impl Fleet {
    pub async fn start(plan: Plan) -> Result<Self> {
        let maximum = getrlimit(Resource::Nofile).maximum;
        setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).context("cannot allow more sockets")?;
        let (population, mut random) = (plan.population, StdRng::seed_from_u64(plan.seed));
        let world = Arc::new(World {
            plan,
            start: Instant::now(),
            phase: Default::default(),
            journal: Default::default(),
            holding: watch::Sender::new(None),
            addresses_used: 0.into(),
            messages_sent: 0.into(),
            flows_changed: 0.into(),
        });
        let (mut mailboxes, mut first_addresses) = (Vec::new(), Vec::new());
        for id in population.phones().chain(population.checkers()) {
            let (mailbox, orders) = mpsc::channel(1);
            let phone = Phone::open(&world, id)?;
            first_addresses.push(phone.address());
            tokio::spawn(phone.serve(orders));
            mailboxes.push(mailbox);
        }

        // Of 20 phones, 4 register and fall silent, 1 deregisters and falls silent, and 3 come only during the load.
        let in_order: Vec<_> = population.phones().collect();
        let mut groups: Vec<_> = in_order.chunks(MAKES).collect();
        groups.shuffle(&mut random);
        let phones = groups.concat();
        let share = phones.len() / 20;
        let (silent, active) = (phones[share..5 * share].to_vec(), phones[5 * share..].to_vec());
        let fleet = Self { world, active, silent, mailboxes, first_addresses };
        let each = phones[..17 * share].iter().enumerate().map(|(rank, &phone)| fleet.prepare(phone, rank >= share));
        stream::iter(each).buffer_unordered(AT_ONCE).try_collect::<()>().await?;
        Ok(fleet)
    }

    /// Runs `fault` at a moment when `count` phones have had a 401 and have not yet answered it.
    pub async fn while_challenged(&self, count: usize, fault: impl Future<Output = Result<()>>) -> Result<()> {
        let (holding, mut watcher) = (&self.world.holding, self.world.holding.subscribe());
        holding.send_replace(Some(0));
        let enough = async { watcher.wait_for(|held| *held >= Some(count)).await.map(drop) };
        let done = match timeout(Duration::from_secs(30), enough).await {
            Ok(_) => fault.await,
            Err(late) => Err(late).with_context(|| format!("fewer than {count} phones were challenged")),
        };
        holding.send_replace(None);
        done
    }

    /// How often a keep-alive has made a phone register again.
    pub fn flows_changed(&self) -> u32 {
        self.world.flows_changed.load(Ordering::Relaxed)
    }

    /// On the journal's clock.
    pub fn now(&self) -> Duration {
        self.world.now()
    }

    pub fn allow(&self, allowance: Allowance) {
        self.world.journal.lock().allowances.push(allowance);
    }

    /// The silent phones that use IPsec, with their addresses.
    pub fn silent_with_ipsec(&self) -> Vec<(PhoneId, IpAddr)> {
        let first = self.world.plan.population.phones().start;
        let protected = self.silent.iter().filter(|&&phone| self.uses_ipsec(phone));
        protected.map(|&phone| (phone, self.first_addresses[phone - first])).collect()
    }

    /// Has a phone register anew, as it does when it finds its security associations dead.
    pub async fn start_over(&self, phone: PhoneId) -> Result<()> {
        self.require("REGISTER without security associations", phone, Order::StartOver).await.map(drop)
    }

    /// Has silent phones of every make move or deregister, other ones in each turn. Nothing will repair the loss of that.
    pub async fn change_silent(&self, turn: usize) -> Result<()> {
        let phones = self.silent.chunks_exact(MAKES).cycle().nth(turn).context("too few silent phones")?;
        try_join_all(phones.iter().map(|&phone| self.order(phone, Order::Change))).await.map(drop)
    }

    pub(super) fn uses_ipsec(&self, phone: PhoneId) -> bool {
        Subscriber(phone).make(self.world.plan.addressing) == Make::Ipsec
    }

    /// Gives an order that must succeed at the first attempt, and tells whether it has.
    pub(super) async fn require(&self, what: &str, phone: PhoneId, order: Order) -> Result<bool> {
        let began = self.now();
        let outcome = self.order(phone, order).await?;
        let succeeded = outcome == Outcome::Accepted;
        self.world.journal.lock().steps.push(Step { phone, what: what.to_owned(), began, outcome });
        Ok(succeeded)
    }

    pub(super) fn standing(&self, phone: PhoneId) -> Standing {
        Standing::of(self.world.journal.lock().operations.iter().filter(|it| it.phone == phone))
    }

    pub(super) async fn order(&self, phone: PhoneId, order: Order) -> Result<Outcome> {
        let (reply, outcome) = oneshot::channel();
        let mailbox = &self.mailboxes[phone - self.world.plan.population.phones().start];
        mailbox.send((order, reply)).await.ok().context("a phone has stopped")?;
        outcome.await?
    }

    async fn prepare(&self, phone: PhoneId, stays: bool) -> Result<()> {
        let mut outcome = Outcome::Unanswered;
        for _ in 0..ATTEMPTS {
            outcome = self.order(phone, Order::Register).await?;
            if outcome == Outcome::Accepted && !stays {
                outcome = self.order(phone, Order::Deregister).await?;
            }
            if outcome == Outcome::Accepted {
                return Ok(());
            }
        }
        bail!("before any fault, phone {phone} got: {outcome}")
    }
}
