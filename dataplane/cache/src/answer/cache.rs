//! The cache that hits are served from. It holds only what authoritative servers gave as answers. Glue, hints and the
//! parent's NS records stay in their cut, so they steer queries and never reach a client (RFC 2181, section 5.4.1).

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use ipnet::IpNet;
use zonecut_dnssec::SecurityStatus;
use zonecut_table::{Guard, Item, MemoryBudget, Probe, Table, Usage, Value};
use zonecut_wire::{Name, Question, Rcode, Rtype};

use crate::answer::dname_owners::DnameOwners;
use crate::answer::type_set::TypeSet;
use crate::flush::{FlushMark, LaterFlushes, name_in};
use crate::partition::{CacheId, Flushable, OwnTable, Partition, Partitions};
use crate::{
    Answer, CacheKey, EcsScope, LeaseState, Leases, Seconds, Stamp, Stamps, WireAnswer,
    WireAnswerRef, shares,
};

const ANSWERS: usize = 0;
const NEGATIVE: usize = 1;
/// An entry is prefetched when it is asked for in the last tenth of its life.
const PREFETCH_SHARE: u32 = 10;
/// An entry that is asked for this often shortly before that tenth is fetched again when the tenth begins.
const POPULAR_HITS: u8 = 2;
const POPULAR_WINDOW_SECONDS: u32 = 120;
/// The count of hits that marks an entry whose prefetch has begun.
const PREFETCHED: u8 = u8::MAX;
const RCODE_MASK: u8 = 0x0f;
const NEGATIVE_FLAG: u8 = 0x80;
/// Set in the outcome of an entry that has a flush mark. Only one that is stored while a flush awaits its sweep needs that,
/// as any other is older than all flushes that readers check.
const MARKED_FLAG: u8 = 0x40;
const MARK_LEN: usize = size_of::<FlushMark>();
/// The place of the number of the answer's form in the outcome.
const FORM_SHIFT: u8 = 4;

/// The fixed part of an entry. It is kept to twelve bytes, since every cached name has one. The entry's data is its
/// flush mark if it has one, its stamps, and the answer in wire form.
struct Entry {
    stored_at: Seconds,
    ttl: u32,
    stamp_count: u8,
    outcome: u8,
    security: SecurityStatus,
    /// The hits since shortly before the last tenth of its life, up to [`POPULAR_HITS`].
    late_hits: AtomicU8,
}

impl Value for Entry {
    const COPY: Option<fn(&Self) -> Self> = Some(|entry| Self {
        late_hits: entry.late_hits.load(Relaxed).into(),
        ..*entry
    });
}

impl Entry {
    #[inline]
    fn mark_len(&self) -> usize {
        if self.outcome & MARKED_FLAG == 0 {
            0
        } else {
            MARK_LEN
        }
    }
}

impl Flushable for Entry {
    fn mark(item: &Item<'_, Self>) -> FlushMark {
        FlushMark(
            item.data[..item.value.mark_len()]
                .try_into()
                .map_or(0, u32::from_ne_bytes),
        )
    }

    fn is_covered(item: &Item<'_, Self>, later: LaterFlushes<'_>) -> bool {
        let name = name_in(item.key);
        let rtype = Rtype(
            item.key[name.len()..]
                .first_chunk()
                .copied()
                .map_or(0, u16::from_be_bytes),
        );
        let cached = CachedAnswer::from(Item { ..*item });
        is_covered(later, name, rtype, cached.rcode(), cached.packed)
    }
}

/// Returns whether some flushes cover the answer to a name and type.
fn is_covered(
    later: LaterFlushes<'_>,
    name: &[u8],
    rtype: Rtype,
    rcode: Rcode,
    packed: WireAnswerRef<'_>,
) -> bool {
    // A CNAME and an NXDOMAIN answer queries of other types too.
    let serves_all_types = rtype == Rtype::CNAME || rcode == Rcode::NXDOMAIN;
    let covers = |name: &[u8]| {
        if serves_all_types {
            later.cover_any_type(name)
        } else {
            later.cover_type(name, rtype)
        }
    };
    let denies_flushed_name = rtype == AnswerCache::NXDOMAIN_CUT && later.lie_below(name);
    denies_flushed_name || covers(name) || packed.has_cname_to(name, covers)
}

