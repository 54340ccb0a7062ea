//! The cache for aggressive use of validated NSEC and NSEC3 records (RFC 8198).
//!
//! Finding the record that covers a name needs a sorted map. It is a skip list without locks, since one zone such as `com`
//! may have most of the records, and all workers write them.

use std::collections::HashSet;
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use crossbeam_queue::SegQueue;
use crossbeam_skiplist::SkipMap;
use smallvec::SmallVec;
use zonecut_dnssec::records::{Nsec3, is_minimally_covering};
use zonecut_dnssec::{MAX_NSEC3_ITERATIONS, Nsec3Params, Verified};
use zonecut_table::{Guard, Usage};
use zonecut_wire::{Name, Question, Rtype};

use crate::flush::{FlushMark, LaterFlushes};
use crate::partition::{CacheId, Partition, Partitions};
use crate::{LeaseState, Leases, Seconds, Stamps};

/// The memory of an entry beside its record and its keys: its node's links, its place in the queue, and the allocator's
/// rounding.
const OVERHEAD_BYTES: usize = 160;

type Held<'c> = crossbeam_skiplist::map::Entry<'c, Box<[u8]>, Range>;

/// Returns the start of the keys of a zone's records of one type.
fn key_prefix(cache: CacheId, zone: &Name, rtype: Rtype) -> SmallVec<[u8; 128]> {
    let mut key = SmallVec::new();
    cache.write_prefix(&mut key);
    key.extend_from_slice(zone.wire());
    key.extend_from_slice(&rtype.0.to_be_bytes());
    key
}

/// Returns the key of a record, whose bytes sort as the owners do (RFC 4034, section 6.1). A wildcard's owner is `*` below
/// its closest encloser.
fn key(cache: CacheId, zone: &Name, rtype: Rtype, owner: &Name) -> SmallVec<[u8; 128]> {
    let mut key = key_prefix(cache, zone, rtype);
    key.push(0);
    for label in owner
        .labels()
        .collect::<SmallVec<[_; 8]>>()
        .into_iter()
        .rev()
    {
        // A label ends with 0, so that byte and the one that escapes it are escaped.
        for byte in label {
            if *byte < 2 {
                key.extend_from_slice(&[1, byte + 1])
            } else {
                key.push(*byte)
            }
        }
        key.push(0);
    }
    key
}

struct Range {
    record: Verified,
    until: Seconds,
    stamps: Stamps,
    mark: FlushMark,
}

/// Returns whether some flushes cover a zone's records. Those of the zones above a flushed name go too, since any of them
/// might deny it.
fn is_covered(zone: &Name, later: LaterFlushes<'_>) -> bool {
    later.cover_any_type(zone.wire()) || later.lie_below(zone.wire())
}

impl Range {
    fn is_flushed(&self, partition: &Partition) -> bool {
        partition
            .flushes
            .unswept_after(self.mark)
            .is_some_and(|later| is_covered(self.record.signer(), later))
    }

    fn is_current(&self, partition: &Partition, leases: &Leases, now: Seconds) -> bool {
        now < self.until
            && leases.peek(self.stamps.iter(), now) == LeaseState::Valid
            && !self.is_flushed(partition)
    }
}

pub struct NsecCache {
    shared: Arc<SharedRanges>,
    partition: Arc<Partition>,
}

/// The records of all caches that share one budget.
#[derive(Default)]
struct SharedRanges {
    ranges: SkipMap<Box<[u8]>, Range>,
    /// The key, the end and the bytes of each record that was stored. One that has been replaced still counts until its turn
    /// comes, which keeps the bound without a lock.
    oldest_first: SegQueue<(Box<[u8]>, Seconds, usize)>,
    bytes: AtomicUsize,
    max_bytes: usize,
    evictions: AtomicU64,
}

/// The cached records that bear on a name. The validator decides whether they prove anything.
#[derive(Default)]
pub struct CoveringRecords {
    pub records: Vec<Verified>,
    pub ttl: u32,
    pub stamps: Stamps,
}

