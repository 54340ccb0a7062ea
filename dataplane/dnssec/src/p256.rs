//! Checks ECDSA P-256 signatures with precomputed multiples of the key.
//!
//! A check computes `u1·G + u2·Q`, for the curve's generator `G` and the key `Q`. Most of its time goes into doubling `Q`,
//! with the same result for every signature. aws-lc cannot keep that, so the steps of FIPS 186-5, section 6.4.2, are put
//! together here from crrl's arithmetic. Its addition has no special cases. All input is public, so timing does not matter.

use std::iter::successors;
use std::sync::LazyLock;

use aws_lc_rs::digest::{SHA256, digest};
use crrl::p256::{Point, Scalar};

const SCALAR_LEN: usize = 32;

/// The multiples of the generator. All keys share them, so they have wider digits than a key's.
static GENERATOR: LazyLock<Multiples<7>> = LazyLock::new(|| Multiples::of(Point::BASE));

/// A point's multiples for each digit of a scalar that is written in signed digits of `BITS` bits.
struct Multiples<const BITS: usize>(Box<[Point]>);

impl<const BITS: usize> Multiples<BITS> {
    /// The number of digits, which leaves room for the last carry.
    const DIGITS: usize = 8 * SCALAR_LEN / BITS + 1;
    const MAX_DIGIT: usize = 1 << (BITS - 1);

    fn of(point: Point) -> Self {
        let (mut multiples, mut unit) = (Vec::with_capacity(Self::DIGITS * Self::MAX_DIGIT), point);
        for _ in 0..Self::DIGITS {
            multiples.extend(successors(Some(unit), |last| Some(last + unit)).take(Self::MAX_DIGIT));
            unit = multiples[multiples.len() - 1].double();
        }
        Self(multiples.into())
    }

    /// Appends the points whose sum is `scalar` times this point.
    fn push_terms(&self, scalar: Scalar, terms: &mut Vec<Point>) {
        let (bytes, mut carry) = (scalar.encode32(), 0);
        let byte = |index: usize| usize::from(bytes.get(index).copied().unwrap_or(0));
        for (start, row) in (0..).step_by(BITS).zip(self.0.chunks(Self::MAX_DIGIT)) {
            let digit = ((byte(start / 8) | byte(start / 8 + 1) << 8) >> (start % 8)) % (1 << BITS) + carry;
            carry = usize::from(digit > Self::MAX_DIGIT);
            match digit.abs_diff(carry << BITS) {
                0 => {}
                size if carry == 0 => terms.push(row[size - 1]),
                size => terms.push(-row[size - 1]),
            }
        }
    }
}

/// A public key with its multiples. They take 80 kB, and as long to compute as four ordinary checks.
pub(crate) struct PrecomputedKey(Multiples<5>);

fn little_endian(big_endian: &[u8]) -> [u8; SCALAR_LEN] {
    std::array::from_fn(|index| big_endian[SCALAR_LEN - 1 - index])
}

impl PrecomputedKey {
    /// Takes an uncompressed point (SEC 1, section 2.3.3). Returns `None` if it is not on the curve.
    pub fn new(point: &[u8]) -> Option<Self> {
        Point::decode(point).filter(|point| point.isneutral() == 0).map(|point| Self(Multiples::of(point)))
    }

    /// Returns whether `signature` is this key's signature of `signed`, in the form of RFC 6605, section 4.
    pub fn verifies(&self, signed: &[u8], signature: &[u8]) -> bool {
        self.verifies_hash(digest(&SHA256, signed).as_ref(), signature)
    }

    fn verifies_hash(&self, hash: &[u8], signature: &[u8]) -> bool {
        let ([r, s], []) = signature.as_chunks::<SCALAR_LEN>() else { return false };
        let in_range = |number: &[u8]| Scalar::decode(&little_endian(number)).filter(|number| number.iszero() == 0);
        let (Some(r), Some(s)) = (in_range(r), in_range(s)) else { return false };
        let (hash, inverse) = (Scalar::decode_reduce(&little_endian(hash)), Scalar::ONE / s);
        // The terms are copied before they are added, so that the processor loads them from memory side by side.
        let mut terms = Vec::with_capacity(Multiples::<7>::DIGITS + Multiples::<5>::DIGITS);
        GENERATOR.push_terms(hash * inverse, &mut terms);
        self.0.push_terms(r * inverse, &mut terms);
        let sum = terms.iter().fold(Point::NEUTRAL, |sum, term| sum + term);
        sum.isneutral() == 0 && Scalar::decode_reduce(&sum.to_affine().0.encode32()).equals(r) != 0
    }
}

