//! The cache of resolution failures (RFC 9520).

use std::collections::HashSet;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use zonecut_table::{Guard, Item, MemoryBudget, Table, Usage, Value};
use zonecut_wire::{ClientSubnet, Ede, NO_SUBNET, Name, Question, Rtype};

use crate::flush::{FlushMark, LaterFlushes, name_in};
use crate::partition::{CacheId, Flushable, OwnTable, Partition, Partitions};
use crate::{CacheKey, LeaseState, Leases, Seconds, Stamps, shares};

/// Says what about a question has failed. Each kind has its own entry.
#[derive(Clone, Copy, Debug)]
pub enum FailureKind {
    /// Resolving it with validation.
    Validated,
    /// Resolving it for a client that set CD.
    Unvalidated,
    /// Following its CNAME chain, which loops or is too long (section 2.5).
    CnameChain,
    /// Getting a fresh answer in time, so that a client was given a stale one. The entry lasts until the next try is due.
    Stale,
}

/// What a failure is cached for.
#[derive(Clone, Copy)]
pub struct FailureKey<'q> {
    pub question: &'q Question,
    pub kind: FailureKind,
    /// The client subnet that the servers were told, or `NO_SUBNET`. A server that cannot place one network still answers
    /// the others.
    pub subnet: IpNet,
}

impl FailureKey<'_> {
    /// Returns the key in the table. It ends with the type, where a flush looks for it.
    #[inline(always)]
    fn in_table(self) -> CacheKey {
        let mut key = CacheKey::new(&self.question.name, &[&[self.kind as u8]]);
        if self.subnet != NO_SUBNET {
            let subnet = ClientSubnet {
                source: self.subnet,
                scope: 0,
            };
            key.push(&subnet.to_bytes());
        }
        key.push(&self.question.rtype.0.to_be_bytes());
        key
    }
}

#[derive(Clone, Debug)]
pub struct CachedFailure {
    /// The extended DNS error that clients get.
    pub code: Ede,
    /// The zone and the server at which it has failed.
    pub zone: Name,
    pub server: Option<IpAddr>,
    pub cause: Box<str>,
    /// How often in a row the question had failed before. The time to live doubles with it.
    pub repeats: u8,
    /// When the work that has failed began, in microseconds.
    pub began: u64,
    pub until: Seconds,
    /// The stamps of the cuts above the name, so that a changed delegation is tried at once.
    pub stamps: Stamps,
}

struct Entry {
    failure: CachedFailure,
    mark: FlushMark,
}

impl Value for Entry {
    fn heap_bytes(&self) -> usize {
        let CachedFailure {
            cause,
            zone,
            stamps,
            ..
        } = &self.failure;
        cause.len() + zone.heap_bytes() + stamps.as_bytes().len()
    }
}

impl Flushable for Entry {
    fn mark(item: &Item<'_, Self>) -> FlushMark {
        item.value.mark
    }

    fn is_covered(item: &Item<'_, Self>, later: LaterFlushes<'_>) -> bool {
        is_covered(item.key, later)
    }
}

fn is_covered(key: &[u8], later: LaterFlushes<'_>) -> bool {
    let rtype = Rtype(key.last_chunk().copied().map_or(0, u16::from_be_bytes));
    later.cover_type(name_in(key), rtype)
}

impl CachedFailure {
    pub fn is_valid(&self, leases: &Leases, now: Seconds) -> bool {
        now < self.until && leases.peek(self.stamps.iter(), now) == LeaseState::Valid
    }
}

pub struct FailureCache(OwnTable<Entry>);

impl FailureCache {
    pub(crate) fn new(budget: &Arc<MemoryBudget>, partition: &Arc<Partition>) -> Self {
        Self(OwnTable::new(
            Table::new(budget, &[budget.meter(shares::FAILURES)]),
            partition,
        ))
    }

    pub(crate) fn for_partition(&self, partition: &Arc<Partition>) -> Self {
        Self(self.0.for_partition(partition))
    }

    /// Returns the last failure of this kind, even if it has expired, since the next backoff depends on it.
    pub fn get<'g>(&'g self, key: FailureKey<'_>, guard: &'g Guard) -> Option<&'g CachedFailure> {
        Some(&self.0.get(key.in_table().as_bytes(), guard)?.value.failure)
    }

    pub fn set(&self, key: FailureKey<'_>, failure: CachedFailure, began: FlushMark) {
        let key = key.in_table();
        let guard = Guard::pin();
        if let Some(mark) = self
            .0
            .partition
            .flushes
            .admit(began, |later| is_covered(key.as_bytes(), later))
        {
            self.0
                .insert(key.as_bytes(), 0, Entry { failure, mark }, &[], &guard);
        }
    }

    pub(crate) fn sweep(&self, partitions: &Partitions, dropped: &HashSet<CacheId>) {
        self.0.sweep(partitions, dropped, |_| false);
    }

    /// Removes the failures of all caches that share the table.
    pub(crate) fn clear(&self) {
        self.0.shared.retain(|_| false);
    }

    pub fn remove(&self, key: FailureKey<'_>) {
        self.0.remove(key.in_table().as_bytes());
    }

    pub(crate) fn usage(&self) -> Usage {
        self.0.shared.usage(0)
    }
}
