//! The P-CSCF's security associations (TS 33.203 §7).
//!
//! ESP is addressed to one replica, so that replica alone holds a phone's sets, and memory has the last word. Each
//! change is stored before it takes effect on the wire, for the process that next runs on this address.

mod index;
mod keeping;
mod set;
mod sets;
mod settings;

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

use ims_auth::{Ck, Ik};
use ims_cscf::Cscf;
use ims_esp::Esp;
use ims_identity::Impi;
use ims_ipsec::{Endpoint, Mode, Offer, Policy, SecurityList, Spi};
use ims_runtime::{Condition, UnixTime};
use ims_sip::{Channel, Flow, Transport};
use ims_store::Table;
use parking_lot::Mutex;

use self::index::Index;
use self::set::Set;
pub use self::set::{Stage, Terms};
use self::sets::{AWAIT_AUTH, Sets};
pub use self::sets::{Holder, MAX_SETS};
pub use self::settings::{BadIpsecSettings, IpsecSettings, SecAgree};
use crate::agreement::Disagreement;
use crate::refusal::Refusal;

/// Two random SPIs clash with one of two million others once in a thousand draws.
const SPI_DRAWS: usize = 16;

pub struct Ipsec {
    cscf: Cscf,
    esp: Esp,
    pub endpoint: ims_sip::Endpoint,
    pub policy: Policy,
    max_phones: usize,
    index: Mutex<Index>,
    table: Table<Sets>,
    /// The phones whose sets are newer in the index than in the store.
    unsaved: Mutex<BTreeSet<Holder>>,
    /// The stored sets have been read.
    resumed: Condition,
}

/// The set that a request came over.
pub struct Protected {
    pub holder: Holder,
    pub impi: Impi,
    pub channel: Channel,
    pub stage: Stage,
    pub is_encapsulated: bool,
    /// Of the phone's open challenge, whichever set that made.
    pub terms: Option<Terms>,
    /// Our address and protected server port.
    pub local: SocketAddr,
}

/// What a challenge makes a temporary set from.
pub struct Challenged<'a> {
    pub holder: Holder,
    pub impi: &'a Impi,
    pub over: Option<Channel>,
    pub client: &'a SecurityList,
    pub chosen: Offer,
    pub nonce: &'a str,
    pub keys: (Ck, Ik),
}

impl Ipsec {
    pub fn can_encapsulate(&self) -> bool {
        self.esp.encapsulation_port().is_some()
    }

    pub fn serves(&self, phone: IpAddr) -> bool {
        self.esp.address_for(phone).is_some()
    }

    /// Until the stored sets are read, a phone that has none here may yet have one.
    pub fn check_resumed(&self) -> Result<(), Refusal> {
        if self.resumed.holds() { Ok(()) } else { Err(Refusal::Resuming) }
    }

    /// A request over a new set takes it into use.
    pub async fn received_over(&self, channel: Channel) -> Result<Protected, Refusal> {
        let protected = self.describe(channel).ok_or(Refusal::NoAssociation)?;
        match protected.stage {
            Stage::Failed => return Err(Refusal::NoAssociation),
            // If the store is unreachable, the set is in use all the same, and is stored later.
            Stage::New => drop(self.update(protected.holder, |sets, now| sets.take_into_use(channel, now)).await),
            Stage::Temporary | Stage::InUse | Stage::Old => {}
        }
        Ok(protected)
    }

    fn describe(&self, channel: Channel) -> Option<Protected> {
        let index = self.index.lock();
        let holder = index.holder_of(channel)?;
        let sets = index.get(holder)?;
        let set = sets.get(channel)?;
        let terms = sets.at(Stage::Temporary).and_then(|set| set.terms.as_deref().cloned());
        let local = self.address_of(holder, set)?;
        Some(Protected {
            holder,
            impi: sets.impi.parse().ok()?,
            channel,
            stage: set.stage(),
            is_encapsulated: set.is_encapsulated,
            terms,
            local,
        })
    }

    /// The way to a phone, and our own address on it.
    pub fn way_to(&self, holder: Holder, transport: Transport) -> Option<(Flow, SocketAddr)> {
        let (channel, local) = {
            let index = self.index.lock();
            let set = index.get(holder)?.for_sending(self.now())?;
            (set.channel(), self.address_of(holder, set)?)
        };
        Some((self.esp.flow(channel, transport)?, local))
    }

