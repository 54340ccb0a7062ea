//! Plain words that one thread writes and any may read.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

macro_rules! counters {
    ($($variant:ident = $name:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Counter {
            $($variant,)*
        }

        impl Counter {
            /// With the names that `zonecut ctl stats` prints.
            pub const ALL: &[(Self, &str)] = &[$((Self::$variant, $name),)*];
        }
    };
}

counters! {
    Queries = "queries",
    QueriesTcp = "queries_tcp",
    QueriesDot = "queries_dot",
    QueriesDoh = "queries_doh",
    QueriesDoh3 = "queries_doh3",
    QueriesDoq = "queries_doq",
    QueriesXdp = "queries_xdp",
    QueriesMalformed = "queries_malformed",
    QueriesRefused = "queries_refused",
    QueriesShed = "queries_shed",
    CacheHits = "cache_hits",
    CacheMisses = "cache_misses",
    Prefetches = "prefetches",
    RepliesTruncated = "replies_truncated",
    RepliesLimited = "replies_limited",
    RepliesUnsent = "replies_unsent",
    AnswersSecure = "answers_secure",
    AnswersBogus = "answers_bogus",
    AnswersFailed = "answers_failed",
    AnswersStale = "answers_stale",
    AnswersSynthesized = "answers_synthesized",
    UpstreamUdp = "upstream_udp",
    UpstreamTcp = "upstream_tcp",
    UpstreamDot = "upstream_dot",
    UpstreamDoh = "upstream_doh",
    UpstreamDoh3 = "upstream_doh3",
    UpstreamDoq = "upstream_doq",
    UpstreamOffersFailed = "upstream_offers_failed",
    UpstreamTimeouts = "upstream_timeouts",
    SignatureChecks = "signature_checks",
    CutsByNs = "cuts_by_ns",
    CutsByNs2 = "cuts_by_ns2",
    CutsByIdeleg = "cuts_by_ideleg",
    CutsByDeleg = "cuts_by_deleg",
    CutsRenewedEarly = "cuts_renewed_early",
    CutsHeld = "cuts_held",
    CutsWithdrawn = "cuts_changed_withdrawn",
    CutsMoved = "cuts_changed_moved",
    CutsWithNewServers = "cuts_changed_servers",
    CutsWithNewKeys = "cuts_changed_ds",
    CutsUnanswered = "cuts_unanswered",
}

/// Aligned so that no two threads' counters share a cache line.
#[repr(align(128))]
pub struct Counters([AtomicU64; Counter::ALL.len()]);

impl Default for Counters {
    fn default() -> Self {
        Self(std::array::from_fn(|_| AtomicU64::new(0)))
    }
}

impl Counters {
    /// Only for the owning thread: it is no atomic addition.
    #[inline]
    pub fn add(&self, counter: Counter, amount: u64) {
        self.0[counter as usize].store(self.get(counter) + amount, Relaxed);
    }

    #[inline]
    pub fn count(&self, counter: Counter) {
        self.add(counter, 1);
    }

    #[inline]
    pub fn get(&self, counter: Counter) -> u64 {
        self.0[counter as usize].load(Relaxed)
    }
}
