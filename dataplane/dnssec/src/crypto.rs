//! DNSSEC's algorithm numbers and key formats, in terms of the cryptography library.

use aws_lc_rs::digest::{self, Digest};
use aws_lc_rs::signature::{self, ParsedPublicKey, RsaParameters, RsaPublicKeyComponents, VerificationAlgorithm};

use crate::records::Dnskey;

pub(crate) const DIGEST_SHA1: u8 = 1;
pub(crate) const DIGEST_SHA256: u8 = 2;
const DIGEST_SHA384: u8 = 4;
const MIN_RSA_BITS: usize = 1024;
/// RFC 5702 allows no more, and the cost of a check grows with the square.
const MAX_RSA_BITS: usize = 4096;

enum Algorithm {
    Rsa(&'static RsaParameters),
    Ecdsa(&'static dyn VerificationAlgorithm),
    Ed25519,
}

fn algorithm(number: u8) -> Option<Algorithm> {
    Some(match number {
        5 | 7 => Algorithm::Rsa(&signature::RSA_PKCS1_1024_8192_SHA1_FOR_LEGACY_USE_ONLY),
        8 => Algorithm::Rsa(&signature::RSA_PKCS1_1024_8192_SHA256_FOR_LEGACY_USE_ONLY),
        10 => Algorithm::Rsa(&signature::RSA_PKCS1_1024_8192_SHA512_FOR_LEGACY_USE_ONLY),
        13 => Algorithm::Ecdsa(&signature::ECDSA_P256_SHA256_FIXED),
        14 => Algorithm::Ecdsa(&signature::ECDSA_P384_SHA384_FIXED),
        15 => Algorithm::Ed25519,
        _ => return None,
    })
}

pub(crate) fn supports_algorithm(number: u8) -> bool {
    algorithm(number).is_some()
}

pub(crate) fn digest_algorithm(number: u8) -> Option<&'static digest::Algorithm> {
    match number {
        DIGEST_SHA1 => Some(&digest::SHA1_FOR_LEGACY_USE_ONLY),
        DIGEST_SHA256 => Some(&digest::SHA256),
        DIGEST_SHA384 => Some(&digest::SHA384),
        _ => None,
    }
}

pub(crate) fn digest(algorithm: &'static digest::Algorithm, parts: &[&[u8]]) -> Digest {
    let mut context = digest::Context::new(algorithm);
    parts.iter().for_each(|part| context.update(part));
    context.finish()
}

/// A key that is parsed once and used for many checks.
pub(crate) enum PublicKey {
    Usable(ParsedPublicKey),
    Short,
    Unusable,
}

impl PublicKey {
    pub fn parse(key: &Dnskey<'_>) -> Self {
        let parsed = match algorithm(key.algorithm) {
            Some(Algorithm::Rsa(parameters)) => match rsa_components(key.public_key) {
                Some((_, bits)) if bits < MIN_RSA_BITS => return Self::Short,
                Some((components, ..=MAX_RSA_BITS)) => components.to_parsed_public_key(parameters).ok(),
                _ => None,
            },
            // RFC 6605 leaves out the byte that marks an uncompressed point.
            Some(Algorithm::Ecdsa(curve)) => ParsedPublicKey::new(curve, [&[4], key.public_key].concat()).ok(),
            Some(Algorithm::Ed25519) if key.public_key.len() == 32 => {
                ParsedPublicKey::new(&signature::ED25519, key.public_key).ok()
            }
            _ => None,
        };
        parsed.map_or(Self::Unusable, Self::Usable)
    }
}

/// RFC 3110, section 2. Also gives the size of the modulus in bits.
fn rsa_components(key: &[u8]) -> Option<(RsaPublicKeyComponents<&[u8]>, usize)> {
    fn significant(number: &[u8]) -> &[u8] {
        &number[number.iter().take_while(|byte| **byte == 0).count()..]
    }
    let (exponent, modulus) = match key {
        [0, high, low, rest @ ..] => rest.split_at_checked(u16::from_be_bytes([*high, *low]).into())?,
        [len, rest @ ..] => rest.split_at_checked((*len).into())?,
        [] => return None,
    };
    let (e, n) = (significant(exponent), significant(modulus));
    Some((RsaPublicKeyComponents { n, e }, n.len() * 8 - n.first()?.leading_zeros() as usize))
}
