//! What holds for any input.

use std::collections::BTreeSet;

use ims_ipsec::{Mode, Offer, Policy, Port, Preference, ReplayWindow, SecurityList, Suite};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select, subsequence};
use proptest::test_runner::RngSeed;

use crate::support::{endpoint, open, pcscf, pcscf_end, phone, phone_end, seal};

fn suites() -> impl Strategy<Value = Suite> {
    select(Suite::ALL.to_vec())
}

fn policies() -> impl Strategy<Value = Policy> {
    subsequence(Suite::ALL.to_vec(), 1..=8).prop_shuffle().prop_map(|suites| Policy::new(suites).unwrap())
}

fn damage() -> impl Strategy<Value = char> {
    prop_oneof![any::<char>(), select(vec!['"', '\\', ';', ',', '=', ' ', '0'])]
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(4303),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_bytes_are_refused(suite in suites(), bytes in vec(any::<u8>(), 0..120)) {
        prop_assert!(open(&mut pcscf(suite), &bytes).is_err());
        let with_known_spi = [&4444u32.to_be_bytes(), &bytes[..]].concat();
        prop_assert!(open(&mut pcscf(suite), &with_known_spi).is_err());
    }

    #[test]
    fn any_payload_arrives_unless_a_bit_flips(
        suite in suites(), sequence in 1u32.., payload in vec(any::<u8>(), 0..300), byte: Index, bit in 0..8,
    ) {
        let (phone, mut pcscf) = (phone(suite), pcscf(suite));
        let packet = seal(&phone, Port::Client, sequence, &payload);
        prop_assert_eq!((packet.len(), packet.len() % 4), (phone.sealed_len(payload.len()), 0));
        let mut altered = packet.clone();
        *byte.get_mut(&mut altered) ^= 1u8 << bit;
        prop_assert!(open(&mut pcscf, &altered).is_err());
        prop_assert_eq!(open(&mut pcscf, &packet), Ok(payload));
    }

    #[test]
    fn the_window_agrees_with_a_set_of_all_numbers_seen(
        base in select(vec![0, 1000, u32::MAX - 199]), floor in 0u32..100, offsets in vec(0u32..200, 0..150),
    ) {
        let floor = base + floor;
        let (mut window, mut seen) = (ReplayWindow::above(floor), BTreeSet::from([floor]));
        for sequence in offsets.into_iter().map(|offset| base + offset) {
            let recent = seen.last().unwrap().saturating_sub(sequence) < ReplayWindow::SIZE;
            prop_assert_eq!(window.accept(sequence), sequence > floor && recent && seen.insert(sequence));
        }
    }

    #[test]
    fn any_text_is_refused_or_survives_being_written(
        start in select(vec!["", "a;", "a;b=\""]), bytes in vec(any::<u8>(), 0..40),
    ) {
        if let Ok(list) = format!("{start}{}", String::from_utf8_lossy(&bytes)).parse::<SecurityList>() {
            prop_assert!(list.same_as(&list.to_string().parse().unwrap()));
        }
    }

    #[test]
    fn a_damaged_list_is_refused_or_survives_being_written(
        edits in vec((any::<Index>(), damage()), 0..4),
    ) {
        let whole = r#"ipsec-3gpp;q=0.5;alg=aes-gmac;spi-c=1;spi-s=2;port-c=3;port-s=4, x;a="b,\"c";d=[::1];e"#;
        let mut text: Vec<char> = whole.chars().collect();
        for (place, replacement) in edits {
            *place.get_mut(&mut text) = replacement;
        }
        if let Ok(list) = String::from_iter(text).parse::<SecurityList>() {
            let written = list.to_string();
            prop_assert!(!written.contains(['\r', '\n']));
            prop_assert!(list.same_as(&written.parse().unwrap()));
            prop_assert_eq!(list.offers().count() + list.others().count(), list.mechanisms().len());
        }
    }

    #[test]
    fn any_offer_is_read_as_written(suite in suites(), spi in 1..u32::MAX, port in 1u16.., q in 0u16..1200) {
        let (endpoint, q) = (endpoint(spi, spi + 1, port, 1), Preference::from_thousandths(q));
        let offer = Offer { suite, mode: Mode::Transport, endpoint, q };
        let read: SecurityList = SecurityList::from_iter([offer]).to_string().parse().unwrap();
        prop_assert_eq!(read.offers().collect::<Vec<_>>(), [offer]);
    }

    #[test]
    fn both_ends_choose_the_networks_best_common_pair(network in policies(), handset in policies()) {
        let best = network.allowed().iter().copied().find(|suite| handset.allowed().contains(suite));
        let client = handset.security_client(phone_end(), &[Mode::UdpEncapsulatedTunnel, Mode::Transport]);
        let server = network.security_server(pcscf_end(), Mode::Transport);
        prop_assert_eq!(network.choose_as_server(&client, Mode::Transport).ok().map(|offer| offer.suite), best);
        prop_assert_eq!(handset.choose_as_client(&server, Mode::Transport).ok().map(|offer| offer.suite), best);
    }
}
