//! Going on after the state store has lost the IP address check table.
//!
//! The S-CSCF still has each Path, whose token says where the phone registered from. A missing entry is believed to be
//! lost only if its token is older than the table: otherwise it was removed, and the address may be another's now.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use ims_cscf::{Cscf, header, recall};
use ims_runtime::{Clock, UnixTime};
use ims_sip::{HeaderName, NameAddr, Request};
use ims_store::{Change, Record, Store, StoreError, Table, Update};
use tokio::sync::Semaphore;

use crate::association::{Entries, Place};
use crate::flow::FlowToken;
use crate::phone::Phone;
use crate::record::{Association, Registration, Watch, is_same_uri};
use crate::refusal::Refusal;
use crate::{Pcscf, identity};

const KEY: &str = "table";
/// How soon an emptied store is noticed if no phone is missed.
const WATCH_INTERVAL: Duration = Duration::from_secs(10);
/// A table that is older than the longest registration that is usual has nothing left to recall.
const LONGEST_REGISTRATION: Duration = Duration::from_secs(600_000);
/// Questions under way. After a loss, a stranger's request causes one too.
const MAX_QUESTIONS: usize = 64;

/// The one record of its kind. It goes only when the store is emptied.
#[derive(Clone, PartialEq, prost::Message)]
struct Epoch {
    /// Milliseconds since 1970.
    #[prost(uint64, tag = "1")]
    began_at: u64,
    /// Some replica has seen something that is older, so this is not the first.
    #[prost(bool, tag = "2")]
    follows_loss: bool,
}

impl Record for Epoch {
    const KIND: &'static str = "epoch";
    const FORMAT: u32 = 1;
    const SECRET: bool = false;
}

pub struct Recall {
    epochs: Table<Epoch>,
    clock: Clock,
    /// The earliest time at which this replica knows that there was a table.
    earliest: AtomicU64,
    questions: Semaphore,
}

impl Recall {
    pub fn start(cscf: &Cscf, store: &Store) -> Arc<Self> {
        let (clock, shutdown) = (cscf.context.clock, cscf.context.shutdown.clone());
        let (earliest, questions) = (AtomicU64::new(u64::MAX), Semaphore::new(MAX_QUESTIONS));
        let recall = Arc::new(Self { epochs: store.table(), clock, earliest, questions });
        let watcher = recall.clone();
        cscf.context.shutdown.spawn(async move {
            while !shutdown.is_stopping() {
                // The store itself reports an outage.
                let pause = if watcher.epoch().await.is_ok() { WATCH_INTERVAL } else { WATCH_INTERVAL / 10 };
                let _ = tokio::time::timeout(pause, shutdown.stopping()).await;
            }
        });
        recall
    }

    async fn epoch(&self) -> Result<Epoch, StoreError> {
        let decide = |stored: Option<Epoch>| {
            let mut epoch =
                stored.clone().unwrap_or(Epoch { began_at: self.clock.now().as_millis(), follows_loss: false });
            epoch.follows_loss |= self.earliest.load(Ordering::Relaxed) < epoch.began_at;
            let is_stored = stored.as_ref() == Some(&epoch);
            Ok::<_, StoreError>(if is_stored {
                Update::Keep(epoch)
            } else {
                Update::Write(Change::put(epoch.clone()), epoch)
            })
        };
        let epoch = self.epochs.update(KEY, decide).await?;
        self.earliest.fetch_min(epoch.began_at, Ordering::Relaxed);
        Ok(epoch)
    }
}

impl Pcscf {
    /// Whether the entry for a token went with the table, and nobody else has registered at its place since.
    pub(crate) async fn was_lost(&self, token: &FlowToken, found: &Entries) -> Result<bool, StoreError> {
        if !self.cscf.settings.restoration || found.is_taken_from(token) {
            return Ok(false);
        }
        self.recall.earliest.fetch_min(token.issued_at, Ordering::Relaxed);
        Ok(token.issued_at < self.recall.epoch().await?.began_at)
    }

    /// The entries at a sender's place, with its own made again if they were lost.
    pub(crate) async fn entries_of(&self, request: &Request, phone: &Phone) -> Result<Entries, Refusal> {
        let found = self.associations.at(phone.place()).await?;
        let preferred = identity::preferred(request.headers()).into_iter().next();
        let serves =
            |it: &Registration| preferred.as_ref().is_none_or(|impu| identity::covers(&it.public_identities, impu));
        if found.of(phone, request).any(|(_, registration)| serves(registration)) || !self.cscf.settings.restoration {
            return Ok(found);
        }
        match Box::pin(self.recall(request, phone, &found)).await? {
            true => Ok(self.associations.at(phone.place()).await?),
            false => Ok(found),
        }
    }

