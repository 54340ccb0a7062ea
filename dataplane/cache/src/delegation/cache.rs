//! The delegation cache: the tree of cuts, kept as a table by name.

use std::collections::{HashSet, VecDeque};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};

use arc_swap::ArcSwap;
use smallvec::SmallVec;
use zonecut_table::{Guard, Item, MemoryBudget, Meter, Table, Usage};
use zonecut_wire::{Name, suffixes};

use crate::delegation::cut::{ChildNsSet, Cut, Delegation, DelegationSource, DsState, Verdict};
use crate::delegation::entry::{Checks, CutEntry};
use crate::delegation::name_server::NameServer;
use crate::delegation::server_list::ServerListStore;
use crate::flush::FlushMark;
use crate::lease::word::LeaseState;
use crate::lease::{Leases, Stamp, Stamps};
use crate::partition::{CacheId, OwnTable, Partition, Partitions};
use crate::seconds::Seconds;

/// The ancestors of a name, with itself, that are loaded ahead. The cuts above them are mostly in the processor's cache.
const PREFETCHED_ANCESTORS: usize = 3;

/// The top-level domains that are remembered. One of them answering shows that the network works.
const REMEMBERED_TOP_LEVEL: usize = 4;

struct Root {
    cut: Arc<Cut>,
    checks: Checks,
}

pub struct DelegationCache {
    root: ArcSwap<Root>,
    /// The cuts below the root. They are hashed with SipHash, since anyone can register names, and colliding keys
    /// evict each other.
    table: OwnTable<CutEntry, std::hash::RandomState>,
    server_lists: Arc<ServerListStore>,
    leases: Arc<Leases>,
    incarnations: AtomicU32,
    /// The top-level domains whose cuts have been cached last.
    top_level: Mutex<VecDeque<Name>>,
}

/// The result of walking the cached cuts towards a name.
pub struct ClosestCut {
    /// The deepest cut that is valid, as are all above it.
    pub cut: Arc<Cut>,
    /// The next cut below, which has to be checked with `cut`'s servers before it is used.
    pub expired: Option<Arc<Cut>>,
}

/// The zone that a name lies in, as far as the cached cuts tell.
pub struct KnownZone {
    pub name: Name,
    /// It is the root, or its parent has DS records for it.
    pub is_signed: bool,
    is_forwarded: bool,
}

impl KnownZone {
    /// The zone of every name for which no cut is cached.
    pub fn root() -> Self {
        Self {
            name: Name::root(),
            is_signed: true,
            is_forwarded: false,
        }
    }

    /// Returns the zone that answers for the work on `name`. A forwarder shows no cuts, so below one it is two more
    /// labels, but never the first, which a flood varies.
    pub fn accountable_for(self, name: &Name) -> Name {
        if !self.is_forwarded {
            return self.name;
        }
        let labels = self.name.label_count();
        let below_first = name.label_count().saturating_sub(1);
        name.suffix((labels + 2).min(below_first).max(labels))
    }
}

pub struct InsertParams {
    pub now: Seconds,
    pub deadline: Seconds,
    /// When the query that gave the referral was sent, in microseconds.
    pub read_at: u64,
    /// A change ends the records that are cached below the cut. Otherwise they live for their own TTL.
    pub revokes: bool,
    /// The flush mark of the work that has read the referral.
    pub began: FlushMark,
}

pub struct Inserted {
    pub cut: Arc<Cut>,
    /// How the new version compares with the old. It is `None` if there was none, or if the cached cut was kept.
    pub verdict: Option<Verdict>,
}

fn new_cut(parent_side: Delegation) -> Cut {
    Cut {
        parent_side,
        child_side: None,
        stamps: Stamps::default(),
        lease: None,
        incarnation: 0,
        parent_incarnation: 0,
        parent_labels: 0,
        read_at: 0,
        parent_deadline: 0,
        next_child_check: 0,
    }
}

fn new_root(cut: Cut, next_child_check: Seconds) -> Arc<Root> {
    Arc::new(Root {
        cut: cut.into(),
        checks: Checks {
            next_child_check: next_child_check.into(),
            ..Checks::default()
        },
    })
}