    fn address_of(&self, holder: Holder, set: &Set) -> Option<SocketAddr> {
        Some(SocketAddr::new(self.esp.address_for(holder.ip)?, set.local().port_s.try_into().ok()?))
    }

    /// Makes the temporary set, and returns the Security-Server that describes it.
    pub async fn challenge(&self, challenged: Challenged<'_>) -> Result<SecurityList, Refusal> {
        let Challenged { holder, impi, over, .. } = challenged;
        self.check_resumed()?;
        let (server, superseded) = {
            let mut index = self.index.lock();
            // The S-CSCF repeats its 401 for a REGISTER that comes twice, and the phone may have had the first.
            if let Some(set) = index.get(holder).and_then(|sets| sets.made_by(challenged.nonce)) {
                let is_same = set.terms.as_ref().is_some_and(|it| it.client == challenged.client.fingerprint().0);
                let server = set.local().endpoint().and_then(|local| self.security_server(local, &challenged));
                return server.filter(|_| is_same).ok_or(Disagreement::ClientChanged.into());
            }
            // Only a user's newest challenge can be answered, so a stranger who knows one identity costs one set.
            let superseded = index.challenged(holder.user).filter(|other| *other != holder);
            if let Some(other) = superseded {
                self.change(&mut index, other, Sets::default(), |sets, _| sets.drop_temporary());
            }
            if index.get(holder).is_none() && index.len() >= self.max_phones {
                return Err(Refusal::TooManyPhones);
            }
            let (ip, is_emergency) = (holder.ip.to_string(), holder.is_emergency);
            let absent = Sets { impi: impi.to_string(), ip, is_emergency, sets: Vec::new() };
            let (server, _) = self.change(&mut index, holder, absent, |sets, now| {
                sets.make_room(over, now);
                let (set, server) = (0..SPI_DRAWS).find_map(|_| self.temporary_set(sets, &challenged, now))?;
                sets.sets.push(set);
                Some(server)
            });
            (server.ok_or(Refusal::TooManyPhones)?, superseded)
        };
        for changed in superseded.into_iter().chain([holder]) {
            self.save(changed).await.inspect_err(|_| {
                self.change(&mut self.index.lock(), holder, Sets::default(), |sets, _| sets.abandon(challenged.nonce));
            })?;
        }
        Ok(server)
    }

    /// Handsets fail on algorithms that they do not know, and on a 401 that a list of eight has split in two.
    fn security_server(
        &self,
        local: Endpoint,
        Challenged { client, chosen, .. }: &Challenged<'_>,
    ) -> Option<SecurityList> {
        let is_common = |suite: &_| client.offers().any(|offer| offer.suite == *suite && offer.mode == chosen.mode);
        let common = Policy::new(self.policy.allowed().iter().copied().filter(is_common)).ok()?;
        Some(common.security_server(local, chosen.mode))
    }

    /// `None` if the SPIs that were drawn are taken.
    fn temporary_set(&self, sets: &Sets, challenged: &Challenged<'_>, now: UnixTime) -> Option<(Set, SecurityList)> {
        let Challenged { holder, over, client, chosen, nonce, keys: (ck, ik), .. } = challenged;
        let local = self.draw_endpoint(sets)?;
        let server = self.security_server(local, challenged)?;
        // A challenge over a temporary set goes on with the attempt that made it.
        let earlier = over.and_then(|over| sets.get(over)?.terms.as_ref());
        let terms = Terms {
            client: client.fingerprint().0.into(),
            server: server.fingerprint().0.into(),
            nonce: (*nonce).into(),
            is_initial: earlier.map_or(over.is_none(), |terms| terms.is_initial),
        };
        let set = Set {
            stage: Stage::Temporary.into(),
            expires_at: (now + AWAIT_AUTH).as_millis(),
            suite: chosen.suite.to_string(),
            is_encapsulated: chosen.mode == Mode::UdpEncapsulatedTunnel,
            local: Some(local.into()),
            peer: Some(chosen.endpoint.into()),
            keys: Set::seal_keys(&self.cscf, ck, ik),
            terms: Some(Box::new(terms)),
            counters: Some(Default::default()),
            made_at: now.as_millis(),
        };
        self.esp.install(set.activated(&self.cscf, holder.ip)?).ok()?;
        Some((set, server))
    }

