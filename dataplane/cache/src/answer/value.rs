//! An answer in parsed form.

use zonecut_dnssec::SecurityStatus;
use zonecut_wire::{Name, RRset, Rcode, Rtype};

use crate::{EcsScope, Stamps};

/// How long a negative answer without an SOA is kept. RFC 2308, section 5, advises against keeping it, but load
/// balancers give such answers for every AAAA query, and would be asked each time.
pub const NEGATIVE_TTL_WITHOUT_SOA: u32 = 5;

/// What the authoritative servers say about a question, or about one step of its CNAME chain.
#[derive(Clone, Debug)]
pub struct Answer {
    pub rcode: Rcode,
    /// The CNAME and DNAME records in order, and then the data.
    pub records: Vec<RRset>,
    /// The SOA of a negative answer, and NSEC or NSEC3 proofs.
    pub authority: Vec<RRset>,
    pub security: SecurityStatus,
    pub stamps: Stamps,
    /// Whether the chain ends without the data that was asked for.
    pub is_negative: bool,
    /// The answer is served past its TTL (RFC 8767).
    pub is_stale: bool,
    /// A part of it has come from the cache, where it is in the last tenth of its life.
    pub is_due_for_prefetch: bool,
    /// The clients that the answer is tailored to (RFC 7871).
    pub ecs_scope: Option<EcsScope>,
}

impl Answer {
    pub fn new(records: Vec<RRset>, security: SecurityStatus, stamps: Stamps) -> Self {
        Self {
            rcode: Rcode::NOERROR,
            records,
            authority: Vec::new(),
            security,
            stamps,
            is_negative: false,
            is_stale: false,
            is_due_for_prefetch: false,
            ecs_scope: None,
        }
    }

    pub fn negative(
        rcode: Rcode,
        authority: Vec<RRset>,
        security: SecurityStatus,
        stamps: Stamps,
    ) -> Self {
        Self {
            rcode,
            authority,
            is_negative: true,
            ..Self::new(Vec::new(), security, stamps)
        }
    }

    pub fn rrsets_mut(&mut self) -> impl Iterator<Item = &mut RRset> {
        self.records.iter_mut().chain(&mut self.authority)
    }

    /// Returns the RRset at the end of the chain, if it has this type.
    pub fn data(&self, rtype: Rtype) -> Option<&RRset> {
        match self.records.last()? {
            last if last.is(rtype) => Some(last),
            // A chain may lead to a DNAME that it has passed already, and no RRset is listed twice.
            last if last.is(Rtype::CNAME) => {
                RRset::find(&self.records, &last.targets().next()?, rtype)
            }
            _ => None,
        }
    }

    pub fn cname_count(&self) -> usize {
        self.records
            .iter()
            .filter(|rrset| rrset.is(Rtype::CNAME))
            .count()
    }

    /// Returns the name that the chain goes on at, if it ends in a CNAME that is not itself what was asked for.
    pub fn pending_cname_target(&self, rtype: Rtype) -> Option<Name> {
        let follows = !self.is_negative
            && self.rcode == Rcode::NOERROR
            && !matches!(rtype, Rtype::CNAME | Rtype::ANY);
        if !follows || self.data(rtype).is_some() {
            return None;
        }
        self.data(Rtype::CNAME)?.targets().next()
    }

    pub fn soa(&self) -> Option<&RRset> {
        self.authority.iter().find(|rrset| rrset.is(Rtype::SOA))
    }

    /// Returns how long the whole answer may be cached.
    pub fn ttl(&self) -> u32 {
        let ttls = self
            .records
            .iter()
            .chain(&self.authority)
            .map(|rrset| rrset.ttl);
        ttls.chain(self.lacks_soa().then_some(NEGATIVE_TTL_WITHOUT_SOA))
            .min()
            .unwrap_or(0)
    }

    /// Returns whether this is a negative answer that has no SOA to take its TTL from.
    pub fn lacks_soa(&self) -> bool {
        self.is_negative && self.soa().is_none()
    }

    /// Continues a CNAME chain with what its target resolves to.
    pub fn append(&mut self, rest: Self) {
        for (section, new) in [
            (&mut self.records, rest.records),
            (&mut self.authority, rest.authority),
        ] {
            for rrset in new {
                if RRset::find(section, &rrset.name, rrset.rtype).is_none() {
                    section.push(rrset);
                }
            }
        }
        self.rcode = rest.rcode;
        self.is_negative = rest.is_negative;
        self.security = self.security.weakest(rest.security);
        self.is_stale |= rest.is_stale;
        self.is_due_for_prefetch |= rest.is_due_for_prefetch;
        self.ecs_scope = self
            .ecs_scope
            .into_iter()
            .chain(rest.ecs_scope)
            .max_by_key(EcsScope::narrowness);
        self.stamps.merge(&rest.stamps);
    }
}
