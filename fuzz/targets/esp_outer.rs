//! ESP as a stranger can send it: arbitrary bytes, and true packets altered or repeated, under every suite.

#![no_main]

use std::collections::HashSet;
use std::num::NonZeroU32;

use ims_fuzz::keyed::{pcscf, phone};
use ims_ipsec::{OpenError, Opened, Port, ReplayWindow, Suite, spi_of};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((&[suite, other, at, change], bytes)) = bytes.split_first_chunk() else { return };
    let [suite, other] = [suite, other].map(|index| Suite::ALL[usize::from(index) % Suite::ALL.len()]);
    let mut receiver = pcscf(suite);
    let spi = receiver.local().spi_s;

    let sequence = bytes.first_chunk().and_then(|&first| NonZeroU32::new(u32::from_be_bytes(first)));
    let sequence = sequence.unwrap_or(NonZeroU32::MIN);
    let mut sealed = Vec::new();
    phone(suite).seal(Port::Client, sequence, change, bytes, &mut sealed).expect("the input fits a packet");
    assert_eq!((spi_of(&sealed), sealed.len()), (Ok(spi), receiver.sealed_len(bytes.len())));

    let at = usize::from(at) * sealed.len() / 256;
    let mut altered = sealed.clone();
    altered[at] ^= change.max(1);
    for forgery in [bytes, &[&spi.get().to_be_bytes(), bytes].concat(), &altered, &sealed[..at]] {
        let mut packet = forgery.to_vec();
        let outcome = receiver.open(&mut packet);
        assert!(matches!(outcome, Err(OpenError::Truncated | OpenError::UnknownSpi | OpenError::Forged)));
        assert_eq!(packet, forgery, "a forgery was decrypted");
    }
    assert_eq!([Port::Client, Port::Server].map(|port| receiver.highest_received(port)), [0, 0]);

    let opened = Opened { port: Port::Server, sequence: sequence.get(), next_header: change, payload: bytes };
    assert_eq!(receiver.open(&mut sealed.clone()), Ok(opened));
    assert_eq!(receiver.open(&mut sealed.clone()), Err(OpenError::Replayed(sequence.get())));

    // Under another cipher the ICV can be right and the body noise, which is how to reach the check of the padding.
    if pcscf(other).open(&mut sealed).is_ok() {
        assert_eq!(other.integrity(), suite.integrity());
    }
    window_matches_a_set(bytes);
});

/// Each byte is a step up or down from the last number.
fn window_matches_a_set(steps: &[u8]) {
    let (mut window, mut seen, mut sequence, mut highest) = (ReplayWindow::above(0), HashSet::from([0]), 0u32, 0u32);
    for step in steps.iter().take(32) {
        sequence = sequence.wrapping_add_signed(step.cast_signed().into());
        let is_new = seen.insert(sequence) && highest.saturating_sub(sequence) < ReplayWindow::SIZE;
        highest = highest.max(sequence);
        assert_eq!((window.accept(sequence), window.highest()), (is_new, highest));
    }
}
