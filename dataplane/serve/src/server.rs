//! The hit path. A batch is hashed, then prefetched, then answered, so that its cache misses overlap.

use std::net::IpAddr;

use arrayvec::ArrayVec;
use zonecut_cache::{Cache, Guard, Key, Seconds, Standing};
use zonecut_dnssec::Security;
use zonecut_io::Datagram;
use zonecut_resolver::{Counter, Counters, Settings};
use zonecut_wire::codes::CLASS_IN;
use zonecut_wire::codes::edns::FLAG_DE;
use zonecut_wire::{BadQuery, Ede, Flags, Header, Query, Rcode, Rtype};

use crate::{Access, Content, Limit, Miss, write_reply};

/// About as many loads as a processor keeps in flight.
const LOOKAHEAD: usize = 32;

/// Answers from zones of its own, in place of the cache and the resolver.
pub trait Authority: Send + Sync {
    /// Returns the reply's length, which is 0 for silence.
    fn respond(&self, moment: &Moment<'_>, query: &[u8], client: IpAddr, limit: Limit, out: &mut [u8]) -> usize;
}

/// The state of things for one batch.
pub struct Moment<'a> {
    pub cache: &'a Cache,
    pub settings: &'a Settings,
    pub access: &'a Access,
    pub counters: &'a Counters,
    pub authority: Option<&'a dyn Authority>,
    pub now: Seconds,
}

#[derive(Default)]
pub struct Served {
    /// 0 if there is no reply, or none yet.
    pub reply_len: usize,
    pub miss: Option<Miss>,
}

/// One thread's scratch space.
pub struct Server {
    keys: Box<[Key; LOOKAHEAD]>,
}

impl Default for Server {
    fn default() -> Self {
        Self { keys: Box::new([Key::EMPTY; LOOKAHEAD]) }
    }
}

impl Server {
    pub fn serve_batch(
        &mut self,
        moment: &Moment<'_>,
        batch: &mut [Datagram<'_>],
        mut missed: impl FnMut(Miss, &Datagram<'_>),
    ) {
        let (guard, answers) = (Guard::pin(), &moment.cache.answers);
        moment.counters.add(Counter::Queries, batch.len() as u64);
        if let Some(authority) = moment.authority {
            for Datagram { query, peer, reply, reply_len } in batch {
                *reply_len = authority.respond(moment, query, peer.address.ip(), Limit::Datagram, *reply);
            }
            return;
        }
        for group in batch.chunks_mut(LOOKAHEAD) {
            let mut admitted = ArrayVec::<(usize, Query<'_>, u64), LOOKAHEAD>::new();
            for (index, (datagram, key)) in group.iter_mut().zip(self.keys.iter_mut()).enumerate() {
                match moment.admit(datagram.query, datagram.peer.address.ip(), Limit::Datagram, datagram.reply) {
                    Ok(query) => {
                        key.set_question(query.question);
                        admitted.push((index, query, 0));
                    }
                    Err(reply_len) => datagram.reply_len = reply_len,
                }
            }
            // Hashed apart, since a key that was written a moment ago is slow to read in other pieces.
            admitted.iter_mut().for_each(|(index, _, hash)| *hash = answers.prepare(&self.keys[*index], &guard));
            admitted.iter().for_each(|(_, _, hash)| answers.prefetch(*hash, &guard));
            for (index, query, hash) in &admitted {
                let datagram = &mut group[*index];
                let hit = moment.hit(query, (*hash, &self.keys[*index]), &guard, Limit::Datagram, datagram.reply);
                datagram.reply_len = hit.map_or(0, |(reply_len, _)| reply_len);
                if let Some(miss) = moment.follow_up(query, hit) {
                    missed(miss, datagram);
                }
            }
        }
    }

    /// For a query from a stream. `out` takes the largest message.
    pub fn serve_one(&mut self, moment: &Moment<'_>, bytes: &[u8], client: IpAddr, out: &mut [u8]) -> Served {
        moment.counters.count(Counter::Queries);
        if let Some(authority) = moment.authority {
            return Served { reply_len: authority.respond(moment, bytes, client, Limit::Stream, out), miss: None };
        }
        let query = match moment.admit(bytes, client, Limit::Stream, out) {
            Ok(query) => query,
            Err(reply_len) => return Served { reply_len, miss: None },
        };
        let (guard, key) = (Guard::pin(), &mut self.keys[0]);
        key.set_question(query.question);
        let hit = moment.hit(&query, (moment.cache.answers.prepare(key, &guard), key), &guard, Limit::Stream, out);
        Served { reply_len: hit.map_or(0, |(reply_len, _)| reply_len), miss: moment.follow_up(&query, hit) }
    }
}

impl Moment<'_> {
    /// The error is the length of the refusal, which is 0 for silence.
    #[inline(always)]
    fn admit<'q>(&self, bytes: &'q [u8], client: IpAddr, limit: Limit, out: &mut [u8]) -> Result<Query<'q>, usize> {
        match Query::parse(bytes) {
            Ok(query) if self.access.allows(client) && objection(&query).is_none() => Ok(self.as_understood(query)),
            _ => Err(self.turn_away(bytes, client, limit, out)),
        }
    }

