//! A cut in the compact form in which the table holds it.
//!
//! The entry's key is the cut's name. Its data is the stamps of the cuts above, followed by the DS records.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use zonecut_table::{Item, Value};
use zonecut_wire::{Name, RdataList};

use crate::delegation::cut::{ChildNsSet, Cut, Delegation, DelegationSource, DsState};
use crate::delegation::name_server::NameServer;
use crate::delegation::server_list::ServerList;
use crate::flush::{FlushMark, LaterFlushes};
use crate::lease::{Leases, Stamp, Stamps};
use crate::partition::Flushable;
use crate::seconds::Seconds;

/// The checks that are due or under way for one version of a cut.
#[derive(Default)]
pub(super) struct Checks {
    /// When the parent was first asked after the deadline, in microseconds, or 0 if it has not been.
    pub revalidating_since: AtomicU64,
    pub next_child_check: AtomicU32,
    /// The deadline by the parent's TTL.
    pub parent_deadline: Seconds,
}

/// The fields of a [`Cut`], and its checks.
pub(super) struct CutEntry {
    leases: Arc<Leases>,
    pub lease: Stamp,
    /// The slot of the parent's lease, which counts this entry as a child.
    parent_slot: u32,
    servers: ServerList,
    fallback: ServerList,
    child_servers: ServerList,
    child_until: Seconds,
    child_source: Option<DelegationSource>,
    pub source: DelegationSource,
    pub ds_state: DsState,
    parent_labels: u8,
    stamps_above: u8,
    pub incarnation: u32,
    pub parent_incarnation: u32,
    pub read_at: u64,
    pub mark: FlushMark,
    pub checks: Checks,
}

impl CutEntry {
    /// Packs a cut that has the lease `lease`.
    pub fn new(
        cut: &Cut,
        lease: Stamp,
        leases: &Arc<Leases>,
        next_child_check: Seconds,
        mark: FlushMark,
    ) -> Self {
        let parent_side = &cut.parent_side;
        let child_side = cut.child_side.as_ref();
        let above = || cut.stamps.iter().take_while(|stamp| *stamp != lease);
        Self {
            leases: leases.clone(),
            lease,
            parent_slot: leases.add_child(above().last()),
            servers: parent_side.servers.clone(),
            fallback: parent_side.fallback.clone(),
            child_servers: child_side
                .map(|set| set.servers.clone())
                .unwrap_or_default(),
            child_until: child_side.map_or(0, |set| set.until),
            child_source: child_side.map(|set| set.source),
            source: parent_side.source,
            ds_state: parent_side.ds_state,
            parent_labels: cut.parent_labels,
            stamps_above: above().count() as u8,
            incarnation: cut.incarnation,
            parent_incarnation: cut.parent_incarnation,
            read_at: cut.read_at,
            mark,
            checks: Checks {
                next_child_check: next_child_check.into(),
                parent_deadline: cut.parent_deadline,
                ..Checks::default()
            },
        }
    }

    /// Iterates over the stamps of an entry's cut and of all above it.
    pub fn stamps<'g>(item: &Item<'g, Self>) -> impl Iterator<Item = Stamp> + use<'g> {
        Stamp::all_in(&item.data[..usize::from(item.value.stamps_above) * Stamp::LEN])
            .chain([item.value.lease])
    }

    pub fn unpack(item: &Item<'_, Self>) -> Cut {
        let entry = item.value;
        let (above, ds) = item
            .data
            .split_at(usize::from(entry.stamps_above) * Stamp::LEN);
        let mut stamps = Stamps::from_bytes(above);
        stamps.add(entry.lease);
        let child_side = entry.child_source.map(|source| ChildNsSet {
            source,
            servers: entry.child_servers.clone(),
            until: entry.child_until,
        });
        Cut {
            parent_side: Delegation {
                name: Name::from_wire(item.key).expect("the key is a name"),
                source: entry.source,
                servers: entry.servers.clone(),
                fallback: entry.fallback.clone(),
                ds: RdataList::from_bytes(ds),
                ds_state: entry.ds_state,
            },
            child_side,
            stamps,
            lease: Some(entry.lease),
            incarnation: entry.incarnation,
            parent_incarnation: entry.parent_incarnation,
            parent_labels: entry.parent_labels,
            read_at: entry.read_at,
            parent_deadline: entry.checks.parent_deadline,
            next_child_check: entry.checks.next_child_check.load(Relaxed),
        }
    }

    /// Iterates over the servers that the parent lists, and then those that the child lists.
    pub fn all_servers(&self) -> impl Iterator<Item = &NameServer> {
        self.servers.iter().chain(self.child_servers.iter())
    }

    /// Returns whether this entry holds the version that `cut` was unpacked from.
    pub fn holds(&self, cut: &Cut) -> bool {
        self.incarnation == cut.incarnation && self.read_at == cut.read_at
    }
}

impl Value for CutEntry {
    /// Reports the use of the cut's lease. Hits never look a cut up, but they read its lease.
    fn take_referenced(&self) -> bool {
        self.leases.take_referenced(self.lease)
    }

    /// Keeps a cut for as long as cuts below it are cached, since they are found only through it.
    fn is_pinned(&self) -> bool {
        self.leases.has_children(self.lease)
    }

    fn evicted(&self) {
        self.leases.orphan(self.lease);
    }
}

impl Flushable for CutEntry {
    fn mark(item: &Item<'_, Self>) -> FlushMark {
        item.value.mark
    }

    fn is_covered(item: &Item<'_, Self>, later: LaterFlushes<'_>) -> bool {
        later.cover_subtree(item.key)
    }

    fn discarded(&self) {
        self.leases.revoke(self.lease);
    }
}

impl Drop for CutEntry {
    fn drop(&mut self) {
        self.leases.remove_child(self.parent_slot);
    }
}
