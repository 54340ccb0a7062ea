//! Keeps the precomputed multiples of the P-256 keys that check most signatures, such as those of top-level zones.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use arc_swap::ArcSwapOption;

use crate::p256::PrecomputedKey;

/// The most keys that have their multiples. They take 5 MB.
const SLOTS: usize = 64;
/// The checks within one second that make a key busy. They have cost twice as much as its multiples will, so keys that
/// stop at this number add little work.
const BUSY_CHECKS: u32 = 8;
/// A key keeps its slot until it has not been used for this many seconds.
const MAX_IDLE_SECONDS: u32 = 2;

/// Counts a key's checks in the current second. A count that two threads write at once may be lost.
#[derive(Default)]
pub(crate) struct CheckRate {
    second: AtomicU32,
    checks: AtomicU32,
}

impl CheckRate {
    /// Counts a check, and returns whether it is the one that makes the key busy.
    fn count(&self, now: u32) -> bool {
        let checks = if self.second.swap(now, Relaxed) == now { self.checks.load(Relaxed) + 1 } else { 1 };
        self.checks.store(checks, Relaxed);
        checks == BUSY_CHECKS
    }
}

struct BusyKey {
    point: Box<[u8]>,
    precomputed: PrecomputedKey,
}

#[derive(Default)]
struct Slot {
    /// The last bytes of the key, which spare a look at most of the others.
    tag: AtomicU64,
    last_used: AtomicU32,
    key: ArcSwapOption<BusyKey>,
}

/// The busy keys of all threads. A check with one of them writes shared memory once a second.
pub struct BusyKeys([Slot; SLOTS]);

impl Default for BusyKeys {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Slot::default()))
    }
}

fn tag_of(point: &[u8]) -> u64 {
    point.last_chunk().copied().map_or(0, u64::from_ne_bytes)
}

impl BusyKeys {
    /// Returns whether the key at `point` is busy and has made `signature`. `rate` belongs to that key.
    pub(crate) fn verifies(&self, point: &[u8], rate: &CheckRate, signed: &[u8], signature: &[u8], now: u32) -> bool {
        let tag = tag_of(point);
        for slot in self.0.iter().filter(|slot| slot.tag.load(Relaxed) == tag) {
            if let Some(key) = slot.key.load().as_ref().filter(|key| *key.point == *point) {
                if slot.last_used.load(Relaxed) != now {
                    slot.last_used.store(now, Relaxed);
                }
                return key.precomputed.verifies(signed, signature);
            }
        }
        if rate.count(now) {
            self.add(point, now);
        }
        false
    }

    /// Gives a key the slot that has been idle longest, unless all are in use.
    fn add(&self, point: &[u8], now: u32) {
        let uses = self.0.iter().map(|slot| (slot, slot.last_used.load(Relaxed)));
        if let Some((slot, last_used)) = uses.max_by_key(|(_, last_used)| last_used.abs_diff(now))
            && last_used.abs_diff(now) >= MAX_IDLE_SECONDS
            && slot.last_used.compare_exchange(last_used, now, Relaxed, Relaxed).is_ok()
            && let Some(precomputed) = PrecomputedKey::new(point)
        {
            slot.key.store(Some(Arc::new(BusyKey { point: point.into(), precomputed })));
            slot.tag.store(tag_of(point), Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use aws_lc_rs::digest::{SHA256, digest};
    use crrl::p256::PrivateKey;

    use super::*;

    const NOW: u32 = 1_800_000_000;

    struct Signer([u8; 65], [u8; 64], CheckRate);

    impl Signer {
        fn new(seed: usize) -> Self {
            let private = PrivateKey::from_seed(&seed.to_be_bytes());
            let signature = private.sign_hash(digest(&SHA256, b"data").as_ref(), &[]);
            Self(private.to_public_key().encode_uncompressed(), signature, CheckRate::default())
        }

        fn check(&self, keys: &BusyKeys, now: u32) -> bool {
            keys.verifies(&self.0, &self.2, b"data", &self.1, now)
        }

        fn becomes_busy(&self, keys: &BusyKeys, now: u32) -> bool {
            assert!((0..BUSY_CHECKS).all(|_| !self.check(keys, now)));
            self.check(keys, now)
        }
    }

    #[test]
    fn only_many_checks_within_a_second_make_a_key_busy() {
        let (keys, signer) = (BusyKeys::default(), Signer::new(0));
        assert!((0..100).all(|turn| !signer.check(&keys, NOW + turn / (BUSY_CHECKS - 1))));
        assert!(signer.becomes_busy(&keys, NOW + 100));
        assert!(!keys.verifies(&signer.0, &signer.2, b"other data", &signer.1, NOW + 100));
    }

    #[test]
    fn a_key_with_the_same_tag_does_not_get_the_multiples_of_another() {
        let (keys, signer) = (BusyKeys::default(), Signer::new(0));
        assert!(signer.becomes_busy(&keys, NOW));
        let mut lookalike = Signer::new(0);
        lookalike.0[1] ^= 1;
        assert!(!lookalike.becomes_busy(&keys, NOW));
    }

    #[test]
    fn keys_in_use_keep_their_slots_and_idle_ones_lose_them() {
        let (keys, signers) = (BusyKeys::default(), (0..=SLOTS).map(Signer::new).collect::<Vec<_>>());
        let [first @ .., idle, late] = &signers[..] else { unreachable!() };
        assert!(signers[..SLOTS].iter().all(|signer| signer.becomes_busy(&keys, NOW)));
        assert!(!late.becomes_busy(&keys, NOW + 1));
        assert!(first.iter().all(|signer| signer.check(&keys, NOW + 1)));
        assert!(late.becomes_busy(&keys, NOW + 2) && !idle.check(&keys, NOW + 2));
        assert!(first.iter().all(|signer| signer.check(&keys, NOW + 2)));
    }
}
