//! The ESP packet (RFC 4303 §2) and the cryptography over it.
//!
//! ```text
//! | SPI | sequence | IV | payload | padding | pad length | next header | ICV |
//! |---- header ----|    |------------------- body ---------------------|
//! ```

use aes::Aes128;
use aes::cipher::{Array, BlockCipherEncrypt, BlockModeDecrypt, BlockModeEncrypt, KeyInit, KeyIvInit};
use aes_gcm::{AeadInOut, Aes128Gcm};
use des::TdesEde3;
use hmac::{Hmac, Mac};
use md5::Md5;
use sha1::Sha1;

use crate::Spi;
use crate::keys::{CipherKey, Keys, MacKey, joined};

const HEADER: usize = 8;
const TRAILER: usize = 2;
/// RFC 2403 §2, RFC 2404 §2.
const HMAC_ICV: usize = 12;
const MAX_IV: usize = 16;
const MAX_PACKET: usize = u16::MAX as usize;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("a payload of {0} bytes makes an ESP packet longer than 65535 bytes")]
pub struct TooLarge(pub usize);

/// Why a packet was refused. With `Replayed` and `BadPadding`, the ICV was right.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum OpenError {
    /// A packet that is truncated to a valid length fails its ICV check, and is `Forged`.
    #[error("the packet is too short, or ends inside a cipher block")]
    Truncated,
    #[error("the SPI is not one that this set receives on")]
    UnknownSpi,
    #[error("the ICV is wrong: the packet was altered, or made with other keys")]
    Forged,
    #[error("sequence number {0} was already received, or is older than the replay window")]
    Replayed(u32),
    #[error("the padding is longer than the packet, or does not count up from 1")]
    BadPadding,
}

/// The SPI that a packet claims, by which the receiver finds its associations.
pub fn spi_of(packet: &[u8]) -> Result<Spi, OpenError> {
    Spi::new(header_of(packet)?.0).ok_or(OpenError::UnknownSpi)
}

pub(crate) fn header_of(packet: &[u8]) -> Result<(u32, u32), OpenError> {
    let header = u64::from_be_bytes(*packet.first_chunk().ok_or(OpenError::Truncated)?);
    Ok(((header >> 32) as u32, header as u32))
}

/// Sizes in bytes.
struct Layout {
    iv: usize,
    block: usize,
    icv: usize,
}

impl Layout {
    fn of(keys: &Keys) -> Self {
        match keys {
            Keys::Hmac { cipher: CipherKey::Null, .. } => Self { iv: 0, block: 1, icv: HMAC_ICV },
            Keys::Hmac { cipher: CipherKey::Aes { .. }, .. } => Self { iv: 16, block: 16, icv: HMAC_ICV },
            Keys::Hmac { cipher: CipherKey::Des { .. }, .. } => Self { iv: 8, block: 8, icv: HMAC_ICV },
            Keys::Gcm { .. } | Keys::Gmac { .. } => Self { iv: 8, block: 1, icv: 16 },
        }
    }

    /// RFC 4303 §2.4: the body fills whole blocks, and ends on a multiple of four bytes.
    fn body(&self, payload: usize) -> usize {
        payload.saturating_add(TRAILER).checked_next_multiple_of(self.block.max(4)).unwrap_or(usize::MAX)
    }
}

pub(crate) fn sealed_len(keys: &Keys, payload: usize) -> usize {
    let layout = Layout::of(keys);
    layout.body(payload).saturating_add(HEADER + layout.iv + layout.icv)
}

/// Appends one packet to `out`.
pub(crate) fn seal(
    keys: &Keys,
    spi: Spi,
    sequence: u32,
    next_header: u8,
    payload: &[u8],
    out: &mut Vec<u8>,
) -> Result<(), TooLarge> {
    let length = sealed_len(keys, payload.len());
    if length > MAX_PACKET {
        return Err(TooLarge(payload.len()));
    }
    let (layout, start) = (Layout::of(keys), out.len());
    let header = joined(&spi.get().to_be_bytes(), &sequence.to_be_bytes());
    out.reserve(length);
    out.extend_from_slice(&header);
    out.extend_from_slice(&iv(keys, header)[..layout.iv]);
    append_body(&layout, next_header, payload, out);
    out.resize(start + length, 0);
    protect(keys, &mut out[start..]);
    Ok(())
}

/// The IV is a one-to-one function of the SPI and the sequence number.
///
/// The sequence number alone would not do: all four associations of a set have the same key and salt, and one
/// repeated GCM nonce gives away the means to forge. A CBC IV must also be unpredictable (RFC 3602 §3), so there the
/// pair is enciphered under a key of its own.
fn iv(keys: &Keys, header: [u8; HEADER]) -> [u8; MAX_IV] {
    let mut iv: [u8; MAX_IV] = joined(&header, &[0; MAX_IV - HEADER]);
    match keys {
        Keys::Hmac { cipher: CipherKey::Aes { iv_key, .. }, .. } => {
            Aes128::new(iv_key.into()).encrypt_block((&mut iv).into());
        }
        Keys::Hmac { cipher: CipherKey::Des { iv_key, .. }, .. } => {
            TdesEde3::new(iv_key.into()).encrypt_blocks(Array::slice_as_chunks_mut(&mut iv[..HEADER]).0);
        }
        Keys::Hmac { cipher: CipherKey::Null, .. } | Keys::Gcm { .. } | Keys::Gmac { .. } => {}
    }
    iv
}

fn append_body(layout: &Layout, next_header: u8, payload: &[u8], out: &mut Vec<u8>) {
    let padding = (layout.body(payload.len()) - payload.len() - TRAILER) as u8;
    out.extend_from_slice(payload);
    out.extend(1..=padding);
    out.extend_from_slice(&[padding, next_header]);
}

