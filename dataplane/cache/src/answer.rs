use ipnet::IpNet;
use zonecut_dnssec::Security;
use zonecut_wire::{RRset, Rcode, Rtype};

use crate::Stamps;

/// What the authoritative servers say about a question, or about one link of its CNAME chain.
#[derive(Clone, Debug)]
pub struct Answer {
    pub rcode: Rcode,
    /// The aliases in order, then the data.
    pub records: Vec<RRset>,
    /// The SOA of a denial, and NSEC or NSEC3 proofs.
    pub authority: Vec<RRset>,
    pub security: Security,
    pub stamps: Stamps,
    /// Whether the chain ends without the data that was asked for.
    pub is_denial: bool,
    /// Served past its TTL (RFC 8767).
    pub is_stale: bool,
    /// The clients that it is tailored to (RFC 7871). An empty prefix stands for those who give no subnet.
    pub audience: Option<IpNet>,
}

impl Answer {
    pub fn new(records: Vec<RRset>, security: Security, stamps: Stamps) -> Self {
        Self {
            rcode: Rcode::NOERROR,
            records,
            authority: Vec::new(),
            security,
            stamps,
            is_denial: false,
            is_stale: false,
            audience: None,
        }
    }

    pub fn denial(rcode: Rcode, authority: Vec<RRset>, security: Security, stamps: Stamps) -> Self {
        Self { rcode, authority, is_denial: true, ..Self::new(Vec::new(), security, stamps) }
    }

    pub fn rrsets_mut(&mut self) -> impl Iterator<Item = &mut RRset> {
        self.records.iter_mut().chain(&mut self.authority)
    }

    /// The RRset at the end of the chain, if it has this type.
    pub fn data(&self, rtype: Rtype) -> Option<&RRset> {
        self.records.last().filter(|rrset| rrset.is(rtype))
    }

    pub fn soa(&self) -> Option<&RRset> {
        self.authority.iter().find(|rrset| rrset.is(Rtype::SOA))
    }

    /// How long all of it may be kept. A denial without an SOA is not kept at all (RFC 2308, section 5).
    pub fn ttl(&self) -> u32 {
        let least = self.records.iter().chain(&self.authority).map(|rrset| rrset.ttl).min();
        least.filter(|_| !self.is_denial || self.soa().is_some()).unwrap_or(0)
    }

    /// Continues a chain of aliases with what their target resolves to.
    pub fn append(&mut self, rest: Self) {
        for (held, new) in [(&mut self.records, rest.records), (&mut self.authority, rest.authority)] {
            for rrset in new {
                if RRset::find(held, &rrset.name, rrset.rtype).is_none() {
                    held.push(rrset);
                }
            }
        }
        (self.rcode, self.is_denial) = (rest.rcode, rest.is_denial);
        self.security = self.security.weakest(rest.security);
        self.is_stale |= rest.is_stale;
        self.audience = self.audience.into_iter().chain(rest.audience).max_by_key(IpNet::prefix_len);
        self.stamps.merge(&rest.stamps);
    }
}
