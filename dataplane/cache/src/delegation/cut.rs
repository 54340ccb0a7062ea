//! A zone cut, in the same form for every kind of delegation.

use std::fmt;

use zonecut_dnssec::InsecureReason;
use zonecut_wire::{Name, RdataList};

use crate::delegation::server_list::ServerList;
use crate::{NameServer, Seconds, Stamp, Stamps};

/// The kind of record or config that a delegation comes from. Of two, the later variant wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum DelegationSource {
    RootHints,
    Ns,
    Ns2,
    Ideleg,
    Deleg,
    /// The operator names the zone's authoritative servers.
    Stub,
    /// The operator names resolvers, which answer for all below.
    Forward,
}

impl DelegationSource {
    /// Returns whether the cut comes from the config, and so has no parent.
    pub fn is_configured(self) -> bool {
        matches!(self, Self::Stub | Self::Forward)
    }
}

impl fmt::Display for DelegationSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::RootHints => "root hints",
            Self::Ns => "NS",
            Self::Ns2 => "NS2",
            Self::Ideleg => "IDELEG",
            Self::Deleg => "DELEG",
            Self::Stub => "stub",
            Self::Forward => "forward",
        })
    }
}

/// Says whether the chain of trust goes on into the child.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DsState {
    /// The DS records are validated.
    Secure,
    Insecure(Option<InsecureReason>),
    /// The parent's referral could not be validated. Only a client that set CD gets past such a cut.
    Unvalidated,
}

/// What a parent says about a child.
#[derive(Clone, Debug)]
pub struct Delegation {
    pub name: Name,
    pub source: DelegationSource,
    pub servers: ServerList,
    /// The NS set beside NS2, which is used when none of the NS2 servers can be reached.
    pub fallback: ServerList,
    pub ds: RdataList,
    pub ds_state: DsState,
}

/// What the parent now says about a cut that we already hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Holds,
    Changed(Change),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Withdrawn,
    Moved,
    NewServers,
    NewKeys,
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Withdrawn => "the parent no longer delegates it",
            Self::Moved => "the cut is now at another level",
            Self::NewServers => "all its servers are new",
            Self::NewKeys => "its DS records are all new, have appeared or have gone",
        })
    }
}

impl Delegation {
    pub fn root(hints: Vec<NameServer>) -> Self {
        let ds = RdataList::default();
        let signing = DsState::Insecure(None);
        Self {
            name: Name::root(),
            source: DelegationSource::RootHints,
            servers: hints.into(),
            fallback: ServerList::default(),
            ds,
            ds_state: signing,
        }
    }

    /// Compares a cached delegation with a fresh one. One shared server and one shared DS record keep everything cached
    /// below the cut.
    pub fn compare(&self, fresh: &Self) -> Verdict {
        let keys_continue = self.ds == fresh.ds || self.ds.intersects(&fresh.ds);
        if self.name != fresh.name {
            Verdict::Changed(Change::Moved)
        } else if !NameServer::any_shared(&self.servers, &fresh.servers) {
            Verdict::Changed(Change::NewServers)
        } else if !keys_continue || self.ds_state != fresh.ds_state {
            Verdict::Changed(Change::NewKeys)
        } else {
            Verdict::Holds
        }
    }
}

/// The servers that a zone names for itself.
#[derive(Clone, Debug)]
pub struct ChildNsSet {
    pub source: DelegationSource,
    /// The servers. The list is empty if the child gave none.
    pub servers: ServerList,
    /// The end of the set's TTL. Afterwards its servers are a last resort.
    pub until: Seconds,
}

/// One version of a cached delegation, unpacked for a resolution. A new version that holds keeps the lease.
#[derive(Clone)]
pub struct Cut {
    pub parent_side: Delegation,
    pub child_side: Option<ChildNsSet>,
    /// The stamps of this cut and all above it, except the root, which no one can withdraw.
    pub stamps: Stamps,
    pub(crate) lease: Option<Stamp>,
    /// A number that stays the same for as long as the delegation holds. A cut counts only below the incarnation of its
    /// parent that it was read under.
    pub(crate) incarnation: u32,
    pub(crate) parent_incarnation: u32,
    /// The number of labels in the name of the cut whose servers gave the referral.
    pub(crate) parent_labels: u8,
    /// When the query that gave the referral was sent, in microseconds.
    pub(crate) read_at: u64,
    /// The deadline by the parent's TTL. The child's NS TTL may end the lease earlier.
    pub(crate) parent_deadline: Seconds,
    /// When the child was next due to be asked for its servers, as of the time that this copy was made.
    pub(crate) next_child_check: Seconds,
}

impl Cut {
    pub fn name(&self) -> &Name {
        &self.parent_side.name
    }

    pub fn forwards(&self) -> bool {
        self.parent_side.source == DelegationSource::Forward
    }

    /// Returns the stamp of this cut's lease. It is `None` for the root, and for a cut that is not cached.
    pub fn stamp(&self) -> Option<Stamp> {
        self.lease
    }

    /// Returns the child's own NS set, for as long as its TTL runs.
    pub fn child_ns(&self, now: Seconds) -> Option<&ChildNsSet> {
        self.child_side
            .as_ref()
            .filter(|child_ns_set| now < child_ns_set.until)
    }

    /// Returns whether the parent was asked for this version of the cut at or after a time in microseconds.
    pub fn was_read_since(&self, micros: u64) -> bool {
        self.read_at >= micros
    }

    /// Returns whether the parent's TTL still runs, even if the child's has ended the lease.
    pub fn is_within_parent_ttl(&self, now: Seconds) -> bool {
        now < self.parent_deadline
    }
}
