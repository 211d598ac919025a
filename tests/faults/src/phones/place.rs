//! A phone at one address. It goes on listening after the phone has left, to catch what should not come.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::atomic::Ordering;

use anyhow::{Context, Result};
use ims_sip::{HeaderName, Method, Request, Target};
use ims_ue::{Access, Event, Handset, Ipsec};

use super::subscriber::{MAKES, Make, Subscriber};
use super::{Addressing, World};
use crate::journal::{Delivery, PhoneId, PlaceId};

const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(127, 64, 0, 1);

pub struct Place {
    pub id: PlaceId,
    pub handset: Handset,
    pub pcscf_uri: String,
    /// The Call-ID of each NOTIFY that has told of the end of its registration.
    pub ended_by: Vec<String>,
    phone: PhoneId,
}

impl Place {
    /// Places of one `device` have the same instance.
    pub fn open(world: &World, subscriber: Subscriber, id: PlaceId, device: u16) -> Result<Self> {
        let (plan, phone) = (&world.plan, subscriber.0);
        let address = match plan.addressing {
            Addressing::Shared(address) => address,
            Addressing::Loopback => {
                let offset = world.addresses_used.fetch_add(1, Ordering::Relaxed);
                IpAddr::V4(Ipv4Addr::from_bits(FIRST_ADDRESS.to_bits() + offset))
            }
        };
        // Each P-CSCF is to have every make.
        let (make, pcscf) = (subscriber.make(plan.addressing), plan.pcscfs[phone / MAKES % plan.pcscfs.len()]);
        let access =
            Access { ipsec: (make == Make::Ipsec).then(Ipsec::default), ..Access::new(address, Target::udp(pcscf)) };
        let mut handset = Handset::open(subscriber.identity(&plan.domain)?, subscriber.credentials()?, access)
            .with_context(|| format!("cannot open phone {phone} at {address}"))?;
        handset.set_available(true);
        let instance = format!("00000000-0000-4000-8{device:03x}-{phone:012x}");
        handset.on_send(move |outgoing| present(&mut outgoing.request, make, &instance));
        Ok(Self { id, handset, pcscf_uri: format!("sip:{pcscf}"), ended_by: Vec::new(), phone })
    }

    /// Answers requests for as long as it is awaited. Cancel-safe.
    pub async fn listen(&mut self, world: &World) -> ! {
        loop {
            self.next_event(world).await;
        }
    }

    /// Answers requests until something has happened. Cancel-safe.
    pub async fn next_event(&mut self, world: &World) {
        let event = self.handset.next().await;
        self.record(world, &event);
    }

    /// Records what came while the handset was busy with a request of its own.
    pub fn catch_up(&mut self, world: &World) {
        for event in self.handset.take_events() {
            self.record(world, &event);
        }
    }

    fn record(&mut self, world: &World, event: &Event) {
        if let Event::Notified(notification) = event
            && notification.contact.as_ref().is_some_and(|contact| !contact.active)
        {
            self.ended_by.push(notification.request.call_id().to_owned());
        }
        if let Event::Message(request) = event {
            // A body that is not ours matches no MESSAGE that was sent, and so shows as misdelivered.
            let id = String::from_utf8_lossy(request.body()).parse().unwrap_or(u64::MAX);
            let delivery = Delivery { id, phone: self.phone, place: self.id, noticed: world.now() };
            world.journal.lock().deliveries.push(delivery);
        }
    }
}

/// RFC 5626 §4.2.1.
fn present(request: &mut Request, make: Make, instance: &str) {
    if request.method() != Method::Register || make == Make::Plain {
        return;
    }
    let headers = request.headers_mut();
    let mut contact = headers.get(HeaderName::CONTACT).unwrap_or_default().to_owned();
    contact += &format!(";+sip.instance=\"<urn:uuid:{instance}>\"");
    if make == Make::Outbound {
        contact += ";reg-id=1";
        headers.append(HeaderName::SUPPORTED, "outbound");
    }
    headers.set(HeaderName::CONTACT, contact);
}
