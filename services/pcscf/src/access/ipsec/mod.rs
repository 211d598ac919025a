//! IPsec security associations (SAs) with phones (TS 33.203 §7): creating, choosing and ending their sets.
//!
//! ESP is addressed to one replica, so that replica alone holds a phone's SA sets, and its memory is authoritative.
//! Each change is stored before it takes effect on the wire, for the process that next runs on this address.

mod database;
mod index;
mod sa_sets;
mod settings;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use ims_auth::{Ck, Ik};
use ims_cscf::{Cscf, Listener};
use ims_esp::Esp;
use ims_identity::Impi;
use ims_ipsec::{Mode, Offer, Policy, SaEndpoint, SecurityList, Spi};
use ims_runtime::UnixTime;
use ims_sip::{Channel, Flow, Transport};
use ims_store::Store;

use self::database::SaDatabase;
use self::sa_sets::AWAIT_AUTH;
pub use self::settings::{BadIpsecSettings, IpsecSettings, SecAgree};
use crate::phone::{ReceivingSaSet, SaOwner};
use crate::refusal::{Refusal, SecAgreeError};
use crate::stored::{ChallengeTerms, SaSet, SaSets, SaStage};

/// Among two million SPIs in use, about one draw of a pair in a thousand collides.
const SPI_DRAWS: usize = 16;

pub struct Ipsec {
    cscf: Cscf,
    esp: Esp,
    pub endpoint: ims_sip::Endpoint,
    pub policy: Policy,
    max_phones: usize,
    database: Arc<SaDatabase>,
}

/// The inputs from which an AKA challenge creates a temporary SA set.
pub struct AkaChallenge<'a> {
    pub owner: SaOwner,
    pub impi: &'a Impi,
    pub over: Option<Channel>,
    pub client: &'a SecurityList,
    pub chosen: Offer,
    pub nonce: &'a str,
    pub keys: (Ck, Ik),
}

impl Ipsec {
    /// `sip_port` tells apart the P-CSCFs that share an IP address.
    pub fn start(
        cscf: &Cscf,
        settings: &IpsecSettings,
        (esp, listener): &(Esp, Listener),
        sip_port: u16,
        store: &Store,
    ) -> Self {
        Self {
            cscf: cscf.clone(),
            esp: esp.clone(),
            endpoint: listener.0.clone(),
            policy: settings.policy(),
            max_phones: settings.max_protected_phones as usize,
            database: SaDatabase::start(cscf, esp.clone(), sip_port, store),
        }
    }

    pub fn can_encapsulate(&self) -> bool {
        self.esp.encapsulation_port().is_some()
    }

    pub fn serves(&self, phone: IpAddr) -> bool {
        self.esp.address_for(phone).is_some()
    }

    /// Refuses until the stored SA sets have been read, since a phone's may be among them.
    pub fn check_resumed(&self) -> Result<(), Refusal> {
        if self.database.resumed.holds() { Ok(()) } else { Err(Refusal::Resuming) }
    }

    /// Looks up the SA set that a request arrived over. A new set is thereby taken into use.
    pub async fn received_over(&self, channel: Channel) -> Result<ReceivingSaSet, Refusal> {
        let protected = self.describe(channel).ok_or(Refusal::NoAssociation)?;
        match protected.stage {
            SaStage::Failed => return Err(Refusal::NoAssociation),
            // If the store is unreachable, the set is in use all the same, and is stored later.
            SaStage::New => {
                drop(self.database.update(protected.owner, |sets, now| sets.take_into_use(channel, now)).await)
            }
            SaStage::Temporary | SaStage::InUse | SaStage::Old => {}
        }
        Ok(protected)
    }

    fn describe(&self, channel: Channel) -> Option<ReceivingSaSet> {
        let index = self.database.index.lock();
        let owner = index.owner_of(channel)?;
        let sets = index.get(owner)?;
        let set = sets.get(channel)?;
        let terms = sets.at(SaStage::Temporary).and_then(|set| set.terms.as_deref().cloned());
        let local = self.address_of(owner, set)?;
        Some(ReceivingSaSet {
            owner,
            impi: sets.impi.parse().ok()?,
            channel,
            stage: set.stage(),
            is_encapsulated: set.is_encapsulated,
            terms,
            local,
        })
    }

