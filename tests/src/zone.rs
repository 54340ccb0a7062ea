//! An authoritative server's logic for the simulator (RFC 1034, section 4.3.2; RFC 4035, section 3.1; RFC 5155).

use std::collections::{BTreeMap, HashMap};

use zonecut_dnssec::Nsec3Params;
use zonecut_dnssec::records::Nsec3;
use zonecut_wire::codes::DELEG_LABEL;
use zonecut_wire::codes::edns::FLAG_DE;
use zonecut_wire::{Flags, Message, Name, Question, RRset, Rcode, Rtype, Svcb};

use crate::{Host, Tree};

const ALIASES: usize = 8;

/// The copies that the hosts serve.
#[derive(Default)]
pub struct Zones(HashMap<(Host, Name), Zone>);

#[derive(Clone, Copy, Default)]
struct Manner {
    adds_ideleg: bool,
    /// The query had the DE flag.
    knows_deleg: bool,
}

impl Zones {
    pub fn load(&mut self, tree: &mut Tree) {
        self.0.extend(
            tree.publish()
                .into_iter()
                .map(|(host, origin, rrsets)| ((host, origin.clone()), Zone::new(origin, rrsets))),
        );
    }

    pub fn reply(&self, host: Host, query: Message, adds_ideleg: bool) -> Message {
        let question = query.question.clone().expect("a query has a question");
        let manner = Manner { adds_ideleg, knows_deleg: query.edns.is_some_and(|edns| edns.flags & FLAG_DE != 0) };
        let (mut reply, depth) = (Message { flags: Flags::QR, ..query }, question.name.label_count());
        let mut hosted =
            (0..=depth).rev().filter_map(|labels| Some((labels, self.0.get(&(host, question.name.tail(labels)))?)));
        let parent_side =
            hosted.clone().find(|(labels, _)| question.rtype.is_parent_side(manner.knows_deleg) && *labels < depth);
        match parent_side.or_else(|| hosted.next()) {
            Some((_, zone)) => zone.answer(&question, manner, &mut reply),
            None => reply.rcode = Rcode::REFUSED,
        }
        if reply.edns.is_none() {
            reply.authority.retain(|rrset| !rrset.is_denial_proof() && rrset.rtype != Rtype::DS);
            reply.answer.iter_mut().chain(&mut reply.authority).for_each(|rrset| rrset.signatures = Default::default());
        }
        reply
    }
}

struct Zone {
    origin: Name,
    /// With the empty non-terminals.
    nodes: BTreeMap<Name, Vec<RRset>>,
    nsec3: BTreeMap<[u8; 20], RRset>,
    params: Option<Nsec3Params>,
}

fn add(section: &mut Vec<RRset>, rrsets: impl IntoIterator<Item = RRset>) {
    for rrset in rrsets {
        if !section.contains(&rrset) {
            section.push(rrset);
        }
    }
}

impl Zone {
    fn new(origin: Name, rrsets: Vec<RRset>) -> Self {
        let mut zone = Self { origin, nodes: BTreeMap::new(), nsec3: BTreeMap::new(), params: None };
        for rrset in rrsets {
            if let Some(record) = Nsec3::parse(&rrset) {
                zone.params = Some(Nsec3Params::of(&record));
                zone.nsec3.insert(record.owner_hash, rrset.clone());
                continue;
            }
            for labels in zone.origin.label_count()..rrset.name.label_count() {
                zone.nodes.entry(rrset.name.tail(labels)).or_default();
            }
            zone.nodes.entry(rrset.name.clone()).or_default().push(rrset);
        }
        zone
    }

    fn get(&self, name: &Name, rtype: Rtype) -> Option<RRset> {
        if rtype == Rtype::RRSIG {
            let signed = self.get(name, Rtype::ANY).filter(|rrset| !rrset.signatures.is_empty())?;
            return Some(RRset { data: Default::default(), ..signed });
        }
        self.nodes.get(name)?.iter().find(|rrset| rrset.rtype == rtype || rtype == Rtype::ANY).cloned()
    }

    /// The NSEC or NSEC3 record that matches or covers `name`.
    fn proof(&self, name: &Name) -> Option<RRset> {
        match &self.params {
            Some(params) => self
                .nsec3
                .range(..=params.hash(name))
                .next_back()
                .or(self.nsec3.last_key_value())
                .map(|(_, rrset)| rrset.clone()),
            None => {
                self.get(&self.origin, Rtype::NSEC)?;
                self.nodes.range(..=name).rev().find_map(|(owner, _)| self.get(owner, Rtype::NSEC))
            }
        }
    }

