//! What verified NSEC or NSEC3 records prove about a name.

use zonecut_wire::{Name, Rcode, Rtype};

use crate::nsec::NsecChain;
use crate::nsec3::Nsec3Chain;
use crate::records::{Nsec, Nsec3, Types};
use crate::{Bogus, Secure, Security, Verified, Weakness};

/// What a chain of either kind says about one name.
pub(crate) enum Finding<'a> {
    Exists(Types<'a>),
    EmptyNonTerminal,
    /// With the closest ancestor that exists. Under opt-out an unsigned delegation may hide there.
    Missing {
        encloser: Name,
        is_opt_out: bool,
    },
    Unproven,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Absence {
    Name,
    /// The name or its wildcard exists, without the type.
    Type {
        at_delegation: bool,
    },
    /// Opt-out leaves open whether the name exists. If `may_be_absent`, a wildcard is ruled out.
    OptedOut {
        may_be_absent: bool,
    },
    /// The proof costs too much to check.
    Unchecked,
}

#[derive(Clone, Debug)]
pub struct Denial {
    pub absence: Absence,
    /// The name itself if it exists, or else its closest ancestor that is known to.
    pub encloser: Name,
    pub security: Security,
}

impl Denial {
    pub fn fits(&self, rcode: Rcode) -> bool {
        match self.absence {
            Absence::Name => rcode == Rcode::NXDOMAIN,
            Absence::Type { .. } | Absence::OptedOut { may_be_absent: false } => rcode == Rcode::NOERROR,
            Absence::OptedOut { may_be_absent: true } | Absence::Unchecked => true,
        }
    }
}

enum Chain<'a> {
    Nsec(NsecChain<'a>),
    Nsec3(Nsec3Chain<'a>),
    Costly,
}

/// The verified denial records of one zone.
pub struct Proofs<'a> {
    zone: &'a Name,
    chain: Chain<'a>,
}

fn security(is_opt_out: bool) -> Security {
    if is_opt_out { Security::INSECURE } else { Security::Secure(Secure(())) }
}

impl<'a> Proofs<'a> {
    /// `records` must be verified by `zone`'s keys. `may_hash` is asked before each NSEC3 hash (CVE-2023-50868).
    pub fn new(zone: &'a Name, records: &'a [Verified], knows_deleg: bool, may_hash: &'a dyn Fn() -> bool) -> Self {
        // An NSEC record that was itself expanded from a wildcard can be given any owner (CVE-2017-15105).
        let rrsets = records.iter().filter(|record| record.wildcard_encloser().is_none()).map(Verified::rrset);
        let mut nsec: Vec<_> = rrsets.clone().filter_map(Nsec::parse).collect();
        let mut nsec3: Vec<_> = rrsets.filter(|rrset| rrset.name.parent() == *zone).filter_map(Nsec3::parse).collect();
        let types =
            nsec.iter_mut().map(|record| &mut record.types).chain(nsec3.iter_mut().map(|record| &mut record.types));
        types.for_each(|types| types.knows_deleg = knows_deleg);
        let chain = if nsec3.is_empty() || !nsec.is_empty() {
            Chain::Nsec(NsecChain { zone, records: nsec })
        } else {
            Nsec3Chain::new(zone, nsec3, may_hash).map_or(Chain::Costly, Chain::Nsec3)
        };
        Self { zone, chain }
    }

    /// Proves that `name` has no records of `rtype` (RFC 4035, section 5.4; RFC 5155, section 8).
    pub fn deny(&self, name: &Name, rtype: Rtype) -> Result<Denial, Bogus> {
        let finding = match &self.chain {
            _ if !name.is_at_or_below(self.zone) => Finding::Unproven,
            Chain::Nsec(chain) => chain.find(name),
            Chain::Nsec3(chain) => chain.find(name)?,
            Chain::Costly => {
                let security = Security::Insecure(Some(Weakness::CostlyNsec3));
                return Ok(Denial { absence: Absence::Unchecked, encloser: self.zone.clone(), security });
            }
        };
        let (absence, encloser, is_opt_out) = match finding {
            Finding::Exists(types) => (lacks_type(name, types, rtype)?, name.clone(), false),
            Finding::EmptyNonTerminal => (Absence::Type { at_delegation: false }, name.clone(), false),
            Finding::Missing { encloser, is_opt_out } => {
                (self.deny_wildcard(&encloser, rtype, is_opt_out)?, encloser, is_opt_out)
            }
            Finding::Unproven => return Err(Bogus::NoProof),
        };
        Ok(Denial { absence, encloser, security: security(is_opt_out) })
    }

    fn deny_wildcard(&self, encloser: &Name, rtype: Rtype, is_opt_out: bool) -> Result<Absence, Bogus> {
        let wildcard = encloser.wildcard().ok_or(Bogus::NoWildcardProof)?;
        let no_type = Absence::Type { at_delegation: false };
        match self.find_child(&wildcard, encloser)? {
            Finding::Missing { .. } if is_opt_out => Ok(Absence::OptedOut { may_be_absent: true }),
            Finding::Missing { .. } => Ok(Absence::Name),
            Finding::Exists(types) => lacks_type(&wildcard, types, rtype).map(|_| no_type),
            Finding::EmptyNonTerminal => Ok(no_type),
            Finding::Unproven if is_opt_out => Ok(Absence::OptedOut { may_be_absent: false }),
            Finding::Unproven => Err(Bogus::NoWildcardProof),
        }
    }

    /// Looks for a name whose parent is known to exist.
    fn find_child(&self, name: &Name, parent: &Name) -> Result<Finding<'a>, Bogus> {
        Ok(match &self.chain {
            Chain::Nsec(chain) => chain.find(name),
            Chain::Nsec3(chain) => chain.find_child(name, parent)?,
            Chain::Costly => Finding::Unproven,
        })
    }

    /// Proves that the wildcard under `encloser` is the one that answers for `name` (RFC 4035, section 5.3.4).
    pub fn expansion(&self, name: &Name, encloser: &Name) -> Result<Security, Bogus> {
        if matches!(self.chain, Chain::Costly) {
            return Ok(Security::Insecure(Some(Weakness::CostlyNsec3)));
        }
        match self.find_child(&name.tail(encloser.label_count() + 1), encloser)? {
            Finding::Missing { encloser: found, is_opt_out } if found == *encloser => Ok(security(is_opt_out)),
            _ => Err(Bogus::UnprovenExpansion),
        }
    }
}

fn lacks_type(owner: &Name, types: Types<'_>, rtype: Rtype) -> Result<Absence, Bogus> {
    // DS lives on the parent's side of a cut and all else on the child's; neither side speaks for the other.
    let is_wrong_side = if rtype.is_parent_side(types.knows_deleg) {
        types.has(Rtype::SOA) && !owner.is_root()
    } else {
        types.is_delegation()
    };
    if types.has(rtype) || types.has(Rtype::CNAME) || is_wrong_side {
        return Err(Bogus::Contradiction);
    }
    Ok(Absence::Type { at_delegation: types.is_delegation() })
}