/// Encrypts the body of a laid-out packet and fills in its ICV.
fn protect(keys: &Keys, packet: &mut [u8]) {
    let layout = Layout::of(keys);
    let (covered, icv) = packet.split_at_mut(packet.len() - layout.icv);
    let (head, body) = covered.split_at_mut(HEADER + layout.iv);
    let (header, iv) = head.split_at(HEADER);
    let mut gcm = |key: &[u8; 16], nonce: [u8; 12], associated: &[u8], secret: &mut [u8]| {
        let tag = Aes128Gcm::new(key.into()).encrypt_inout_detached(&nonce.into(), associated, secret.into());
        icv.copy_from_slice(&tag.expect("a packet is far below the length limits of GCM"));
    };
    match keys {
        // RFC 4106 §4 and §5.
        Keys::Gcm { key, salt } => gcm(key, joined(salt, iv), header, body),
        // RFC 4543 §3.3: all before the ICV is associated data, the IV too.
        Keys::Gmac { key, salt } => gcm(key, joined(salt, iv), covered, &mut []),
        Keys::Hmac { mac, cipher } => {
            match cipher {
                CipherKey::Null => {}
                CipherKey::Aes { key, .. } => encrypt::<cbc::Encryptor<Aes128>>(key, iv, body),
                CipherKey::Des { key, .. } => encrypt::<cbc::Encryptor<TdesEde3>>(key, iv, body),
            }
            icv.copy_from_slice(&sign(mac, covered));
        }
    }
}

/// Checks the ICV, in constant time, and only then decrypts the body in place (RFC 4303 §3.4.4).
pub(crate) fn unprotect<'a>(keys: &Keys, packet: &'a mut [u8]) -> Result<&'a [u8], OpenError> {
    let layout = Layout::of(keys);
    let start = HEADER + layout.iv;
    let length = packet.len().checked_sub(start + layout.icv);
    let length =
        length.filter(|length| *length >= TRAILER && length % layout.block == 0).ok_or(OpenError::Truncated)?;
    let (covered, icv) = packet.split_at_mut(start + length);
    let gcm = |key: &[u8; 16], nonce: [u8; 12], associated: &[u8], secret: &mut [u8]| {
        let tag: [u8; 16] = joined(icv, &[]);
        // aes-gcm compares the tag before it applies the key stream.
        Aes128Gcm::new(key.into())
            .decrypt_inout_detached(&nonce.into(), associated, secret.into(), &tag.into())
            .map_err(|_| OpenError::Forged)
    };
    match keys {
        Keys::Gcm { key, salt } => {
            let (head, body) = covered.split_at_mut(start);
            gcm(key, joined(salt, &head[HEADER..]), &head[..HEADER], body)?;
        }
        Keys::Gmac { key, salt } => gcm(key, joined(salt, &covered[HEADER..start]), covered, &mut [])?,
        Keys::Hmac { mac, cipher } => {
            verify(mac, covered, icv)?;
            let (iv, body) = covered[HEADER..].split_at_mut(layout.iv);
            match cipher {
                CipherKey::Null => {}
                CipherKey::Aes { key, .. } => decrypt::<cbc::Decryptor<Aes128>>(key, iv, body),
                CipherKey::Des { key, .. } => decrypt::<cbc::Decryptor<TdesEde3>>(key, iv, body),
            }
        }
    }
    Ok(&covered[start..])
}

/// The next header and the payload of a decrypted body. The ICV was checked first, so this is no padding oracle.
pub(crate) fn unpad(body: &[u8]) -> Result<(u8, &[u8]), OpenError> {
    let (padded, &[length, next_header]) = body.split_last_chunk().ok_or(OpenError::Truncated)?;
    let (payload, padding) = padded.split_at(padded.len().checked_sub(length.into()).ok_or(OpenError::BadPadding)?);
    if padding.iter().copied().eq(1..=length) { Ok((next_header, payload)) } else { Err(OpenError::BadPadding) }
}

fn encrypt<C: KeyIvInit + BlockModeEncrypt>(key: &[u8], iv: &[u8], body: &mut [u8]) {
    let mut cipher = C::new_from_slices(key, iv).expect("the key and the layout are this cipher's");
    cipher.encrypt_blocks(Array::slice_as_chunks_mut(body).0);
}

fn decrypt<C: KeyIvInit + BlockModeDecrypt>(key: &[u8], iv: &[u8], body: &mut [u8]) {
    let mut cipher = C::new_from_slices(key, iv).expect("the key and the layout are this cipher's");
    cipher.decrypt_blocks(Array::slice_as_chunks_mut(body).0);
}

fn hmac<M: Mac + KeyInit>(key: &[u8], covered: &[u8]) -> M {
    M::new_from_slice(key).expect("HMAC takes a key of any length").chain_update(covered)
}

fn sign(key: &MacKey, covered: &[u8]) -> [u8; HMAC_ICV] {
    match key {
        MacKey::Sha1(key) => joined(&hmac::<Hmac<Sha1>>(key, covered).finalize().into_bytes()[..HMAC_ICV], &[]),
        MacKey::Md5(key) => joined(&hmac::<Hmac<Md5>>(key, covered).finalize().into_bytes()[..HMAC_ICV], &[]),
    }
}

fn verify(key: &MacKey, covered: &[u8], icv: &[u8]) -> Result<(), OpenError> {
    let verdict = match key {
        MacKey::Sha1(key) => hmac::<Hmac<Sha1>>(key, covered).verify_truncated_left(icv),
        MacKey::Md5(key) => hmac::<Hmac<Md5>>(key, covered).verify_truncated_left(icv),
    };
    verdict.map_err(|_| OpenError::Forged)
}

#[cfg(test)]
mod vectors;