impl DelegationCache {
    pub(crate) fn new(
        budget: &Arc<MemoryBudget>,
        meter: Arc<Meter>,
        leases: Arc<Leases>,
        partition: &Arc<Partition>,
        root: Delegation,
    ) -> Self {
        Self {
            root: new_root(new_cut(root), 0).into(),
            server_lists: ServerListStore::new(meter.clone()),
            table: OwnTable::new(Table::new(budget, &[meter]), partition),
            leases,
            incarnations: AtomicU32::new(1),
            top_level: Mutex::default(),
        }
    }

    pub(crate) fn for_partition(&self, partition: &Arc<Partition>, root: Delegation) -> Self {
        Self {
            root: new_root(new_cut(root), 0).into(),
            server_lists: self.server_lists.clone(),
            table: self.table.for_partition(partition),
            leases: self.leases.clone(),
            incarnations: AtomicU32::new(1),
            top_level: Mutex::default(),
        }
    }

    pub fn root(&self) -> Arc<Cut> {
        self.root.load().cut.clone()
    }

    /// Replaces the root's servers by these hints, unless they are the same, and keeps the cuts below.
    pub fn set_root(&self, root: Delegation) {
        let cached = &self.root().parent_side;
        if (cached.source, &cached.servers) != (root.source, &root.servers) {
            self.reset_root(root);
        }
    }

    fn reset_root(&self, root: Delegation) {
        self.root.store(new_root(new_cut(root), 0));
    }

    #[inline]
    fn unrevoked<'g>(&'g self, name: &[u8], guard: &'g Guard) -> Option<Item<'g, CutEntry>> {
        self.table
            .get(name, guard)
            .filter(|item| self.leases.peek(CutEntry::stamps(item), 0) != LeaseState::Revoked)
    }

    /// Returns the cut at exactly this name, unless it is revoked.
    pub fn get(&self, name: &Name) -> Option<Arc<Cut>> {
        if name.is_root() {
            return Some(self.root());
        }
        self.unrevoked(name.wire(), &Guard::pin())
            .map(|item| CutEntry::unpack(&item).into())
    }

    /// Returns the cut whose lease has this stamp, if it is still cached.
    pub fn owner_of(&self, stamp: Stamp) -> Option<Arc<Cut>> {
        let guard = Guard::pin();
        let item = self.table.own(self.find_lease(stamp, &guard)?)?;
        Some(CutEntry::unpack(&item).into())
    }

    /// Returns the cache that holds the cut with this lease, among all that share the table.
    pub(crate) fn cache_of(&self, stamp: Stamp) -> Option<CacheId> {
        Some(CacheId::split_key(self.find_lease(stamp, &Guard::pin())?.key).0)
    }

    fn find_lease<'g>(&'g self, stamp: Stamp, guard: &'g Guard) -> Option<Item<'g, CutEntry>> {
        self.table
            .shared
            .candidates(self.leases.name_hash(stamp), guard)
            .find(|item| item.value.lease == stamp)
    }