impl NsecCache {
    pub(crate) fn new(max_bytes: usize, partition: &Arc<Partition>) -> Self {
        Self {
            shared: Arc::new(SharedRanges {
                max_bytes,
                ..SharedRanges::default()
            }),
            partition: partition.clone(),
        }
    }

    pub(crate) fn for_partition(&self, partition: &Arc<Partition>) -> Self {
        Self {
            shared: self.shared.clone(),
            partition: partition.clone(),
        }
    }

    /// Returns the record of this zone and type at or before `owner`, or the last one if `owner` is `None`.
    fn before(&self, zone: &Name, rtype: Rtype, owner: Option<&Name>) -> Option<Held<'_>> {
        let cache = self.partition.id;
        let end = match owner {
            Some(owner) => key(cache, zone, rtype, owner),
            None => key_prefix(cache, zone, Rtype(rtype.0 + 1)),
        };
        let nearest = self.shared.ranges.upper_bound(Bound::Included(&end[..]))?;
        nearest
            .key()
            .starts_with(&key_prefix(cache, zone, rtype))
            .then_some(nearest)
    }

    /// Returns whether `zone` has an NSEC record at or before `name`. Without one, none denies it.
    pub fn may_deny(&self, zone: &Name, name: &Name) -> bool {
        self.before(zone, Rtype::NSEC, Some(name)).is_some()
    }

    /// Caches records of one zone: NSEC or NSEC3 records, and the SOA and wildcards that answers from them need.
    pub fn store(&self, records: &[Verified], until: Seconds, stamps: &Stamps, began: FlushMark) {
        let Some(zone) = records.first().map(Verified::signer) else {
            return;
        };
        let _guard = Guard::pin();
        let Some(mark) = self
            .partition
            .flushes
            .admit(began, |later| is_covered(zone, later))
        else {
            return;
        };
        let shared = &*self.shared;
        for record in records.iter().filter(|record| record.signer() == zone) {
            let owner = match record.wildcard_encloser() {
                Some(encloser) => {
                    if !record.rrset().is_denial_proof() {
                        encloser.wildcard()
                    } else {
                        None
                    }
                }
                None => {
                    if !is_minimally_covering(record.rrset()) {
                        Some(record.rrset().name.clone())
                    } else {
                        None
                    }
                }
            };
            let Some(key) =
                owner.map(|owner| key(self.partition.id, zone, record.rrset().rtype, &owner))
            else {
                continue;
            };
            let is_same = |old: &Range| {
                (old.until, old.mark, &old.stamps, old.record.rrset())
                    == (until, mark, stamps, record.rrset())
            };
            if shared
                .ranges
                .get(&key[..])
                .is_some_and(|stored| is_same(stored.value()))
            {
                continue;
            }
            let bytes = OVERHEAD_BYTES
                + size_of::<Range>()
                + 2 * key.len()
                + record.rrset().heap_bytes()
                + stamps.as_bytes().len();
            shared.ranges.insert(
                key[..].into(),
                Range {
                    record: record.clone(),
                    until,
                    stamps: stamps.clone(),
                    mark,
                },
            );
            shared.bytes.fetch_add(bytes, Relaxed);
            shared.oldest_first.push((key[..].into(), until, bytes));
        }
        while shared.bytes.load(Relaxed) > shared.max_bytes
            && let Some((key, until, bytes)) = shared.oldest_first.pop()
        {
            shared.bytes.fetch_sub(bytes, Relaxed);
            let is_evicted = shared
                .ranges
                .get(&key)
                .is_some_and(|stored| stored.value().until == until && stored.remove());
            shared.evictions.fetch_add(is_evicted.into(), Relaxed);
        }
    }

    /// Returns the SOA or the wildcard that `zone` has signed for this question, with the seconds that it has left.
    pub fn get(
        &self,
        zone: &Name,
        Question { name, rtype }: Question,
        leases: &Leases,
        now: Seconds,
    ) -> Option<(Verified, u32)> {
        let _guard = Guard::pin();
        let stored = self
            .shared
            .ranges
            .get(&key(self.partition.id, zone, rtype, &name)[..])?;
        stored
            .value()
            .is_current(&self.partition, leases, now)
            .then(|| (stored.value().record.clone(), stored.value().until - now))
    }

    /// Collects the records for `name`, for its closest encloser and for the wildcard there. Returns `None` if there
    /// are none.
    pub fn covering_records(
        &self,
        zone: &Name,
        name: &Name,
        leases: &Leases,
        now: Seconds,
        may_hash: &dyn Fn() -> bool,
    ) -> Option<CoveringRecords> {
        // A sweep waits for pinned readers before it lets them off checking its flushes.
        let _guard = Guard::pin();
        let mut evidence = CoveringRecords {
            ttl: u32::MAX,
            ..CoveringRecords::default()
        };
        let mut add = |stored: &Held<'_>| {
            let range = stored.value();
            let is_current = range.is_current(&self.partition, leases, now);
            if is_current
                && !evidence
                    .records
                    .iter()
                    .any(|stored| stored.rrset().name == range.record.rrset().name)
            {
                evidence.records.push(range.record.clone());
                evidence.ttl = evidence.ttl.min(range.until - now);
                evidence.stamps.merge(&range.stamps);
            }
            is_current
        };
        if let Some(range) = self
            .before(zone, Rtype::NSEC, Some(name))
            .filter(|stored| add(stored))
        {
            let range = range.value();
            let neighbours = [range.record.rrset().name.clone()]
                .into_iter()
                .chain(range.record.rrset().targets());
            let encloser = neighbours
                .map(|neighbour| name.common_ancestor(&neighbour))
                .max_by_key(Name::label_count)?;
            if encloser != *name {
                self.before(zone, Rtype::NSEC, encloser.wildcard().as_ref())
                    .as_ref()
                    .map(add);
            }
        } else {
            let last = self.before(zone, Rtype::NSEC3, None)?;
            let params =
                Nsec3::parse(last.value().record.rrset()).map(|record| Nsec3Params::of(&record))?;
            let locate = |name: &Name| {
                let hash = (params.iterations <= MAX_NSEC3_ITERATIONS && may_hash())
                    .then(|| params.hash(name))?;
                let owner = zone.child(data_encoding::BASE32_DNSSEC.encode(&hash).as_bytes())?;
                let range = self
                    .before(zone, Rtype::NSEC3, Some(&owner))
                    .unwrap_or_else(|| last.clone());
                let is_match = range.value().record.rrset().name == owner;
                Some((range, is_match))
            };
            // Walk down from the apex for as long as names are known to exist. The first that is not is the next closer
            // name.
            let mut encloser = None;
            for labels in zone.label_count()..=name.label_count() {
                let (range, is_match) = locate(&name.suffix(labels))?;
                if is_match || labels == zone.label_count() {
                    encloser = Some(range);
                } else {
                    add(&range);
                    add(&locate(&name.suffix(labels - 1).wildcard()?)?.0);
                    break;
                }
            }
            add(&encloser?);
        }
        (!evidence.records.is_empty()).then_some(evidence)
    }

    pub(crate) fn sweep(&self, partitions: &Partitions, dropped: &HashSet<CacheId>) {
        for entry in &self.shared.ranges {
            let (cache, _) = CacheId::split_key(entry.key());
            let is_flushed = partitions
                .get(&cache)
                .is_some_and(|(_, partition)| entry.value().is_flushed(partition));
            if is_flushed || dropped.contains(&cache) {
                entry.remove();
            }
        }
    }

    pub(crate) fn usage(&self) -> Usage {
        let shared = &*self.shared;
        Usage {
            entries: shared.ranges.len(),
            bytes: shared.bytes.load(Relaxed),
            evictions: shared.evictions.load(Relaxed),
        }
    }
}
