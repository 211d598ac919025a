//! ESP in UDP (TS 33.203 Annex M, RFC 3948).

use std::net::SocketAddr;

use ims_ipsec::Mode;
use ims_sip::Network;
use ims_ue::{Event, Ipsec, Protection};

use super::pcscf::*;

const PUBLIC: [u8; 4] = [203, 0, 113, 7];

/// Translates what goes to one port of the P-CSCF, and what comes back. Raw ESP has no way through.
fn translate(inside: &Network, outside: &Network, port: u16) {
    let far = SocketAddr::new(pcscf_address().ip(), port);
    let (mut private, mut public) = (inside.bind(far).expect("free"), outside.bind((PUBLIC, 0).into()).expect("free"));
    tokio::spawn(async move {
        let mut phone = None;
        loop {
            tokio::select! {
                out = private.recv() => {
                    phone = Some(out.from);
                    public.send_to(out.bytes, far);
                }
                back = public.recv() => private.send_to(back.bytes, phone.expect("a binding")),
            }
        }
    });
}

fn both_modes() -> Option<Ipsec> {
    Some(Ipsec { nat_port: Some(NAT_PORT), ..Ipsec::default() })
}

#[tokio::test(start_paused = true)]
async fn behind_nat_the_phone_tunnels_names_its_public_address_and_keeps_the_binding_open() {
    let (inside, outside) = (Network::new(), Network::new());
    [pcscf_address().port(), NAT_PORT].into_iter().for_each(|port| translate(&inside, &outside, port));
    let (mut handset, mut pcscf) = (handset(access(&inside, both_modes()), 0), Pcscf::on(&outside));
    pcscf.mode = Mode::UdpEncapsulatedTunnel;

    let first = pcscf.register(&mut handset, None, 3600).await;
    let channel = pcscf.register(&mut handset, Some(first), 3600).await;
    let subscribe = pcscf.subscribe(&mut handset, channel, 3600).await;
    assert!(handset.phone().contact().contains("@203.0.113.7:"), "{}", handset.phone().contact());
    assert_eq!(subscribe.top_via().ip(), Some(PUBLIC.into()));

    idle(&mut handset, 45 * SECOND).await;
    let mut tap = outside.tap();
    idle(&mut handset, 60 * SECOND).await;
    let seen: Vec<_> = tap.take().into_iter().map(|datagram| (datagram.to.port(), datagram.bytes.to_vec())).collect();
    assert_eq!(seen, vec![(NAT_PORT, vec![0xff]); 3]);

    let notify = pcscf.notify(&subscribe, "state='active' event='registered'");
    let event = pcscf.deliver(&mut handset, notify, channel).await;
    assert!(matches!(&event, Event::Notified(notification) if notification.contact.is_some()), "{event:?}");
}

#[tokio::test(start_paused = true)]
async fn with_no_nat_the_phone_takes_the_mode_that_the_network_lists() {
    for mode in [Mode::Transport, Mode::UdpEncapsulatedTunnel] {
        let network = Network::new();
        let (mut handset, mut pcscf) = (handset(access(&network, both_modes()), 0), Pcscf::on(&network));
        pcscf.mode = mode;
        pcscf.register(&mut handset, None, 600).await;
        assert_eq!(handset.set(Protection::Established).unwrap().mode, mode);
    }
}
