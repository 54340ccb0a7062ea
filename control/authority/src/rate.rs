//! Response rate limiting, so that forged queries cannot turn us against their victim.

use std::hash::{BuildHasher, Hash};
use std::net::IpAddr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::quality::RandomState;

/// A collision only makes a count start again.
const BUCKETS: usize = 1 << 16;
const COUNT_MASK: u64 = (1 << 24) - 1;

#[derive(PartialEq, Eq)]
pub(crate) enum Ration {
    Send,
    /// Every second reply over the limit is an empty one with TC, so that the real client can turn to TCP.
    Truncate,
    Drop,
}

pub(crate) struct RateLimiter {
    replies_a_second: u64,
    /// A hash of the second and the kind of reply, and below it the count.
    buckets: Box<[AtomicU64]>,
    hasher: RandomState,
}

impl RateLimiter {
    /// 0 is no limit.
    pub fn new(replies_a_second: u32) -> Self {
        Self {
            replies_a_second: replies_a_second.into(),
            buckets: (0..BUCKETS).map(|_| AtomicU64::new(0)).collect(),
            hasher: RandomState::default(),
        }
    }

    /// Counts like replies to one /24 or /56. Of two racing counts one may be lost.
    pub fn ration(&self, client: IpAddr, likeness: impl Hash, now: u32) -> Ration {
        if self.replies_a_second == 0 {
            return Ration::Send;
        }
        let network = match client {
            IpAddr::V4(v4) => u128::from(v4.to_bits() >> 8),
            IpAddr::V6(v6) => v6.to_bits() >> 72 | 1 << 64,
        };
        let hash = self.hasher.hash_one((network, likeness, now));
        let bucket = &self.buckets[hash as usize % BUCKETS];
        let held = bucket.load(Relaxed);
        let count = if held & !COUNT_MASK == hash & !COUNT_MASK { (held & COUNT_MASK) + 1 } else { 1 }.min(COUNT_MASK);
        bucket.store(hash & !COUNT_MASK | count, Relaxed);
        match count {
            _ if count <= self.replies_a_second => Ration::Send,
            _ if count % 2 == 0 => Ration::Truncate,
            _ => Ration::Drop,
        }
    }
}
