//! The caches that all workers share: answers, cuts and their leases, zone keys, NSEC records, failures, and facts
//! about zones and servers.
//!
//! Time is an argument throughout, in seconds on the resolver's own monotonic clock.
#![forbid(unsafe_code)]

mod answer;
mod cache;
mod cache_set;
mod delegation;
mod epoch;
mod failures;
mod flush;
mod infra;
mod key;
mod keys;
mod lease;
mod nsec;
mod partition;
mod seconds;
mod shares;
mod sync;
mod zone_state;

pub use answer::cache::{AnswerCache, CachedAnswer, StoredEntry};
pub use answer::ecs_scope::EcsScope;
pub use answer::usable::UseRule;
pub use answer::value::{Answer, NEGATIVE_TTL_WITHOUT_SOA};
pub use answer::wire::{SectionCounts, WireAnswer, WireAnswerRef};
pub use cache::{Cache, CacheUsage};
pub use cache_set::{CacheSet, Swept};
pub use delegation::cache::{ClosestCut, DelegationCache, InsertParams, Inserted, KnownZone};
pub use delegation::cut::{
    Change, ChildNsSet, Cut, Delegation, DelegationSource, DsState, Verdict,
};
pub use delegation::name_server::{NameServer, ServerTransports};
pub use delegation::server_list::ServerList;
pub use epoch::{Epoch, EpochGate};
pub use failures::{CachedFailure, FailureCache, FailureKey, FailureKind};
pub use flush::FlushMark;
pub use infra::{InfraCache, PROBED_TRANSPORTS, ProbeStatus, ServerStats, Streak};
pub use key::CacheKey;
pub use keys::{KeyCache, ZoneKeys};
pub use lease::word::LeaseState;
pub use lease::{Leases, Renewal, Renewals, Stamp, Stamps};
pub use nsec::{CoveringRecords, NsecCache};
pub use partition::CacheId;
pub use seconds::Seconds;
pub use zone_state::{
    DelegLabel, DelegLabelState, Fact, Failures, Flag, Healing, HealingState, NameRole, NoReferral,
    ZoneStateCache,
};
pub use zonecut_table::{Guard, Probe, RateSketch, Usage};
