//! Which server of a zone to ask next.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};

use smallvec::SmallVec;
use zonecut_cache::{Cut, Guard, Health, Server, Source, Topic};
use zonecut_wire::{Name, Question, Rtype};

use crate::context::Context;
use crate::exchange::Attempt;
use crate::{Endpoint, Micros, Transport, limits};

/// An untried server is expected to be this fast, so it gets a turn unless a known one is near.
const UNMEASURED_ROUND_TRIP: u32 = 20_000;
/// Servers this close in speed share the load.
const ROUND_TRIP_JITTER: u32 = 5_000;
const SILENCES_UNTIL_SUSPECT: u8 = 2;

/// Lower comes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank {
    tier: Tier,
    priority: u32,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Tier {
    Child,
    Parent,
    LastResort,
}

pub(crate) struct Candidate {
    pub address: SocketAddr,
    pub health: Health,
    pub needs_tcp: bool,
    /// It has replied in vain, or cannot be reached.
    pub is_out: bool,
    pub tries: u8,
    is_suspect: bool,
    rank: Rank,
    score: u32,
}

/// A server name whose addresses of one type are not known yet.
pub(crate) struct Unresolved {
    pub question: Question,
    port: u16,
    rank: Rank,
}

pub(crate) enum Pick {
    Ask(usize),
    Resolve(Unresolved),
}

#[derive(Default)]
pub(crate) struct Roster {
    pub candidates: SmallVec<[Candidate; 4]>,
    unresolved: VecDeque<Unresolved>,
    has_last_resort: bool,
}

impl Candidate {
    pub fn next_attempt(&mut self, randomize_case: bool) -> Attempt {
        self.tries += 1;
        let is_udp = !self.needs_tcp && self.tries <= limits::UDP_TRIES;
        self.is_out = !is_udp;
        Attempt {
            endpoint: Endpoint {
                address: self.address,
                transport: if is_udp { Transport::Udp } else { Transport::Tcp },
            },
            has_edns: !self.health.lacks_edns,
            mixes_case: randomize_case && is_udp && !self.health.folds_case,
            number: self.tries,
        }
    }

    /// RFC 6298, doubled for each try. TCP needs a handshake first.
    pub fn timeout(&self) -> Micros {
        let measured = Micros::from(self.health.round_trip + 4 * self.health.variation);
        let first = if measured == 0 { limits::FIRST_TIMEOUT } else { measured.max(limits::LEAST_TIMEOUT) };
        (first << (self.tries.saturating_sub(1) + u8::from(self.needs_tcp))).min(limits::MOST_TIMEOUT)
    }
}

impl Roster {
    pub fn new(context: &Context, cut: &Cut, uses_child_view: bool) -> Self {
        let mut roster = Self::default();
        let view = cut.child_view(context.now()).filter(|_| uses_child_view);
        if let Some(view) = view {
            roster.add_servers(context, cut.name(), view.servers.iter(), Tier::Child);
        }
        // The root's own IDELEG records replace the hints, as any IDELEG replaces NS.
        roster.has_last_resort = view.is_some_and(|view| view.source == Source::Ideleg);
        if !roster.has_last_resort {
            let is_new = |server: &&Server| view.is_none_or(|view| !view.servers.contains(server));
            roster.add_servers(context, cut.name(), cut.parent_side.servers.iter().filter(is_new), Tier::Parent);
        }
        roster
    }