    #[cold]
    fn turn_away(&self, bytes: &[u8], client: IpAddr, limit: Limit, out: &mut [u8]) -> usize {
        let (query, content) = match Query::parse(bytes) {
            Err(BadQuery::Ignore) => {
                self.counters.count(Counter::QueriesMalformed);
                return 0;
            }
            // No text, so that a forged source gets hardly more than was sent.
            Ok(query) | Err(BadQuery::Reject(query, _)) if !self.access.allows(client) => {
                (query, Content::error(Rcode::REFUSED, Some((Ede::PROHIBITED, ""))))
            }
            Err(BadQuery::Reject(query, rcode)) => (query, Content::error(rcode, None)),
            Ok(query) => {
                let (rcode, code, text) = objection(&query).unwrap_or((Rcode::REFUSED, Ede::OTHER, ""));
                (query, Content::error(rcode, Some((code, text))))
            }
        };
        self.counters.count(if content.rcode == Rcode::REFUSED {
            Counter::QueriesRefused
        } else {
            Counter::QueriesMalformed
        });
        write_reply(&self.as_understood(query), &content, limit, out)
    }

    /// A reply echoes DE, which would claim that we follow DELEG.
    #[inline]
    fn as_understood<'q>(&self, mut query: Query<'q>) -> Query<'q> {
        if let Some(edns) = query.edns.as_mut().filter(|_| !self.settings.deleg) {
            edns.flags &= !FLAG_DE;
        }
        query
    }

    /// The reply's length, and whether the entry is to be refreshed.
    #[inline(always)]
    fn hit(
        &self,
        query: &Query<'_>,
        (hash, key): (u64, &Key),
        guard: &Guard,
        limit: Limit,
        out: &mut [u8],
    ) -> Option<(usize, bool)> {
        let cached = self.cache.answers.get_prepared(hash, key, guard)?;
        let worst_standing = if self.settings.revalidates() { Standing::Current } else { Standing::Lapsed };
        let is_usable = cached.is_alive(self.now)
            && (cached.security() != Security::Unchecked || query.flags.has(Flags::CD))
            && self.cache.leases.standing(cached.stamps(), self.now) <= worst_standing;
        if !is_usable {
            return None;
        }
        let content = Content::answer(cached.rcode(), cached.security(), cached.packed, cached.age(self.now));
        let reply_len = write_reply(query, &content, limit, out);
        self.counters.count(Counter::CacheHits);
        count_truncation(out, self.counters);
        Some((reply_len, self.settings.prefetch && cached.is_near_expiry(self.now) && cached.claim_refresh()))
    }

    #[inline]
    fn follow_up(&self, query: &Query<'_>, hit: Option<(usize, bool)>) -> Option<Miss> {
        if let Some((_, false)) = hit {
            return None;
        }
        self.counters.count(if hit.is_some() { Counter::Prefetches } else { Counter::CacheMisses });
        Miss::new(query, hit.is_some())
    }
}

#[inline]
fn objection(query: &Query<'_>) -> Option<(Rcode, Ede, &'static str)> {
    match query.rtype() {
        _ if query.class() != CLASS_IN => Some((Rcode::REFUSED, Ede::NOT_SUPPORTED, "only class IN is served")),
        // Without RD a client could see what others have asked for.
        _ if !query.flags.has(Flags::RD) => {
            Some((Rcode::REFUSED, Ede::NOT_AUTHORITATIVE, "recursion was not asked for"))
        }
        Rtype::AXFR | Rtype::IXFR => Some((Rcode::REFUSED, Ede::NOT_SUPPORTED, "there are no zones to transfer")),
        Rtype(0 | 128..=254) | Rtype::OPT => Some((Rcode::NOTIMP, Ede::NOT_SUPPORTED, "this is no type of data")),
        _ => None,
    }
}

#[inline]
pub fn count_truncation(reply: &[u8], counters: &Counters) {
    if Header::parse(reply).is_some_and(|header| header.flags.has(Flags::TC)) {
        counters.count(Counter::RepliesTruncated);
    }
}