#[cfg(test)]
mod tests {
    use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED, UnparsedPublicKey};
    use crrl::field::GFp256;
    use crrl::p256::PrivateKey;

    use super::*;

    fn scalar(seed: u32) -> Scalar {
        Scalar::decode_reduce(digest(&SHA256, &seed.to_be_bytes()).as_ref())
    }

    fn big_endian(number: Scalar) -> [u8; SCALAR_LEN] {
        little_endian(&number.encode32())
    }

    fn key_of(point: Point) -> PrecomputedKey {
        PrecomputedKey::new(&point.encode_uncompressed()).unwrap()
    }

    fn x_of(point: Point) -> Scalar {
        Scalar::decode_reduce(&point.to_affine().0.encode32())
    }

    /// Checks the hash and the signature for which the check computes `u1·G + u2·Q`, and compares that with `r`.
    fn accepts(key: &PrecomputedKey, u1: Scalar, u2: Scalar, r: Scalar) -> bool {
        key.verifies_hash(&big_endian(u1 * r / u2), [r, r / u2].map(big_endian).as_flattened())
    }

    #[test]
    fn it_agrees_with_aws_lc_on_good_signatures_and_on_each_changed_bit() {
        for seed in 0..16 {
            let private = PrivateKey::decode(&big_endian(scalar(seed))).unwrap();
            let point = private.to_public_key().encode_uncompressed();
            let (ours, theirs) =
                (PrecomputedKey::new(&point).unwrap(), UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, point));
            for bit in (seed as usize..512).step_by(16) {
                let signed = bit.to_be_bytes();
                let mut signature = private.sign_hash(digest(&SHA256, &signed).as_ref(), &[]);
                assert!(ours.verifies(&signed, &signature) && theirs.verify(&signed, &signature).is_ok());
                assert!(!ours.verifies(b"other data", &signature));
                assert!(!ours.verifies(&signed, &signature[..63]));
                assert!(!ours.verifies(&signed, &[&signature[..], &[0]].concat()));
                signature[bit / 8] ^= 1 << (bit % 8);
                assert!(!ours.verifies(&signed, &signature) && theirs.verify(&signed, &signature).is_err());
            }
        }
    }

    #[test]
    fn the_terms_add_up_to_the_product_whatever_the_digits() {
        let point = Point::mulgen(&scalar(1));
        let key = key_of(point);
        let powers = successors(Some(Scalar::ONE), |power| Some(power.mul2())).take(256);
        for factor in powers.flat_map(|power| [power, power - Scalar::ONE, -power]).chain((0..64).map(scalar)) {
            let mut terms = Vec::new();
            key.0.push_terms(factor, &mut terms);
            GENERATOR.push_terms(factor, &mut terms);
            let sum = terms.iter().fold(Point::NEUTRAL, |sum, term| sum + term);
            assert_ne!(sum.equals(point.mul_add_mulgen_vartime(&factor, &factor)), 0);
        }
    }

    #[test]
    fn equal_and_opposite_points_are_added_rightly() {
        let (key, u) = (key_of(Point::BASE), Scalar::ONE);
        assert!(accepts(&key, u, u, x_of(Point::BASE.double())));
        assert!(accepts(&key, Scalar::ZERO, u, x_of(Point::BASE)));
        // The sum is the point at infinity, to which crrl gives a placeholder for its coordinates.
        assert!([x_of(Point::NEUTRAL), Scalar::ONE].into_iter().all(|r| !accepts(&key, -u, u, r)));
    }

    #[test]
    fn r_and_s_must_lie_between_zero_and_the_order_but_x_may_lie_above() {
        let order = GFp256::decode(&(-Scalar::ONE).encode32()).unwrap() + GFp256::ONE;
        let above_order = |by: u64| little_endian(&(order + GFp256::from_u64(by)).encode32());
        let point_at = |by: u64| Some((by, Point::decode(&[&[2], &above_order(by)[..]].concat())?));
        let (r, point) = (1..).find_map(point_at).unwrap();
        // With a hash of zero and s equal to r, the check computes the key itself.
        let (key, good) = (key_of(point), big_endian(Scalar::from_u64(r)));
        let verifies = |r, s| key.verifies_hash(&[0; SCALAR_LEN], [r, s].as_flattened());
        assert!(verifies(good, good));
        for bad in [[0; SCALAR_LEN], above_order(0), above_order(r)] {
            assert!(!verifies(bad, good) && !verifies(good, bad) && !verifies(bad, bad));
        }
    }

    #[test]
    fn a_key_must_be_a_finite_point_on_the_curve() {
        let mut point = Point::BASE.encode_uncompressed();
        point[64] ^= 1;
        assert!(PrecomputedKey::new(&point).is_none() && PrecomputedKey::new(&[0]).is_none());
    }
}