    fn answer(&self, question: &Question, manner: Manner, reply: &mut Message) {
        let mut name = Some(question.name.clone());
        for _ in 0..ALIASES {
            let Some(next) = name.filter(|name| name.is_at_or_below(&self.origin)) else { break };
            name = self.answer_link(&next, question.rtype, manner, reply);
        }
    }

    /// Returns the name that the answer goes on at.
    fn answer_link(&self, name: &Name, rtype: Rtype, manner: Manner, reply: &mut Message) -> Option<Name> {
        let path = (self.origin.label_count()..=name.label_count()).map(|labels| name.tail(labels));
        let mut encloser = self.origin.clone();
        for node in path.take_while(|node| self.nodes.contains_key(node)) {
            let delegation =
                self.get(&node, Rtype::DELEG).filter(|_| manner.knows_deleg).or_else(|| self.get(&node, Rtype::NS));
            let is_for_child = node != self.origin && (node != *name || !rtype.is_parent_side(manner.knows_deleg));
            if let Some(ns) = delegation.filter(|_| is_for_child) {
                self.refer(ns, manner, reply);
                return None;
            } else if let Some(dname) = self.get(&node, Rtype::DNAME).filter(|_| node != *name) {
                let target = name.rebase(&node, &dname.targets().next()?);
                let cname =
                    target.iter().map(|target| RRset::new(name.clone(), Rtype::CNAME, dname.ttl, target.wire()));
                add(&mut reply.answer, [dname.clone()].into_iter().chain(cname));
                (reply.flags, reply.rcode) =
                    (reply.flags | Flags::AA, if target.is_some() { Rcode::NOERROR } else { Rcode::YXDOMAIN });
                return target;
            }
            encloser = node;
        }
        reply.flags = reply.flags | Flags::AA;
        let source = if encloser == *name { name.clone() } else { encloser.wildcard()? };
        if source != *name || encloser != *name {
            add(&mut reply.authority, self.proof(&name.tail(encloser.label_count() + 1)));
        }
        if let Some(rrset) = self.get(&source, rtype).or_else(|| self.get(&source, Rtype::CNAME)) {
            let target = rrset
                .targets()
                .next()
                .filter(|_| rrset.is(Rtype::CNAME) && !matches!(rtype, Rtype::CNAME | Rtype::ANY));
            add(&mut reply.answer, [RRset { name: name.clone(), ..rrset }]);
            return target;
        }
        reply.rcode = if self.nodes.contains_key(&source) { Rcode::NOERROR } else { Rcode::NXDOMAIN };
        let of_encloser = self.params.as_ref().and_then(|_| self.proof(&encloser));
        add(
            &mut reply.authority,
            [self.get(&self.origin, Rtype::SOA), self.proof(&source), of_encloser].into_iter().flatten(),
        );
        None
    }

    fn refer(&self, ns: RRset, manner: Manner, reply: &mut Message) {
        let ns2 = self.get(&ns.name, Rtype::NS2);
        let by_ns2: Vec<_> = ns2
            .iter()
            .flat_map(|rrset| rrset.data.iter())
            .filter_map(Svcb::parse)
            .map(|record| record.target)
            .collect();
        for server in ns.targets().filter(|_| ns.is(Rtype::NS)).chain(by_ns2) {
            add(
                &mut reply.additional,
                [Rtype::A, Rtype::AAAA].into_iter().filter_map(|rtype| self.get(&server, rtype)),
            );
        }
        let point = self.origin.child(DELEG_LABEL).and_then(|label| ns.name.rebase(&self.origin, &label));
        let ds = self.get(&ns.name, Rtype::DS).or_else(|| self.proof(&ns.name));
        let proof = self.proof(&ns.name).filter(|_| manner.knows_deleg);
        add(&mut reply.authority, [Some(ns), ds, proof, ns2].into_iter().flatten());
        if let Some(name) = point.filter(|_| manner.adds_ideleg) {
            let mut found = Message::default();
            self.answer(&Question { name, rtype: Rtype::IDELEG }, Manner::default(), &mut found);
            add(
                &mut reply.authority,
                found.answer.into_iter().chain(found.authority.into_iter().filter(RRset::is_denial_proof)),
            );
        }
    }
}
