//! From a referral to a cut: the DS set, then the winning spelling of the delegation, then its lease.

use std::sync::Arc;

use zonecut_cache::{Cut, Delegation, Seconds, Server, Signing, Source, Terms};
use zonecut_wire::{Message, Name, RRset, RdataList, Rtype};

use crate::context::Context;
use crate::failure::Result;
use crate::ideleg::EarlyQuery;
use crate::inquiry::Heard;
use crate::trust::DsFinding;
use crate::{Cause, Counter, Micros, limits, seconds};

/// The servers that one spelling of a delegation gives.
pub(crate) struct Spelling {
    pub source: Source,
    pub servers: Vec<Server>,
    pub ttl: u32,
}

/// Servers with glue come first, as they cost no lookup. The order is fixed, so that a large set keeps its subset.
pub(crate) fn servers_in(names: &RRset, message: &Message, bailiwick: &Name) -> Vec<Server> {
    let server = |name: Name| {
        let glue = message.additional.iter().filter(|rrset| rrset.name == name && name.is_at_or_below(bailiwick));
        Server::new(name.clone(), glue.flat_map(RRset::addresses).take(limits::ADDRESSES_FOR_NAME))
    };
    let mut servers: Vec<_> = names.targets().filter(|name| !name.is_root()).map(server).collect();
    servers.sort_by(|a, b| (a.addresses.is_empty(), a.name.wire()).cmp(&(b.addresses.is_empty(), b.name.wire())));
    servers.dedup_by(|a, b| a.name == b.name);
    servers.truncate(limits::SERVER_NAMES);
    servers.shrink_to_fit();
    servers
}

impl Context {
    pub async fn follow(
        &self,
        parent: &Arc<Cut>,
        child: &Name,
        referral: &Heard,
        early: Option<&EarlyQuery>,
    ) -> Result<Arc<Cut>> {
        let message = &referral.message;
        let names = RRset::find(&message.authority, child, Rtype::NS).ok_or_else(|| Cause::NoAddress.at(child))?;
        let by_ns = |ttl| Spelling { source: Source::Ns, servers: servers_in(names, message, parent.name()), ttl };
        // A cut serves all clients, so it is validated even for one that does not ask for that.
        let checked = async |context: &Self| {
            let ds = context.read_ds(parent, child, referral).await?;
            let spelling = context.find_ideleg(parent, child, referral, &ds.proofs, early).await?;
            Result::Ok((
                ds,
                spelling.unwrap_or_else(|longest| by_ns(self.settings().bounded_ttl(names.ttl).min(longest))),
            ))
        };
        let (ds, spelling) = match checked(&self.checking(true)).await {
            Err(failure) if !self.errand.is_checking && (failure.is_bogus() || failure.is_unanswered()) => {
                let (_, spelling) = Box::pin(checked(self)).await?;
                (DsFinding::unvalidated(Signing::Unproven, None), spelling)
            }
            outcome => outcome?,
        };
        self.install(parent, child, spelling, ds, referral.sent_at)
    }

    /// The lease counts from when the parent was asked, since it may have changed its mind right after.
    pub fn install(
        &self,
        parent: &Cut,
        child: &Name,
        spelling: Spelling,
        ds: DsFinding,
        asked_at: Micros,
    ) -> Result<Arc<Cut>> {
        if parent.stamps.iter().count() >= limits::CUT_DEPTH {
            return Err(Cause::Limit("nested delegations").at(child));
        }
        let Spelling { source, servers, ttl } = spelling;
        let deadline = self.lease_end(seconds(asked_at), ttl.min(ds.ttl));
        let terms = Terms { now: self.now(), deadline, read_at: asked_at, revokes: self.settings().revalidates() };
        let records: RdataList = ds.records;
        let fresh = Delegation { name: child.clone(), source, servers, ds: records, signing: ds.signing };
        let install = self.cache().cuts.install(parent, fresh, &terms);
        self.count(if source == Source::Ideleg { Counter::CutsByIdeleg } else { Counter::CutsByNs });
        if let Some(verdict) = install.verdict {
            self.report(child, verdict);
        }
        Ok(install.cut)
    }

    pub fn lease_end(&self, start: Seconds, ttl: u32) -> Seconds {
        let jitter = self.random_below(ttl / 100 * limits::LEASE_JITTER_PERCENT + 1);
        start.saturating_add(ttl - jitter).max(self.now() + limits::MIN_LEASE_SECONDS)
    }
}