pub struct AnswerCache {
    table: OwnTable<Entry>,
    stored_types: TypeSet,
    dname_owners: DnameOwners,
}

/// A copy of an entry, as it was stored.
pub struct StoredEntry {
    pub question: Question,
    /// The answer, with its original TTLs.
    pub answer: Answer,
    pub age: u32,
}

/// A view of an entry, whether or not it may still be used.
pub struct CachedAnswer<'g> {
    entry: &'g Entry,
    stamps: &'g [u8],
    pub packed: WireAnswerRef<'g>,
}

impl<'g> From<Item<'g, Entry>> for CachedAnswer<'g> {
    #[inline]
    fn from(item: Item<'g, Entry>) -> Self {
        let data = &item.data[item.value.mark_len()..];
        let (stamps, packed) = data.split_at(usize::from(item.value.stamp_count) * Stamp::LEN);
        Self {
            entry: item.value,
            stamps,
            packed: WireAnswerRef::from_bytes(
                item.value.outcome >> FORM_SHIFT & 3,
                item.value.ttl,
                packed,
            ),
        }
    }
}

impl AnswerCache {
    pub(crate) fn new(budget: &Arc<MemoryBudget>, partition: &Arc<Partition>) -> Self {
        let meters = [shares::ANSWERS, shares::NEGATIVE].map(|share| budget.meter(share));
        Self {
            table: OwnTable::new(Table::new(budget, &meters), partition),
            dname_owners: DnameOwners::default(),
            stored_types: TypeSet::default(),
        }
    }

    pub(crate) fn for_partition(&self, partition: &Arc<Partition>) -> Self {
        Self {
            table: self.table.for_partition(partition),
            dname_owners: DnameOwners::default(),
            stored_types: TypeSet::default(),
        }
    }

    /// Iterates over the types under which some name may have an entry.
    pub fn stored_types(&self) -> impl Iterator<Item = Rtype> {
        self.stored_types.iter()
    }

    /// Returns false if no DNAME is cached for this name, which is in wire form. It is much quicker than a lookup.
    pub fn may_have_dname(&self, owner: &[u8]) -> bool {
        self.dname_owners.may_have(owner)
    }

    /// Hashes a key and starts loading its bucket.
    #[inline]
    pub fn prepare(&self, key: &CacheKey, guard: &Guard) -> Probe {
        self.table.prepare(key.as_bytes(), guard)
    }

    /// Starts loading the bucket of a name and type.
    pub fn prepare_for(&self, name: &Name, rtype: Rtype, guard: &Guard) {
        self.prepare(&CacheKey::answer(name, rtype, None), guard);
    }

    /// Starts loading the entry for a probe that [`prepare`](Self::prepare) has returned.
    #[inline]
    pub fn prefetch(&self, probe: &mut Probe, guard: &Guard) {
        self.table.shared.prefetch_entry(probe, guard);
    }

