//! The names that may have a cached DNAME. Every miss has to look for one at each ancestor of its name, and few exist.

use std::hash::BuildHasher;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::quality::RandomState;

const WORDS: usize = 128;

/// One bit for each hash of an owner. No bit is ever cleared, so with thousands of owners more and more lookups are
/// made in vain.
pub(super) struct DnameOwners {
    words: Box<[AtomicU64; WORDS]>,
    hasher: RandomState,
}

impl Default for DnameOwners {
    fn default() -> Self {
        Self {
            words: Box::new([const { AtomicU64::new(0) }; WORDS]),
            hasher: RandomState::default(),
        }
    }
}

impl DnameOwners {
    /// Returns the word and the bit of a name in wire form.
    fn place_of(&self, owner: &[u8]) -> (&AtomicU64, u64) {
        let hash = self.hasher.hash_one(owner) as usize;
        (&self.words[hash / 64 % WORDS], 1 << (hash % 64))
    }

    pub fn add(&self, owner: &[u8]) {
        let (word, bit) = self.place_of(owner);
        word.fetch_or(bit, Relaxed);
    }

    pub fn may_have(&self, owner: &[u8]) -> bool {
        let (word, bit) = self.place_of(owner);
        word.load(Relaxed) & bit != 0
    }
}