    async fn recall(&self, request: &Request, phone: &Phone, found: &Entries) -> Result<bool, Refusal> {
        let (epoch, mut is_recalled) = (self.recall.epoch().await?, false);
        if !epoch.follows_loss || UnixTime::from_millis(epoch.began_at) + LONGEST_REGISTRATION < self.recall.clock.now()
        {
            return Ok(false);
        }
        let preferred = request.headers().list(header::P_PREFERRED_IDENTITY).flat_map(NameAddr::parse).next();
        let question = recall::question(&self.cscf, &self.core_name, preferred.unwrap_or(request.from()).uri());
        let _turn = self.recall.questions.try_acquire().map_err(|_| Refusal::Recalling)?;
        let answer = self.send_to_icscf(question).await?;
        if answer.status().code() / 100 == 5 || answer.headers().contains(HeaderName::RETRY_AFTER) {
            return Err(Refusal::Recalling);
        }
        for binding in recall::read(&answer) {
            let Some(token) = FlowToken::in_entry(&self.cscf, &binding.path) else { continue };
            if let Some(key) = key_for(&token, phone, found.has_room_for(&binding.impi))
                && self.was_lost(&token, found).await?
            {
                self.enter_again(&key, binding, &token, phone).await?;
                is_recalled = true;
            }
        }
        Ok(is_recalled)
    }

    async fn enter_again(
        &self,
        key: &str,
        binding: recall::Binding,
        token: &FlowToken,
        phone: &Phone,
    ) -> Result<(), StoreError> {
        let Ok(path) = NameAddr::parse(&binding.path).map(|entry| entry.uri()) else { return Ok(()) };
        let context = &self.cscf.context;
        let (now, is_watched) = (context.clock.now(), self.settings.watch_registrations && !token.is_emergency);
        let port = path.port().map(|port| format!(":{port}")).unwrap_or_default();
        let registration = Registration {
            impi: binding.impi.clone(),
            listening_port: token.listens_at().or(token.remote()).map(|there| there.port().into()),
            is_reliable: Some(token.transport().is_reliable()),
            pcscf: format!("{}{port}", path.host().unwrap_or_default()),
            path: path.to_string(),
            registered_as: binding.registered_as,
            public_identities: binding.public_identities,
            service_route: vec![binding.service_route],
            contact: binding.contact,
            expires_at: binding.expires_at,
            sent_by: phone.sent_by.clone(),
            port: token.remote().map_or(0, |remote| remote.port().into()),
            is_emergency: token.is_emergency,
            call_id: binding.call_id,
            cseq: binding.cseq,
            device: token.device,
            watch: is_watched.then(|| Watch { id: context.entropy.u64(), due_at: now.as_millis(), ..Watch::default() }),
            // So its next REGISTER is challenged.
            answered_challenge: false,
            expiry_before_doubt: 0,
        };
        let add = |entry: Option<Association>| {
            let mut entry = entry.unwrap_or_default().without_expired(now);
            let is_there = |(impi, it): (&str, &Registration)| match impi == binding.impi {
                true => it.path == registration.path || is_same_uri(&it.contact, &registration.contact),
                false => token.remote().is_some_and(|remote| it.holds(remote.port())),
            };
            if entry.with_users().any(is_there) {
                return Ok(Update::Keep(()));
            }
            entry.registrations.push(registration.clone());
            if token.listens_at().is_none() && token.transport() == phone.flow.transport {
                entry.keep_alive = self.first_keep_alive(phone, path.param("ob").is_some());
            }
            Ok(Update::Write(entry.into_change(now), ()))
        };
        self.associations.table.update(key, add).await
    }
}

/// Where the entry of a Path was, if `phone` is who registered it.
fn key_for(token: &FlowToken, phone: &Phone, has_room: bool) -> Option<String> {
    let (place, (by_port, by_address)) = (token.place()?, phone.place().keys());
    match (token.listens_at(), phone.place()) {
        (Some(there), Place::Address(_)) if has_room => {
            by_address.filter(|_| place == phone.place() || there == phone.listens_at)
        }
        (_, own) => (place == own).then_some(by_port),
    }
}