    /// Finds the entry of a key. The probe is from the first cache, since most queries are for that. Any other does
    /// without it.
    #[inline(always)]
    pub fn get_prepared<'g>(
        &'g self,
        probe: Probe,
        key: &CacheKey,
        guard: &'g Guard,
    ) -> Option<CachedAnswer<'g>> {
        if self.table.partition.id != CacheId::FIRST {
            return self.get_by_key(key, guard);
        }
        let item = self
            .table
            .shared
            .get_prepared(probe, key.as_bytes(), guard)?;
        (!self.table.partition.has_flushed(&item)).then(|| item.into())
    }

    #[inline(never)]
    fn get_by_key<'g>(&'g self, key: &CacheKey, guard: &'g Guard) -> Option<CachedAnswer<'g>> {
        self.table
            .get(key.as_bytes(), guard)
            .map(CachedAnswer::from)
    }

    pub fn get<'g>(
        &'g self,
        name: &Name,
        rtype: Rtype,
        guard: &'g Guard,
    ) -> Option<CachedAnswer<'g>> {
        self.get_for(name, rtype, None, guard)
    }

    fn get_for<'g>(
        &'g self,
        name: &Name,
        rtype: Rtype,
        ecs_scope: Option<EcsScope>,
        guard: &'g Guard,
    ) -> Option<CachedAnswer<'g>> {
        self.get_by_key(&CacheKey::answer(name, rtype, ecs_scope), guard)
    }

    /// Returns the entries that are tailored to a client in `subnet`, longest prefix first, usable or not.
    pub fn get_scoped<'g>(
        &'g self,
        name: &Name,
        rtype: Rtype,
        subnet: IpNet,
        guard: &'g Guard,
    ) -> impl Iterator<Item = (EcsScope, CachedAnswer<'g>)> {
        EcsScope::all_for(subnet)
            .filter_map(move |scope| Some((scope, self.get_for(name, rtype, Some(scope), guard)?)))
    }

    pub(crate) fn scan<'t>(
        &'t self,
        partitions: &'t Partitions,
        now: Seconds,
        max_stale: u32,
        is_wanted: impl Fn(&Question) -> bool + 't,
    ) -> impl Iterator<Item = (usize, StoredEntry)> {
        self.table.scan(partitions, move |item| {
            let (question, ecs_scope) = CacheKey::read_answer(item.key)?;
            let cached = CachedAnswer::from(item);
            let is_recent = cached.is_unexpired(now) || cached.seconds_past_expiry(now) < max_stale;
            // An answer that consists only of RRSIG records cannot be unpacked.
            if !is_recent || question.rtype == Rtype::RRSIG || !is_wanted(&question) {
                return None;
            }
            let answer = Answer {
                ecs_scope,
                ..cached.unpack(&question, cached.entry.stored_at)?
            };
            Some(StoredEntry {
                question,
                answer,
                age: cached.age(now),
            })
        })
    }

    /// Returns whether a flush after `began` covers this answer, which may then hold what that flush was to remove.
    pub fn is_flushed_since(&self, began: FlushMark, question: &Question, answer: &Answer) -> bool {
        let covers = |later: LaterFlushes<'_>| {
            let packed = WireAnswer::new(question, answer);
            is_covered(
                later,
                question.name.wire(),
                question.rtype,
                answer.rcode,
                packed.view(),
            )
        };
        self.table.partition.flushes.admit(began, covers).is_none()
    }

    /// Caches an answer. One that cannot be cached still removes its predecessor, which must not come back as a stale
    /// answer. Unvalidated data never replaces validated data that is still fresh.
    pub fn store(&self, question: &Question, answer: &Answer, leases: &Leases, now: Seconds) {
        let began = self.table.partition.flushes.mark();
        self.store_packed(
            question,
            answer,
            &WireAnswer::new(question, answer),
            began,
            leases,
            now,
        );
    }

    /// [Stores](Self::store) an answer that has been packed for a question of this name, unless a flush covers it that
    /// came after its resolution `began`.
    pub fn store_packed(
        &self,
        question: &Question,
        answer: &Answer,
        packed: &WireAnswer,
        began: FlushMark,
        leases: &Leases,
        now: Seconds,
    ) {
        let key = CacheKey::answer(&question.name, question.rtype, answer.ecs_scope);
        let guard = Guard::pin();
        if leases.peek(answer.stamps.iter(), now) == LeaseState::Revoked {
            return;
        }
        let flushes = &self.table.partition.flushes;
        let covers = |later: LaterFlushes<'_>| {
            is_covered(
                later,
                question.name.wire(),
                question.rtype,
                answer.rcode,
                packed.view(),
            )
        };
        let Some(mark) = flushes.admit(began, covers) else {
            return;
        };
        let is_marked = mark > flushes.swept();
        let stamps = answer.stamps.as_bytes();
        let (ttl @ 1.., Ok(stamp_count)) = (answer.ttl(), u8::try_from(stamps.len() / Stamp::LEN))
        else {
            return self.table.remove(key.as_bytes());
        };
        let (form, parts) = packed.view().parts();
        let entry = Entry {
            stored_at: now,
            ttl,
            stamp_count,
            outcome: answer.rcode.0 as u8 & RCODE_MASK
                | form << FORM_SHIFT
                | if is_marked { MARKED_FLAG } else { 0 }
                | if answer.is_negative { NEGATIVE_FLAG } else { 0 },
            security: answer.security,
            late_hits: AtomicU8::new(0),
        };
        let outranks = |old: CachedAnswer<'_>| {
            answer.security == SecurityStatus::Unchecked
                && old.security() != SecurityStatus::Unchecked
                && old.is_unexpired(now)
                && leases.peek(old.stamps(), now) == LeaseState::Valid
        };
        self.stored_types.add(question.rtype);
        if question.rtype == Rtype::DNAME && !answer.is_negative {
            self.dname_owners.add(question.name.wire());
        }
        let pool = if answer.is_negative {
            NEGATIVE
        } else {
            ANSWERS
        };
        let mark = &mark.0.to_ne_bytes()[..entry.mark_len()];
        self.table.update(
            key.as_bytes(),
            pool,
            &[mark, stamps, parts[0], parts[1]],
            &guard,
            |old| (!old.map(CachedAnswer::from).is_some_and(outranks)).then_some(entry),
        );
    }

    pub fn remove(&self, name: &Name, rtype: Rtype, ecs_scope: Option<EcsScope>) {
        self.table
            .remove(CacheKey::answer(name, rtype, ecs_scope).as_bytes());
    }

    pub(crate) fn sweep(
        &self,
        partitions: &Partitions,
        dropped: &HashSet<CacheId>,
        leases: &Leases,
    ) {
        self.table.sweep(partitions, dropped, |item| {
            leases.peek(CachedAnswer::from(Item { ..*item }).stamps(), 0) == LeaseState::Revoked
        });
    }

    /// The reserved type under which a secure NXDOMAIN stands for its name and all below it (RFC 8020).
    pub const NXDOMAIN_CUT: Rtype = Rtype(0);

    pub(crate) fn usage(&self) -> [Usage; 2] {
        [ANSWERS, NEGATIVE].map(|pool| self.table.shared.usage(pool))
    }
}