    /// Starts loading the cuts nearest to each of `names`, so that the lookups that follow wait for memory side by side.
    pub fn prefetch<'n>(&self, names: impl Iterator<Item = &'n Name>) {
        let guard = Guard::pin();
        let keys = names.flat_map(|name| name.suffixes().take(PREFETCHED_ANCESTORS));
        let mut probes: SmallVec<[_; 128]> =
            keys.map(|key| self.table.prepare(key, &guard)).collect();
        for probe in probes.iter_mut() {
            self.table.shared.prefetch_entry(probe, &guard);
        }
    }

    /// Returns the zone of the deepest cut at or above `name`, expired or not.
    pub fn deepest_known(&self, name: &Name) -> KnownZone {
        let guard = Guard::pin();
        let mut below_root = name.suffixes().take_while(|ancestor| ancestor.len() > 1);
        match below_root.find_map(|ancestor| self.unrevoked(ancestor, &guard)) {
            Some(item) => KnownZone {
                name: Name::from_wire(item.key).expect("the key is a name"),
                is_signed: item.value.ds_state == DsState::Secure,
                is_forwarded: item.value.source == DelegationSource::Forward,
            },
            None => KnownZone {
                is_forwarded: self.root.load().cut.forwards(),
                ..KnownZone::root()
            },
        }
    }

    /// Walks towards `name`, and stops above the first cut that has expired. It starts at the root, or at the forward
    /// or stub zone that has `forward_labels` labels.
    pub fn closest(&self, name: &Name, forward_labels: usize, now: Seconds) -> ClosestCut {
        let guard = Guard::pin();
        let mut deepest = None::<Item<'_, CutEntry>>;
        let mut expired = None::<Item<'_, CutEntry>>;
        let ancestors = name
            .suffixes()
            .collect::<SmallVec<[_; 8]>>()
            .into_iter()
            .rev()
            .enumerate();
        for (labels, ancestor) in ancestors.skip(forward_labels.max(1)) {
            let Some(item) = self.table.get(ancestor, &guard) else {
                continue;
            };
            let cut = item.value;
            let may_start = cut.source.is_configured() == (labels == forward_labels)
                && (deepest.is_some() || forward_labels == 0 || labels == forward_labels);
            // A later referral from the same parent may have skipped the cut that has expired.
            let is_reachable = expired
                .as_ref()
                .is_none_or(|above| above.value.read_at < cut.read_at);
            let parent_incarnation = deepest
                .as_ref()
                .map_or(0, |parent| parent.value.incarnation);
            if cut.parent_incarnation == parent_incarnation && may_start && is_reachable {
                match self.leases.peek([cut.lease].into_iter(), now) {
                    LeaseState::Valid => (deepest, expired) = (Some(item), None),
                    LeaseState::Expired => expired = Some(item),
                    LeaseState::Revoked => {}
                }
            }
        }
        let unpack = |item| Arc::new(CutEntry::unpack(&item));
        ClosestCut {
            cut: deepest.map_or_else(|| self.root(), unpack),
            expired: expired.map(unpack),
        }
    }

    /// Returns the cuts of a few top-level domains.
    pub fn recent_top_level(&self) -> Vec<Arc<Cut>> {
        let names = self
            .top_level
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        names.iter().filter_map(|name| self.get(name)).collect()
    }

    fn remember_top_level(&self, name: &Name) {
        let mut names = self
            .top_level
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        if !names.contains(name) {
            names.truncate(REMEMBERED_TOP_LEVEL - 1);
            names.push_front(name.clone());
        }
    }

    /// Caches what `parent` says about a child, in place of what it said before.
    pub fn insert(&self, parent: &Cut, fresh: Delegation, params: &InsertParams) -> Inserted {
        let is_orphan = self.leases.peek(parent.stamps.iter(), params.now) == LeaseState::Revoked;
        let guard = Guard::pin();
        let mark = self
            .table
            .partition
            .flushes
            .admit(params.began, |later| later.cover_subtree(fresh.name.wire()));
        let (Some(mark), false) = (mark, is_orphan || fresh.ds_state == DsState::Unvalidated)
        else {
            return Inserted {
                cut: self.uncached(parent, fresh),
                verdict: None,
            };
        };
        let [servers, fallback] =
            [fresh.servers, fresh.fallback].map(|list| self.server_lists.intern(list));
        let fresh = Delegation {
            servers,
            fallback,
            ..fresh
        };
        let name = fresh.name.clone();
        if name.label_count() == 1 {
            self.remember_top_level(&name);
        }
        let ds = fresh.ds.clone();
        let mut outcome = None;
        self.table.update(
            name.wire(),
            0,
            &[parent.stamps.as_bytes(), ds.as_bytes()],
            &guard,
            |old| {
                let old = old
                    .filter(|old| self.leases.deadline(old.value.lease).is_some())
                    .map(|old| CutEntry::unpack(&old));
                let old = old.as_ref();
                let sibling = old.filter(|old| old.parent_incarnation == parent.incarnation);
                // A server of the grandparent gives the same referral if it serves the parent too. If that replaced the
                // cut, concurrent queries that came different ways would revoke each other's cuts.
                let is_same_from_closer_parent = |old: &&Cut| {
                    usize::from(old.parent_labels) > parent.name().label_count()
                        && self.leases.peek(old.stamps.iter(), params.now) == LeaseState::Valid
                        && old.parent_side.compare(&fresh) == Verdict::Holds
                };
                let newer = sibling.filter(|old| old.read_at >= params.read_at);
                if let Some(better) = newer.or_else(|| old.filter(is_same_from_closer_parent)) {
                    outcome = Some(Inserted {
                        cut: better.clone().into(),
                        verdict: None,
                    });
                    return None;
                }
                let verdict = sibling.map(|old| old.parent_side.compare(&fresh));
                let holds = verdict == Some(Verdict::Holds);
                let kept = if holds || !params.revokes {
                    old.and_then(|old| old.lease)
                } else {
                    None
                };
                let kept =
                    kept.filter(|lease| self.leases.renew(*lease, params.now, params.deadline));
                let incarnation = if holds && kept.is_some() {
                    old.map(|old| old.incarnation)
                } else {
                    None
                };
                let lease = kept.or_else(|| {
                    old.map(|old| self.revoke(old));
                    self.leases
                        .grant(self.table.hash(name.wire()), params.now, params.deadline)
                });
                let read_at = params.read_at;
                let parent_deadline = params.deadline;
                let cut = Arc::new(Cut {
                    read_at,
                    parent_deadline,
                    ..self.make(parent, fresh, lease, incarnation)
                });
                let entry = lease.map(|lease| CutEntry::new(&cut, lease, &self.leases, 0, mark));
                outcome = Some(Inserted { cut, verdict });
                entry
            },
        );
        outcome.expect("an update always decides")
    }

    /// Caches a cut that another process has read, until the deadline that it had there. Returns `None` if we hold
    /// another version, since what we have read ourselves counts for more.
    pub fn adopt(
        &self,
        parent: &Cut,
        theirs: Delegation,
        params: &InsertParams,
    ) -> Option<Arc<Cut>> {
        let InsertParams { now, deadline, .. } = *params;
        let Some(ours) = self.get(&theirs.name) else {
            let cut = self.insert(parent, theirs, params).cut;
            return cut.stamp().map(|_| cut);
        };
        let stamp = ours.stamp()?;
        if ours.parent_incarnation != parent.incarnation {
            return None;
        }
        if ours.parent_side.compare(&theirs) != Verdict::Holds {
            return None;
        }
        if self.leases.deadline(stamp)? <= now && now < deadline {
            self.leases.renew(stamp, now, deadline);
        }
        Some(ours)
    }

    /// Iterates over the servers of the cuts at and above a name, as both sides list them. It allocates nothing.
    #[inline]
    pub fn servers_above<'g>(
        &'g self,
        name: &'g [u8],
        guard: &'g Guard,
    ) -> impl Iterator<Item = &'g NameServer> {
        suffixes(name)
            .filter_map(|ancestor| self.unrevoked(ancestor, guard))
            .flat_map(|item| item.value.all_servers())
    }

    /// Returns whether a cut is cached at this name, which is in wire form.
    pub fn has(&self, name: &[u8], guard: &Guard) -> bool {
        self.unrevoked(name, guard).is_some()
    }

    /// Iterates over the cuts at and above a name, from the bottom up to the root.
    pub fn above(&self, name: &Name) -> impl Iterator<Item = Arc<Cut>> {
        (0..=name.label_count())
            .rev()
            .filter_map(|labels| self.get(&name.suffix(labels)))
    }

    pub(crate) fn at_depth<'t>(
        &'t self,
        partitions: &'t Partitions,
        depth: usize,
    ) -> impl Iterator<Item = (usize, Cut)> {
        self.table.scan(partitions, move |item| {
            (CutEntry::stamps(&item).count() == depth + 1).then(|| CutEntry::unpack(&item))
        })
    }

    /// Makes a cut without a lease, for one query. Nothing that is learned through it is cached.
    pub fn uncached(&self, parent: &Cut, fresh: Delegation) -> Arc<Cut> {
        Arc::new(self.make(parent, fresh, None, None))
    }

    fn make(
        &self,
        parent: &Cut,
        fresh: Delegation,
        lease: Option<Stamp>,
        incarnation: Option<u32>,
    ) -> Cut {
        let mut stamps = parent.stamps.clone();
        stamps.add(lease.unwrap_or(Stamp::VOID));
        Cut {
            stamps,
            lease,
            // 0 is the root's.
            incarnation: incarnation
                .unwrap_or_else(|| self.incarnations.fetch_add(1, Relaxed).max(1)),
            parent_incarnation: parent.incarnation,
            parent_labels: parent.name().label_count() as u8,
            ..new_cut(fresh)
        }
    }

    /// Adds the child's NS set to `cut`, to be checked again at `next_check`. A newer referral is left alone.
    pub fn set_child_ns(&self, cut: &Cut, child_set: ChildNsSet, next_check: Seconds) -> Arc<Cut> {
        let child_set = ChildNsSet {
            servers: self.server_lists.intern(child_set.servers),
            ..child_set
        };
        let updated = Cut {
            child_side: Some(child_set),
            ..cut.clone()
        };
        if cut.name().is_root() {
            let is_same = |root: &Root| root.cut.parent_side.servers == cut.parent_side.servers;
            self.root.rcu(|root| {
                if is_same(root) {
                    new_root(updated.clone(), next_check)
                } else {
                    root.clone()
                }
            });
        } else if let Some(lease) = cut.lease {
            let above = &cut.stamps.as_bytes()[..cut.stamps.as_bytes().len() - Stamp::LEN];
            self.table.update(
                cut.name().wire(),
                0,
                &[above, cut.parent_side.ds.as_bytes()],
                &Guard::pin(),
                |cached| {
                    let cached = cached.filter(|cached| cached.value.holds(cut))?.value;
                    let entry =
                        CutEntry::new(&updated, lease, &self.leases, next_check, cached.mark);
                    entry
                        .checks
                        .revalidating_since
                        .store(cached.checks.revalidating_since.load(Relaxed), Relaxed);
                    Some(entry)
                },
            );
        }
        updated.into()
    }

    /// Passes the checks of `cut` to `read`. Returns `None` if that version of the cut is no longer cached.
    fn with_checks<T>(&self, cut: &Cut, read: impl FnOnce(&Checks) -> T) -> Option<T> {
        if cut.name().is_root() {
            return Some(read(&self.root.load().checks));
        }
        let guard = Guard::pin();
        self.table
            .get(cut.name().wire(), &guard)
            .filter(|item| item.value.holds(cut))
            .map(|item| read(&item.value.checks))
    }

    /// Returns true for one caller when the child is due to be asked for its servers. The next check is then due at
    /// `retry`.
    pub fn claim_child_check(&self, cut: &Cut, now: Seconds, retry: Seconds) -> bool {
        // Nearly every query to a zone comes here, and needs no lookup.
        if now < cut.next_child_check {
            return false;
        }
        let claim = |checks: &Checks| {
            checks
                .next_child_check
                .fetch_update(Relaxed, Relaxed, |due| (due <= now).then_some(retry))
                .is_ok()
        };
        self.with_checks(cut, claim) == Some(true)
    }

    /// Records that the parent is being asked whether this expired cut still holds.
    pub fn mark_revalidating(&self, cut: &Cut, micros: u64) {
        self.with_checks(cut, |checks| {
            checks
                .revalidating_since
                .compare_exchange(0, micros, Relaxed, Relaxed)
        });
    }

    pub fn revalidating_since(&self, cut: &Cut) -> Option<u64> {
        self.with_checks(cut, |checks| checks.revalidating_since.load(Relaxed))
            .filter(|micros| *micros != 0)
    }

    /// Renews an expired lease until `deadline`, but never past the parent's TTL.
    pub fn extend(&self, cut: &Cut, now: Seconds, deadline: Seconds) {
        cut.lease.inspect(|lease| {
            self.leases
                .extend(*lease, now, deadline.min(cut.parent_deadline))
        });
    }

    /// Moves the deadline earlier, never later.
    pub fn shorten(&self, cut: &Cut, now: Seconds, deadline: Seconds) {
        cut.lease
            .inspect(|lease| self.leases.shorten(*lease, now, deadline));
    }

    /// Ends the lease, and with it everything that is cached at or below the cut. Returns true for the first caller.
    pub fn revoke(&self, cut: &Cut) -> bool {
        cut.lease.is_some_and(|lease| self.leases.revoke(lease))
    }

    /// Goes back to the root hints.
    pub(crate) fn forget_root_servers(&self) {
        self.reset_root(self.root().parent_side.clone());
    }

    pub(crate) fn sweep(&self, partitions: &Partitions, dropped: &HashSet<CacheId>) {
        self.table.sweep(partitions, dropped, |_| false);
    }

    pub(crate) fn usage(&self) -> Usage {
        self.table.shared.usage(0)
    }
}