    /// The flow to a phone, and our own address on it.
    pub fn flow_to(&self, owner: SaOwner, transport: Transport) -> Option<(Flow, SocketAddr)> {
        let (channel, local) = {
            let index = self.database.index.lock();
            let set = index.get(owner)?.for_sending(self.database.now())?;
            (set.channel(), self.address_of(owner, set)?)
        };
        Some((self.esp.flow(channel, transport)?, local))
    }

    fn address_of(&self, owner: SaOwner, set: &SaSet) -> Option<SocketAddr> {
        Some(SocketAddr::new(self.esp.address_for(owner.ip)?, set.local().port_s.try_into().ok()?))
    }

    /// Makes the temporary set, and returns the Security-Server that describes it.
    pub async fn challenge(&self, challenged: AkaChallenge<'_>) -> Result<SecurityList, Refusal> {
        let AkaChallenge { owner, impi, over, .. } = challenged;
        self.check_resumed()?;
        let (server, superseded) = {
            let mut index = self.database.index.lock();
            // The S-CSCF repeats its 401 for a REGISTER that comes twice, and the phone may have had the first.
            if let Some(set) = index.get(owner).and_then(|sets| sets.made_by(challenged.nonce)) {
                let is_same = set.terms.as_ref().is_some_and(|it| it.client == challenged.client.fingerprint().0);
                let server = set.local().endpoint().and_then(|local| self.security_server(local, &challenged));
                return server.filter(|_| is_same).ok_or(SecAgreeError::ClientChanged.into());
            }
            // Only a user's newest challenge can be answered, so a stranger who knows one identity can occupy only one
            // set.
            let superseded = index.challenged(owner.user).filter(|other| *other != owner);
            if let Some(other) = superseded {
                self.database.change(&mut index, other, SaSets::default(), |sets, _| sets.drop_temporary());
            }
            if index.get(owner).is_none() && index.len() >= self.max_phones {
                return Err(Refusal::TooManyPhones);
            }
            let (ip, is_emergency) = (owner.ip.to_string(), owner.is_emergency);
            let absent = SaSets { impi: impi.to_string(), ip, is_emergency, sets: Vec::new() };
            let (server, _) = self.database.change(&mut index, owner, absent, |sets, now| {
                sets.make_room(over, now);
                let (set, server) = (0..SPI_DRAWS).find_map(|_| self.temporary_set(sets, &challenged, now))?;
                sets.sets.push(set);
                Some(server)
            });
            (server.ok_or(Refusal::TooManyPhones)?, superseded)
        };
        for changed in superseded.into_iter().chain([owner]) {
            self.database.save(changed).await.inspect_err(|_| {
                self.database.change(&mut self.database.index.lock(), owner, SaSets::default(), |sets, _| {
                    sets.abandon(challenged.nonce)
                });
            })?;
        }
        Ok(server)
    }

    /// Lists only the algorithms that the phone offered. Handsets fail on unknown ones, and on a 401 that all eight
    /// make large enough to be split in two.
    fn security_server(
        &self,
        local: SaEndpoint,
        AkaChallenge { client, chosen, .. }: &AkaChallenge<'_>,
    ) -> Option<SecurityList> {
        let is_common = |suite: &_| client.offers().any(|offer| offer.suite == *suite && offer.mode == chosen.mode);
        let common = Policy::new(self.policy.allowed().iter().copied().filter(is_common)).ok()?;
        Some(common.security_server(local, chosen.mode))
    }