impl CachedAnswer<'_> {
    #[inline]
    pub fn stamps(&self) -> impl Iterator<Item = Stamp> {
        Stamp::all_in(self.stamps)
    }

    #[inline]
    pub fn rcode(&self) -> Rcode {
        Rcode((self.entry.outcome & RCODE_MASK).into())
    }

    #[inline]
    pub fn security(&self) -> SecurityStatus {
        self.entry.security
    }

    #[inline]
    pub fn age(&self, now: Seconds) -> u32 {
        now.saturating_sub(self.entry.stored_at)
    }

    #[inline]
    pub fn is_unexpired(&self, now: Seconds) -> bool {
        self.age(now) < self.entry.ttl
    }

    pub fn seconds_past_expiry(&self, now: Seconds) -> u32 {
        self.age(now).saturating_sub(self.entry.ttl)
    }

    /// Returns whether the entry is due for a prefetch.
    #[inline]
    pub fn is_near_expiry(&self, now: Seconds) -> bool {
        self.entry.ttl.saturating_sub(self.age(now)) <= self.entry.ttl / PREFETCH_SHARE
    }

    /// Returns the time from which the entry is due for a prefetch.
    pub fn prefetch_time(&self) -> Seconds {
        self.entry
            .stored_at
            .saturating_add(self.entry.ttl - self.entry.ttl / PREFETCH_SHARE)
    }

    /// Counts a hit. Returns true for the one that makes the entry popular, and for the first once a prefetch is due.
    #[inline]
    pub fn claim_prefetch(&self, now: Seconds) -> bool {
        let Entry { ttl, late_hits, .. } = self.entry;
        if ttl.saturating_sub(self.age(now)) > ttl / PREFETCH_SHARE + POPULAR_WINDOW_SECONDS
            || *ttl < PREFETCH_SHARE
        {
            return false;
        }
        match late_hits.load(Relaxed) {
            PREFETCHED => false,
            _ if self.is_near_expiry(now) => late_hits.swap(PREFETCHED, Relaxed) != PREFETCHED,
            POPULAR_HITS => false,
            hits => {
                late_hits.compare_exchange(hits, hits + 1, Relaxed, Relaxed) == Ok(POPULAR_HITS - 1)
            }
        }
    }

    /// Parses the entry, with its TTLs reduced by its age.
    pub fn unpack(&self, question: &Question, now: Seconds) -> Option<Answer> {
        let (records, authority) = self.packed.unpack(question, self.age(now))?;
        let is_denial = self.entry.outcome & NEGATIVE_FLAG != 0;
        let answer = Answer::new(records, self.security(), Stamps::from_bytes(self.stamps));
        Some(Answer {
            rcode: self.rcode(),
            authority,
            is_negative: is_denial,
            ..answer
        })
    }
}
