//! The log of a cache's flushes, which entries are checked against.
//!
//! Each flush has a number, and each entry has the number that was the latest when it was stored. A flush only adds its
//! names to the log, so it takes effect at once in a cache of any size. From then on, readers pass over the older entries
//! that it covers, and resolutions that began before it cannot store what it covers. A later sweep frees the memory.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Mutex, MutexGuard, PoisonError};

use crossbeam_skiplist::SkipMap;
use zonecut_wire::{Name, Rtype, suffixes};

use crate::CacheKey;

/// A point in the sequence of flushes: the number of the latest one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FlushMark(pub(crate) u32);

/// How much of a name a flush removes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FlushReach {
    /// The name and all below it, with their cuts.
    Subtree,
    /// The answers for the name itself.
    Name,
    /// The answers for one type of the name.
    Type(Rtype),
}

/// The numbers of the latest flushes that concern one name.
#[derive(Default)]
struct NameFlushes {
    subtree: AtomicU32,
    all_types: AtomicU32,
    /// A flush of any reach.
    any: AtomicU32,
    /// A flush of a name further down.
    descendant: AtomicU32,
}

#[derive(Default)]
pub(crate) struct FlushLog {
    latest: AtomicU32,
    /// No entry is left that the flushes up to this one cover.
    swept: AtomicU32,
    /// The flushes up to this one may be missing from the log.
    forgotten: AtomicU32,
    /// The key is a name in wire form. For a flush of one type there is a second key, which has the type behind the name.
    by_name: SkipMap<Box<[u8]>, NameFlushes>,
    /// Held while the log is changed.
    writing: Mutex<()>,
}

/// The flushes after some mark. All names are in wire form and lower case.
#[derive(Clone, Copy)]
pub(crate) struct LaterFlushes<'a> {
    log: &'a FlushLog,
    after: u32,
}