    fn add_servers<'s>(
        &mut self,
        context: &Context,
        zone: &Name,
        servers: impl Iterator<Item = &'s Server>,
        tier: Tier,
    ) {
        let settings = context.settings();
        let mut wanted = SmallVec::<[(bool, u32, Unresolved); 4]>::new();
        for server in servers {
            let rank = Rank { tier, priority: server.priority };
            let mut has_address = false;
            for address in server.addresses.iter().filter(|address| settings.may_query(**address)) {
                self.add(context, zone, SocketAddr::new(*address, server.port), rank);
                has_address = true;
            }
            if has_address && tier != Tier::LastResort {
                continue;
            }
            let families = [(Rtype::A, settings.ipv4), (Rtype::AAAA, settings.ipv6)];
            for (rtype, _) in families.into_iter().filter(|(_, is_enabled)| *is_enabled) {
                let name = Unresolved { question: Question::new(&server.name, rtype), port: server.port, rank };
                match context.cached_addresses(&name.question) {
                    Some(addresses) => self.add_resolved(context, zone, &name, &addresses),
                    None => wanted.push((rtype == Rtype::AAAA, context.random_below(u32::MAX), name)),
                }
            }
        }
        wanted.sort_unstable_by_key(|(is_second, luck, name)| (name.rank, *is_second, *luck));
        self.unresolved.extend(wanted.into_iter().map(|(_, _, name)| name));
    }

    pub fn add_resolved(&mut self, context: &Context, zone: &Name, name: &Unresolved, addresses: &[IpAddr]) {
        for address in addresses.iter().filter(|address| context.settings().may_query(**address)) {
            self.add(context, zone, SocketAddr::new(*address, name.port), name.rank);
        }
    }

    /// The name does not exist, so its other address type need not be asked for.
    pub fn forget(&mut self, name: &Name) {
        self.unresolved.retain(|unresolved| unresolved.question.name != *name);
    }

    fn add(&mut self, context: &Context, zone: &Name, address: SocketAddr, rank: Rank) {
        if self.candidates.iter().any(|candidate| candidate.address == address) {
            return;
        }
        let health = context.cache().health.get(address.ip(), context.now(), &Guard::pin());
        let is_lame = health.has_been_lame && context.recall(zone, Topic::Lame(address.ip())).is_some();
        let expected = if health.round_trip == 0 { UNMEASURED_ROUND_TRIP } else { health.round_trip };
        let penalty = u32::from(health.silences) * limits::LEAST_TIMEOUT as u32;
        self.candidates.push(Candidate {
            address,
            health,
            needs_tcp: false,
            is_out: false,
            tries: 0,
            is_suspect: is_lame || health.silences >= SILENCES_UNTIL_SUSPECT,
            rank,
            score: expected + penalty + context.random_below(expected / 4 + ROUND_TRIP_JITTER),
        });
    }

    /// Untried servers, then names that need a lookup, then suspects and retries, then the last resort.
    pub fn pick(&mut self, context: &Context, cut: &Cut, may_resolve: bool) -> Option<Pick> {
        let best = self.candidates.iter().enumerate().filter(|(_, candidate)| !candidate.is_out);
        let best =
            best.min_by_key(|(_, candidate)| (candidate.tries, candidate.is_suspect, candidate.rank, candidate.score));
        let next_name = self.unresolved.front().filter(|_| may_resolve);
        let beats_lookup = |candidate: &Candidate, name: &Unresolved| {
            // A lookup of the second address type is no reason to keep a lost packet from being sent again.
            let is_due = candidate.tries == 0 || (candidate.tries == 1 && name.question.rtype == Rtype::AAAA);
            let is_outranked = name.rank.priority < candidate.rank.priority && name.question.rtype == Rtype::A;
            is_due && !candidate.is_suspect && !is_outranked
        };
        match (best, next_name) {
            (Some((index, candidate)), Some(name)) if beats_lookup(candidate, name) => Some(Pick::Ask(index)),
            (_, Some(_)) => self.unresolved.pop_front().map(Pick::Resolve),
            (Some((index, candidate)), None) if self.has_last_resort || candidate.tries < 2 => Some(Pick::Ask(index)),
            (_, None) if self.has_last_resort => None,
            (_, None) => {
                self.add_last_resort(context, cut);
                self.pick(context, cut, may_resolve)
            }
        }
    }

    /// For zones whose two sides disagree. IDELEG hints stay binding.
    fn add_last_resort(&mut self, context: &Context, cut: &Cut) {
        self.has_last_resort = true;
        if cut.parent_side.source != Source::Ns {
            return;
        }
        let now = context.now();
        let former = cut.child_side.iter().filter(|view| view.until <= now).flat_map(|view| &view.servers);
        let (glueless, glued): (Vec<_>, Vec<_>) =
            cut.parent_side.servers.iter().partition(|server| server.addresses.is_empty());
        // Glue may be out of date. But a name inside the zone could only be looked up at the servers that just failed.
        let is_cached = |name: &Name| {
            [Rtype::A, Rtype::AAAA].iter().any(|rtype| context.cached_addresses(&Question::new(name, *rtype)).is_some())
        };
        let glued =
            glued.into_iter().filter(|server| !server.name.is_at_or_below(cut.name()) || is_cached(&server.name));
        self.add_servers(context, cut.name(), former.chain(glued), Tier::LastResort);
        // Or the glue that a name has in its own zone's delegation is right, and that zone's records are wrong.
        for server in glueless {
            let home = context.cache().cuts.descend(&server.name, now).cut;
            let namesakes = home
                .parent_side
                .servers
                .iter()
                .filter(|other| other.name == server.name && home.parent_side.source == Source::Ns);
            for address in
                namesakes.flat_map(|other| &other.addresses).filter(|address| context.settings().may_query(**address))
            {
                self.add(
                    context,
                    cut.name(),
                    SocketAddr::new(*address, server.port),
                    Rank { tier: Tier::LastResort, priority: 0 },
                );
            }
        }
    }
}