    /// `None` if the SPIs that were drawn are taken.
    fn temporary_set(
        &self,
        sets: &SaSets,
        challenged: &AkaChallenge<'_>,
        now: UnixTime,
    ) -> Option<(SaSet, SecurityList)> {
        let AkaChallenge { owner, over, client, chosen, nonce, keys: (ck, ik), .. } = challenged;
        let local = self.draw_endpoint(sets)?;
        let server = self.security_server(local, challenged)?;
        // A challenge over a temporary set continues the registration that created that set.
        let earlier = over.and_then(|over| sets.get(over)?.terms.as_ref());
        let terms = ChallengeTerms {
            client: client.fingerprint().0.into(),
            server: server.fingerprint().0.into(),
            nonce: (*nonce).into(),
            is_initial: earlier.map_or(over.is_none(), |terms| terms.is_initial),
        };
        let set = SaSet {
            stage: SaStage::Temporary.into(),
            expires_at: (now + AWAIT_AUTH).as_millis(),
            suite: chosen.suite.to_string(),
            is_encapsulated: chosen.mode == Mode::UdpEncapsulatedTunnel,
            local: Some(local.into()),
            peer: Some(chosen.endpoint.into()),
            keys: SaSet::seal_keys(&self.cscf, ck, ik),
            terms: Some(Box::new(terms)),
            sequence_numbers: Some(Default::default()),
            made_at: now.as_millis(),
        };
        self.esp.install(set.activated(&self.cscf, owner.ip)?).ok()?;
        Some((set, server))
    }

    /// TS 33.203 §7.4: the server port stays, and each set of a phone has another client port.
    fn draw_endpoint(&self, sets: &SaSets) -> Option<SaEndpoint> {
        let spi = || Spi::new(u32::from_be_bytes(self.cscf.context.entropy.bytes()).max(256));
        let is_spare =
            |port: &_| sets.sets.iter().all(|set| set.local().endpoint().is_none_or(|it| it.port_c != *port));
        let kept = sets.sets.last().and_then(|set| set.local().endpoint()).map(|it| it.port_s);
        let port_s = kept.unwrap_or(self.esp.server_port());
        let port_c = self.esp.client_ports().iter().copied().find(|port| *port != port_s && is_spare(port))?;
        Some(SaEndpoint { spi_c: spi()?, spi_s: spi()?, port_c, port_s })
    }

    /// Every allowed pair of algorithms, for a 494. Its SPIs are placeholders.
    pub fn capabilities(&self) -> Option<SecurityList> {
        let (spi_c, spi_s) = Spi::new(1).zip(Spi::new(2))?;
        let (port_c, port_s) = (*self.esp.client_ports().first()?, self.esp.server_port());
        Some(self.policy.security_server(SaEndpoint { spi_c, spi_s, port_c, port_s }, Mode::Transport))
    }

    /// Applies a 200 that leaves the phone registered `until` then. Returns the other users whose sets it displaced.
    pub async fn accepted(&self, over: &ReceivingSaSet, until: Option<UnixTime>) -> Result<Vec<SaOwner>, Refusal> {
        self.database.update(over.owner, |sets, now| sets.accept(over.channel, until, now)).await
    }

    /// Ends the temporary set of the challenge with this nonce, after a final refusal.
    pub async fn refused(&self, owner: SaOwner, over: Option<Channel>, nonce: Option<&str>) {
        let ending = self.database.update(owner, |sets, now| {
            over.into_iter().for_each(|channel| sets.fail(channel, now));
            nonce.into_iter().for_each(|nonce| sets.abandon(nonce));
        });
        // A store error must not replace the refusal, and the record expires by itself.
        let _ = ending.await;
    }

    pub fn established(&self, owner: SaOwner) -> Vec<Channel> {
        self.database.index.lock().get(owner).map(SaSets::established).unwrap_or_default()
    }

    /// Closes these sets, after the network has ended their last registration.
    pub async fn deregistered(&self, owner: SaOwner, channels: &[Channel]) -> Result<(), Refusal> {
        self.database.update(owner, |sets, now| sets.close(channels, now)).await.map(drop)
    }

    /// Shortens these sets, after the network has shortened their last registration to `until`.
    pub async fn shortened(&self, owner: SaOwner, channels: &[Channel], until: UnixTime) -> Result<(), Refusal> {
        self.database.update(owner, |sets, _| sets.shorten(channels, until)).await.map(drop)
    }
}
