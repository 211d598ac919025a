//! What a receiver does with good and bad ESP packets.

use std::collections::HashSet;

use hmac::{Hmac, KeyInit, Mac};
use ims_ipsec::{Associations, OpenError, Opened, Port, SharedSpi, Suite, TooLarge, spi_of};

use crate::support::{CK, IK, UDP, endpoint, open, pcscf, pcscf_end, phone, phone_end, seal, suite};

#[test]
fn each_port_reaches_the_other_kind_of_port_and_counts_alone() {
    for suite in Suite::ALL {
        let (phone, mut pcscf) = (phone(suite), pcscf(suite));
        for (from, port, spi, ports) in
            [(Port::Client, Port::Server, 4444, (5102, 41001)), (Port::Server, Port::Client, 3333, (5101, 41002))]
        {
            let mut packet = seal(&phone, from, 1, b"REGISTER");
            assert_eq!(spi_of(&packet).unwrap().get(), spi);
            assert_eq!(
                pcscf.open(&mut packet),
                Ok(Opened { port, sequence: 1, next_header: UDP, payload: b"REGISTER" })
            );
            assert_eq!(pcscf.ports(port), ports);
        }
    }
}

#[test]
fn every_flipped_bit_is_refused_and_leaves_no_trace() {
    for suite in Suite::ALL {
        let (packet, mut pcscf) = (seal(&phone(suite), Port::Client, 1, b"REGISTER sip:example"), pcscf(suite));
        for bit in 0..packet.len() * 8 {
            let mut altered = packet.clone();
            altered[bit / 8] ^= 1 << (bit % 8);
            let before = altered.clone();
            let expected = if bit < 32 { OpenError::UnknownSpi } else { OpenError::Forged };
            assert_eq!(pcscf.open(&mut altered), Err(expected), "{suite}, bit {bit}");
            assert_eq!(altered, before, "{suite} decrypted a forgery");
        }
        assert!(open(&mut pcscf, &packet).is_ok());
    }
}

#[test]
fn a_cut_packet_is_refused() {
    for suite in Suite::ALL {
        let (phone, mut pcscf) = (phone(suite), pcscf(suite));
        let packet = seal(&phone, Port::Client, 1, &[7; 40]);
        for length in 0..packet.len() {
            let error = open(&mut pcscf, &packet[..length]).unwrap_err();
            let inside_block = suite.encryption().name().ends_with("cbc") && length % 8 != packet.len() % 8;
            if length < phone.sealed_len(0) - 2 || inside_block {
                assert_eq!(error, OpenError::Truncated, "{suite}, {length} bytes");
            } else {
                assert!(matches!(error, OpenError::Truncated | OpenError::Forged), "{suite}, {length} bytes");
            }
        }
    }
}

#[test]
fn a_packet_is_accepted_once_and_never_by_its_sender() {
    for suite in Suite::ALL {
        let (mut phone, mut pcscf) = (phone(suite), pcscf(suite));
        let packet = seal(&phone, Port::Client, 9, b"once");
        assert_eq!(open(&mut pcscf, &packet), Ok(b"once".to_vec()));
        assert_eq!(open(&mut pcscf, &packet), Err(OpenError::Replayed(9)));
        assert_eq!(open(&mut phone, &packet), Err(OpenError::UnknownSpi));
    }
}

#[test]
fn a_restarted_receiver_refuses_all_up_to_its_floor() {
    let suite = Suite::ALL[0];
    let (phone, mut before, mut after) = (phone(suite), pcscf(suite), pcscf(suite));
    let packet = |sequence| seal(&phone, Port::Client, sequence, b"");
    open(&mut before, &packet(100)).unwrap();
    after.resume(Port::Server, before.highest_received(Port::Server));
    // A stale floor must not open the window again.
    after.resume(Port::Server, 5);
    open(&mut after, &packet(102)).unwrap();
    for old in 1..=100 {
        assert_eq!(open(&mut after, &packet(old)), Err(OpenError::Replayed(old)));
    }
    open(&mut after, &packet(101)).unwrap();
    open(&mut after, &seal(&phone, Port::Server, 1, b"")).unwrap();
}

#[test]
fn padding_is_checked_in_an_authentic_packet() {
    let receive = |sequence: u32, body: &[u8]| {
        let mut packet = [&4444u32.to_be_bytes(), &sequence.to_be_bytes(), body].concat();
        let icv = Hmac::<md5::Md5>::new_from_slice(&IK).unwrap().chain_update(&packet).finalize().into_bytes();
        packet.extend(&icv[..12]);
        open(&mut pcscf(suite("hmac-md5-96", "null")), &packet)
    };
    assert_eq!(receive(1, &[9, 9, 9, 9, 1, 2, 2, UDP]), Ok(vec![9; 4]));
    assert_eq!(receive(1, &[vec![9; 3], (1..=255).collect(), vec![255, UDP]].concat()), Ok(vec![9; 3]));
    assert_eq!(receive(1, &[9, 9, 9, 9, 1, 3, 2, UDP]), Err(OpenError::BadPadding));
    assert_eq!(receive(1, &[1, 2, 3, UDP]), Err(OpenError::BadPadding));
    assert_eq!(receive(0, &[1, 2, 2, UDP]), Err(OpenError::Replayed(0)));
}

#[test]
fn no_iv_repeats_among_the_four_associations_that_share_a_key() {
    for suite in Suite::ALL {
        if suite.integrity().name().starts_with("hmac") && suite.encryption().name() == "null" {
            continue;
        }
        let mut seen = HashSet::new();
        for end in [phone(suite), pcscf(suite)] {
            for from in [Port::Client, Port::Server] {
                for sequence in (1..50).chain([1 << 16, 1 << 24, u32::MAX]) {
                    let packet = seal(&end, from, sequence, b"same");
                    assert!(seen.insert(packet[8..16].to_vec()), "{suite}");
                    let predictable = packet[8..16] == packet[..8];
                    assert!(!(predictable && suite.encryption().name().ends_with("cbc")), "{suite}");
                }
            }
        }
    }
}

#[test]
fn an_spi_cannot_serve_twice_in_a_set() {
    let made = Associations::new(Suite::ALL[0], &CK.into(), &IK.into(), endpoint(7, 1111, 1, 2), phone_end());
    assert_eq!(made.err(), Some(SharedSpi(phone_end().spi_c)));
}

#[test]
fn sealing_appends_and_refuses_what_ip_cannot_carry() {
    let (suite, one) = (Suite::ALL[0], 1.try_into().unwrap());
    let mut out = b"IP".to_vec();
    assert_eq!(phone(suite).seal(Port::Client, one, UDP, &vec![0; 65499], &mut out), Err(TooLarge(65499)));
    assert_eq!(out, b"IP");
    phone(suite).seal(Port::Client, one, UDP, &vec![0; 65498], &mut out).unwrap();
    assert_eq!(&out[..2], b"IP");
    assert_eq!(open(&mut pcscf(suite), &out[2..]), Ok(vec![0; 65498]));
}

#[test]
fn a_set_is_small_and_prints_the_same_whatever_its_keys() {
    assert!(size_of::<Associations>() <= 144, "{} bytes", size_of::<Associations>());
    for suite in Suite::ALL {
        let other = Associations::new(suite, &[1; 16].into(), &[2; 16].into(), pcscf_end(), phone_end()).unwrap();
        assert_eq!(format!("{:?}", pcscf(suite)), format!("{other:?}"));
    }
}
