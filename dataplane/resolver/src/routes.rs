//! Forward and stub zones. Each becomes a cut that hangs on no parent, so that all below it works as anywhere else.

use std::sync::Arc;

use foldhash::HashMap;
use zonecut_cache::{Cut, Delegation, Descent, Server, Signing, Source, Terms};
use zonecut_dnssec::{KeySet, Security, Trust};
use zonecut_wire::{Flags, Name, Question, RdataList, Rtype};

use crate::Encryption;
use crate::context::Context;
use crate::failure::Result;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub zone: Name,
    pub source: Source,
    pub servers: Vec<Server>,
}

/// A route for the root takes the place of the hints, and is not found here.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Routes(HashMap<Box<[u8]>, Route>);

impl Route {
    pub fn delegation(&self) -> Delegation {
        Delegation { name: self.zone.clone(), source: self.source, ..Delegation::root(self.servers.clone()) }
    }
}

impl Routes {
    pub fn add(&mut self, route: Route) {
        self.0.insert(route.zone.wire().into(), route);
    }

    pub fn iter(&self) -> impl Iterator<Item = &Route> {
        self.0.values()
    }

    /// The closest one at or above `name`.
    pub fn find(&self, name: &Name) -> Option<&Route> {
        if self.0.is_empty() {
            return None;
        }
        name.suffixes().find_map(|suffix| self.0.get(suffix)).filter(|route| !route.zone.is_root())
    }
}

impl Context {
    pub fn descend_to(&self, name: &Name) -> Descent {
        let route_labels = self.settings().routes.find(name).map_or(0, |route| route.zone.label_count());
        self.cache().cuts.descend(name, route_labels, self.now())
    }

    /// What the operator has asked for is no offer that could be done without.
    pub fn encryption_for(&self, cut: &Cut) -> Encryption {
        if cut.parent_side.source.is_route() { Encryption::Strict } else { self.settings().encryption }
    }

    /// Under our own anchors, a forwarder is told to leave validation to us (RFC 6840, section 5.9).
    pub fn flags_for(&self, cut: &Cut, question: &Question) -> Flags {
        if !cut.forwards() {
            return Flags::default();
        }
        match self.settings().anchors.trust(&question.name, self.unix_time()) {
            Trust::None => Flags::RD,
            Trust::Anchored { .. } | Trust::Suspended { .. } => Flags::RD | Flags::CD,
        }
    }

    /// The route that `question` has to take, if `cut` is not on it yet.
    pub fn route_ahead(&self, cut: &Cut, question: &Question) -> Option<&Route> {
        let routes = &self.settings().routes;
        routes.iter().next()?;
        routes
            .find(&self.settings().home(&question.name, question.rtype))
            .filter(|route| route.zone.is_below(cut.name()))
    }

    /// The zone is validated if the tree above has DS records for it. If that proves there are none, or no such zone,
    /// the zone is the operator's own and unsigned.
    pub async fn open_route(&self, route: &Route) -> Result<Arc<Cut>> {
        let (read_at, mut fresh, mut ttl) = (self.micros(), route.delegation(), self.settings().max_ttl);
        match self.settings().anchors.trust(&route.zone, self.unix_time()) {
            Trust::Anchored { zone, .. } if *zone != route.zone => {
                let answer = self.checking(true).lookup(&Question::new(&route.zone, Rtype::DS)).await?;
                let ds = answer.data(Rtype::DS).filter(|ds| ds.name == route.zone);
                fresh.signing = match (ds.map(|ds| KeySet::weakness_of(&ds.data)), answer.security) {
                    (Some(None), Security::Secure(_)) => Signing::Signed,
                    (weakness, _) => Signing::Insecure(weakness.flatten()),
                };
                (fresh.ds, ttl) = (ds.map_or_else(RdataList::default, |ds| ds.data.clone()), answer.ttl());
            }
            Trust::Suspended { until: Some(end) } => ttl = ttl.min(end.saturating_sub(self.unix_time()) as u32),
            _ => {}
        }
        let cuts = &self.cache().cuts;
        let terms = Terms { now: self.now(), deadline: self.lease_end(self.now(), ttl), read_at, revokes: true };
        let cut = cuts.install(&cuts.root(), fresh, &terms).cut;
        if self.has_old_premises() {
            cut.revoke();
        }
        Ok(cut)
    }
}
