//! The budget of one client query. All work that the query causes draws on it, on any thread, and nothing refills it.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use crate::clock::Micros;
use crate::context::memory_quota::MemoryReservation;
use crate::limits;

/// A kind of work that has its own limit.
#[derive(Clone, Copy)]
pub(crate) enum Cost {
    /// One turn of a loop.
    Step,
    Query,
    Lookup,
    FailedNsLookup,
    SignatureCheck,
    FailedSignatureCheck,
    Nsec3Hash,
}

pub(crate) struct Budget {
    pub memory: MemoryReservation,
    /// The count for each cost, for foreground and for background work. The two are counted apart, so that background
    /// work cannot use up what the client's answer needs.
    spent: [[AtomicU32; 7]; 2],
    shared_cache_wait: AtomicU64,
    optional_wait: AtomicU64,
}

impl Budget {
    pub fn new(memory: MemoryReservation) -> Self {
        Self {
            memory,
            spent: Default::default(),
            shared_cache_wait: AtomicU64::new(0),
            optional_wait: AtomicU64::new(0),
        }
    }

    fn spent(&self, cost: Cost, is_background: bool) -> u32 {
        self.spent[usize::from(is_background)][cost as usize].load(Relaxed)
    }

    /// Returns whether one more unit of `cost` may be spent.
    pub fn allows(&self, cost: Cost, is_background: bool) -> bool {
        let spent = self.spent(cost, is_background);
        match cost {
            Cost::Query => {
                spent + self.spent(cost, !is_background) < limits::MAX_QUERIES
                    && (!is_background || spent < limits::MAX_BACKGROUND_QUERIES)
            }
            Cost::Step => spent < limits::MAX_STEPS,
            Cost::Lookup => spent < limits::MAX_LOOKUPS,
            Cost::FailedNsLookup => self.failed_ns_lookups_left(is_background) > 0,
            Cost::SignatureCheck => spent < limits::MAX_SIGNATURE_CHECKS,
            Cost::FailedSignatureCheck => spent < limits::MAX_FAILED_SIGNATURE_CHECKS,
            Cost::Nsec3Hash => spent < limits::MAX_NSEC3_HASHES,
        }
    }

    pub fn failed_ns_lookups_left(&self, is_background: bool) -> usize {
        let limit = if is_background {
            limits::MAX_BACKGROUND_FAILED_NS_LOOKUPS
        } else {
            limits::MAX_FAILED_NS_LOOKUPS
        };
        limit.saturating_sub(self.spent(Cost::FailedNsLookup, is_background)) as usize
    }

    /// Returns how long this query has waited for the shared cache so far.
    pub fn shared_cache_wait(&self) -> Micros {
        self.shared_cache_wait.load(Relaxed)
    }

    pub fn add_shared_cache_wait(&self, time: Micros) {
        self.shared_cache_wait.fetch_add(time, Relaxed);
    }

    /// Returns the time that the client may still lose to optional queries.
    pub fn optional_wait_left(&self) -> Micros {
        limits::MAX_OPTIONAL_WAIT.saturating_sub(self.optional_wait.load(Relaxed))
    }

    pub fn add_optional_wait(&self, time: Micros) {
        self.optional_wait.fetch_add(time, Relaxed);
    }

    /// Leaves nothing of `cost` for the client's own work.
    pub fn forbid(&self, cost: Cost) {
        let [foreground, _background] = &self.spent;
        foreground[cost as usize].store(u32::MAX, Relaxed);
    }

    /// Spends one unit of `cost`. Returns false if nothing was left.
    pub fn spend(&self, cost: Cost, is_background: bool) -> bool {
        let is_allowed = self.allows(cost, is_background);
        if is_allowed {
            self.spent[usize::from(is_background)][cost as usize].fetch_add(1, Relaxed);
        }
        is_allowed
    }
}