impl FlushLog {
    fn lock(&self) -> MutexGuard<'_, ()> {
        self.writing.lock().unwrap_or_else(PoisonError::into_inner)
    }

    #[inline]
    pub fn mark(&self) -> FlushMark {
        FlushMark(self.latest.load(Acquire))
    }

    /// Adds one flush of any number of names.
    pub fn add(&self, names: &[&Name], reach: FlushReach) {
        let _writing = self.lock();
        let number = self.latest.load(Acquire) + 1;
        let entry = |key: &[u8]| {
            self.by_name
                .get_or_insert_with(key.into(), NameFlushes::default)
        };
        for name in names {
            let own = entry(name.wire());
            own.value().any.store(number, Release);
            match reach {
                FlushReach::Subtree => own.value().subtree.store(number, Release),
                FlushReach::Name => own.value().all_types.store(number, Release),
                FlushReach::Type(rtype) => {
                    entry(CacheKey::answer(name, rtype, None).as_bytes())
                        .value()
                        .any
                        .store(number, Release);
                }
            }
            for ancestor in name.suffixes().skip(1) {
                entry(ancestor).value().descendant.store(number, Release);
            }
        }
        self.latest.store(number, Release);
    }

    /// Returns whether readers have to check entries against the log.
    #[inline]
    pub fn has_unswept(&self) -> bool {
        self.latest.load(Acquire) != self.swept.load(Acquire)
    }

    /// Returns the flushes that an entry with this mark has to be checked against, if there are any.
    #[inline]
    pub fn unswept_after(&self, mark: FlushMark) -> Option<LaterFlushes<'_>> {
        let after = self.swept.load(Acquire).max(mark.0);
        (after < self.latest.load(Acquire)).then_some(LaterFlushes { log: self, after })
    }

    /// Decides whether work that `began` at some mark may store an entry, and returns the mark for that entry.
    ///
    /// The caller must stay pinned until the entry is stored, since that is what a sweep waits for.
    #[inline]
    pub fn admit(
        &self,
        began: FlushMark,
        covers: impl FnOnce(LaterFlushes<'_>) -> bool,
    ) -> Option<FlushMark> {
        let latest = self.mark();
        if began == latest {
            return Some(latest);
        }
        let is_covered = covers(LaterFlushes {
            log: self,
            after: began.0,
        });
        // This is read after the lookups, because it is raised before names leave the log.
        let is_unknown = began.0 < self.forgotten.load(Acquire);
        (!is_covered && !is_unknown).then_some(latest)
    }

    /// Returns the latest flush that has removed anything of this name, as far as the log remembers.
    pub fn latest_for(&self, name: &Name) -> FlushMark {
        if self.by_name.is_empty() {
            return FlushMark::default();
        }
        let of_subtrees = name
            .suffixes()
            .map(|ancestor| self.number(ancestor, |flushes| &flushes.subtree));
        FlushMark(of_subtrees.fold(self.number(name.wire(), |flushes| &flushes.any), u32::max))
    }

    fn number(&self, key: &[u8], pick: impl Fn(&NameFlushes) -> &AtomicU32) -> u32 {
        self.by_name
            .get(key)
            .map_or(0, |entry| pick(entry.value()).load(Acquire))
    }

    pub fn swept(&self) -> FlushMark {
        FlushMark(self.swept.load(Acquire))
    }

    pub fn set_swept(&self, mark: FlushMark) {
        self.swept.fetch_max(mark.0, Release);
    }

    /// Removes the flushes up to `mark`, which must have been swept. Work that began before them can then store nothing.
    pub fn forget(&self, mark: FlushMark) {
        debug_assert!(mark <= self.swept());
        let _writing = self.lock();
        self.forgotten.fetch_max(mark.0, Release);
        for entry in &self.by_name {
            let NameFlushes {
                any, descendant, ..
            } = entry.value();
            if any.load(Acquire).max(descendant.load(Acquire)) <= mark.0 {
                entry.remove();
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.by_name.is_empty()
    }
}

impl LaterFlushes<'_> {
    fn has(self, key: &[u8], pick: impl Fn(&NameFlushes) -> &AtomicU32) -> bool {
        self.log.number(key, pick) > self.after
    }

    /// Returns whether a name lies in a flushed subtree.
    pub fn cover_subtree(self, name: &[u8]) -> bool {
        suffixes(name).any(|ancestor| self.has(ancestor, |flushes| &flushes.subtree))
    }

    /// Returns whether any type of a name has been flushed.
    pub fn cover_any_type(self, name: &[u8]) -> bool {
        self.has(name, |flushes| &flushes.any) || self.cover_subtree(name)
    }

    pub fn cover_type(self, name: &[u8], rtype: Rtype) -> bool {
        let covers_own_name = self.has(name, |flushes| &flushes.any)
            && (self.has(name, |flushes| &flushes.all_types)
                || self.has(
                    CacheKey::of_wire(name, &[&rtype.0.to_be_bytes()]).as_bytes(),
                    |flushes| &flushes.any,
                ));
        covers_own_name || self.cover_subtree(name)
    }

    /// Returns whether a flushed name lies below this one.
    pub fn lie_below(self, name: &[u8]) -> bool {
        self.has(name, |flushes| &flushes.descendant)
    }
}

/// Returns the name that a key starts with.
pub(crate) fn name_in(key: &[u8]) -> &[u8] {
    &key[..Name::wire_len(key).unwrap_or(0)]
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(text: &str) -> Name {
        text.parse().unwrap()
    }

    #[test]
    fn earlier_work_may_store_only_what_no_later_flush_covers_and_nothing_once_that_is_forgotten() {
        let log = FlushLog::default();
        let before = log.mark();
        log.add(&[&name("shop.example")], FlushReach::Subtree);
        log.add(&[&name("blog.example")], FlushReach::Type(Rtype::A));
        let admits = |began, text, rtype| {
            log.admit(began, |later| later.cover_type(name(text).wire(), rtype))
                .is_some()
        };
        assert!(!admits(before, "www.shop.example", Rtype::TXT));
        assert!(!admits(before, "blog.example", Rtype::A));
        assert!(admits(before, "blog.example", Rtype::TXT));
        assert!(admits(before, "www.blog.example", Rtype::A));
        assert!(admits(log.mark(), "www.shop.example", Rtype::TXT));

        log.set_swept(log.mark());
        log.forget(log.mark());
        assert!(log.is_empty());
        assert!(!admits(before, "www.shop.example", Rtype::TXT));
        assert!(admits(log.mark(), "www.shop.example", Rtype::TXT));
    }
}
