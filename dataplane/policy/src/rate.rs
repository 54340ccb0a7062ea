//! Counts for each network and second, in a table of fixed size.

use std::hash::{BuildHasher, Hash};
use std::net::IpAddr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::quality::RandomState;

use crate::PrefixLengths;

const COUNT_MASK: u64 = (1 << 24) - 1;

#[derive(PartialEq, Eq)]
pub enum Ration {
    Send,
    /// Every second reply over the limit is an empty one with TC, so that the real client can turn to TCP.
    Truncate,
    Drop,
}

pub struct RateLimiter {
    replies_a_second: u64,
    prefixes: PrefixLengths,
    /// A hash of the second and the kind of reply, and below it the count. A collision only makes it start again.
    buckets: Box<[AtomicU64]>,
    hasher: RandomState,
}

impl RateLimiter {
    /// 0 is no limit.
    pub fn new(replies_a_second: u32, prefixes: PrefixLengths, buckets: usize) -> Self {
        Self {
            replies_a_second: replies_a_second.into(),
            prefixes,
            buckets: (0..buckets).map(|_| AtomicU64::new(0)).collect(),
            hasher: RandomState::default(),
        }
    }

    /// Counts like replies to one network. Of two racing counts one may be lost.
    pub fn ration(&self, client: IpAddr, likeness: impl Hash, now: u32) -> Ration {
        if self.replies_a_second == 0 {
            return Ration::Send;
        }
        let hash = self.hasher.hash_one((self.prefixes.network_of(client), likeness, now));
        let bucket = &self.buckets[hash as usize % self.buckets.len()];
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