    /// TS 33.203 §7.4: the server port stays, and each set of a phone has another client port.
    fn draw_endpoint(&self, sets: &Sets) -> Option<Endpoint> {
        let spi = || Spi::new(u32::from_be_bytes(self.cscf.context.entropy.bytes()).max(256));
        let is_spare =
            |port: &_| sets.sets.iter().all(|set| set.local().endpoint().is_none_or(|it| it.port_c != *port));
        let kept = sets.sets.last().and_then(|set| set.local().endpoint()).map(|it| it.port_s);
        let port_s = kept.unwrap_or(self.esp.server_port());
        let port_c = self.esp.client_ports().iter().copied().find(|port| *port != port_s && is_spare(port))?;
        Some(Endpoint { spi_c: spi()?, spi_s: spi()?, port_c, port_s })
    }

    /// Every allowed pair, for a 494. Nothing is set up with its SPIs.
    pub fn capabilities(&self) -> Option<SecurityList> {
        let (spi_c, spi_s) = Spi::new(1).zip(Spi::new(2))?;
        let (port_c, port_s) = (*self.esp.client_ports().first()?, self.esp.server_port());
        Some(self.policy.security_server(Endpoint { spi_c, spi_s, port_c, port_s }, Mode::Transport))
    }

    /// A REGISTER got 200, and leaves its phone registered `until` then. Returns the other users who lost their sets by it.
    pub async fn accepted(&self, over: &Protected, until: Option<UnixTime>) -> Result<Vec<Holder>, Refusal> {
        self.update(over.holder, |sets, now| sets.accept(over.channel, until, now)).await
    }

    /// A REGISTER for the challenge with this nonce was refused for good.
    pub async fn refused(&self, holder: Holder, over: Option<Channel>, nonce: Option<&str>) {
        let ending = self.update(holder, |sets, now| {
            over.into_iter().for_each(|channel| sets.fail(channel, now));
            nonce.into_iter().for_each(|nonce| sets.abandon(nonce));
        });
        // The refusal matters more to the phone than the store's trouble, and the record has a lifetime.
        let _ = ending.await;
    }

    pub fn established(&self, holder: Holder) -> Vec<Channel> {
        self.index.lock().get(holder).map(Sets::established).unwrap_or_default()
    }

    /// The network has ended the last registration that these sets were for.
    pub async fn deregistered(&self, holder: Holder, channels: &[Channel]) -> Result<(), Refusal> {
        self.update(holder, |sets, now| sets.close(channels, now)).await.map(drop)
    }

    /// The network has made the last registration that these sets are for end at `until`.
    pub async fn shortened(&self, holder: Holder, channels: &[Channel], until: UnixTime) -> Result<(), Refusal> {
        self.update(holder, |sets, _| sets.shorten(channels, until)).await.map(drop)
    }

    async fn update(&self, holder: Holder, edit: impl FnOnce(&mut Sets, UnixTime)) -> Result<Vec<Holder>, Refusal> {
        let (has_changed, displaced) = self.change(&mut self.index.lock(), holder, Sets::default(), |sets, now| {
            let before = sets.clone();
            edit(sets, now);
            *sets != before
        });
        for holder in displaced.iter().copied().chain(has_changed.then_some(holder)) {
            self.save(holder).await?;
        }
        Ok(displaced)
    }

    /// Keeps the index and the packet layer in step with an edit. Also returns the users who lost their sets by it.
    fn change<T>(
        &self,
        index: &mut Index,
        holder: Holder,
        absent: Sets,
        edit: impl FnOnce(&mut Sets, UnixTime) -> T,
    ) -> (T, Vec<Holder>) {
        let mut sets = index.take(holder).unwrap_or(absent);
        let before: Vec<_> = sets.sets.iter().map(Set::channel).collect();
        let outcome = edit(&mut sets, self.now());
        before.into_iter().filter(|it| sets.get(*it).is_none()).for_each(|it| self.esp.remove(it));
        let displaced = index.put(holder, sets);
        // With ealg=null, what we sent to the last user of an address could be read by the next.
        let lost = displaced.iter().filter_map(|other| index.take(*other)).flat_map(|sets| sets.sets);
        lost.for_each(|set| self.esp.remove(set.channel()));
        (outcome, displaced)
    }

    fn now(&self) -> UnixTime {
        self.cscf.context.clock.now()
    }
}
