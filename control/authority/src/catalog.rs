//! The zones that a server holds, and its replies on the wire.

use std::net::IpAddr;

use foldhash::HashMap;
use zonecut_resolver::Counter;
use zonecut_serve::{Authority, Limit, Moment};
use zonecut_wire::codes::{CLASS_IN, edns};
use zonecut_wire::{BadQuery, Edns, Flags, HEADER_LEN, Header, Name, Query, Question, Rcode, Rtype, Writer};

use crate::Zone;
use crate::answer::{Manner, Reply, Served};
use crate::rate::{RateLimiter, Ration};

pub struct Catalog {
    zones: HashMap<Name, Served>,
    limiter: RateLimiter,
}

impl Catalog {
    pub fn new(zones: Vec<Zone>, replies_a_second: u32) -> Self {
        Self {
            zones: zones.into_iter().map(|zone| (zone.origin.clone(), Served::new(zone))).collect(),
            limiter: RateLimiter::new(replies_a_second),
        }
    }

    fn reply(&self, query: &Query<'_>, question: &Question, manner: Manner) -> Reply<'_> {
        let Question { name, rtype } = question;
        let mut held = (0..=name.label_count()).rev().filter_map(|labels| self.zones.get(&name.tail(labels)));
        let own = held.next();
        let parent = own
            .filter(|own| own.zone.origin == *name && rtype.is_parent_side(manner.knows_deleg))
            .and_then(|_| held.next());
        match (parent.or(own).filter(|_| query.class() == CLASS_IN), *rtype) {
            (None, _) | (_, Rtype::AXFR | Rtype::IXFR) => Reply { rcode: Rcode::REFUSED, ..Reply::default() },
            (_, Rtype(0 | 128..=254) | Rtype::OPT) => Reply { rcode: Rcode::NOTIMP, ..Reply::default() },
            (Some(served), _) => served.answer(name, *rtype, manner),
        }
    }
}

/// Without `has_records` it is the truncated form.
fn write(query: &Query<'_>, question: Option<&Question>, reply: &Reply<'_>, has_records: bool) -> Vec<u8> {
    let (mut writer, mut counts) = (Writer::new(question), [0; 3]);
    for (count, section) in
        counts.iter_mut().zip([&reply.answer, &reply.authority, &reply.additional]).filter(|_| has_records)
    {
        *count = section
            .iter()
            .map(|rrset| writer.data(rrset) + if query.wants_dnssec() { writer.signatures(rrset) } else { 0 })
            .sum();
    }
    if let Some(asked) = query.edns {
        let (udp_size, flags) = (zonecut_resolver::limits::EDNS_SIZE, asked.flags & (edns::FLAG_DO | edns::FLAG_DE));
        writer.opt(Edns { udp_size, upper_rcode: (reply.rcode.0 >> 4) as u8, version: 0, flags });
        counts[2] += 1;
    }
    let mut flags = (query.flags.only(Flags::OPCODE | Flags::RD | Flags::CD) | Flags::QR).with_rcode(reply.rcode);
    for (flag, is_set) in [(Flags::AA, reply.is_authoritative), (Flags::TC, !has_records)] {
        flags = if is_set { flags | flag } else { flags };
    }
    let [answers, authorities, additionals] = counts.map(|count: usize| count as u16);
    let mut bytes = writer.finish(Header {
        id: query.id,
        flags,
        questions: question.is_some().into(),
        answers,
        authorities,
        additionals,
    });
    bytes[HEADER_LEN..][..query.question.len()].copy_from_slice(query.question);
    bytes
}

impl Authority for Catalog {
    fn respond(&self, moment: &Moment<'_>, bytes: &[u8], client: IpAddr, limit: Limit, out: &mut [u8]) -> usize {
        let (query, error) = match Query::parse(bytes) {
            Ok(query) => (query, (!moment.access.allows(client)).then_some(Rcode::REFUSED)),
            Err(BadQuery::Reject(query, rcode)) => (query, Some(rcode)),
            Err(BadQuery::Ignore) => return 0,
        };
        let question = Name::from_wire(query.name()).map(|name| Question { name, rtype: query.rtype() });
        let manner = Manner {
            wants_dnssec: query.wants_dnssec(),
            knows_deleg: query.edns.is_some_and(|edns| edns.flags & edns::FLAG_DE != 0),
        };
        let reply = match (&question, error) {
            (Some(question), None) => self.reply(&query, question, manner),
            _ => Reply { rcode: error.unwrap_or(Rcode::FORMERR), ..Reply::default() },
        };
        // Random names below one node all get the same reply, so they count as one.
        let likeness = (reply.source, reply.rcode, reply.answer.first().map(|rrset| rrset.rtype));
        let ration =
            if limit == Limit::Datagram { self.limiter.ration(client, likeness, moment.now) } else { Ration::Send };
        let whole = matches!(ration, Ration::Send).then(|| write(&query, question.as_ref(), &reply, true));
        let bytes = match (whole, ration) {
            (Some(whole), _) if whole.len() <= limit.size_for(&query, out.len()) => whole,
            (whole, Ration::Send | Ration::Truncate) => {
                moment.counters.count(if whole.is_some() {
                    Counter::RepliesTruncated
                } else {
                    Counter::RepliesLimited
                });
                write(&query, question.as_ref(), &reply, false)
            }
            (_, Ration::Drop) => {
                moment.counters.count(Counter::RepliesLimited);
                Vec::new()
            }
        };
        out[..bytes.len()].copy_from_slice(&bytes);
        bytes.len()
    }
}
