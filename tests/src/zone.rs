//! An authoritative server's logic for the simulator (RFC 1034, section 4.3.2; RFC 4035, section 3.1; RFC 5155).

use std::collections::BTreeMap;

use zonecut_dnssec::Nsec3Params;
use zonecut_dnssec::records::Nsec3;
use zonecut_wire::codes::DELEG_LABEL;
use zonecut_wire::{Flags, Message, Name, Question, RRset, Rcode, Rtype};

const ALIASES: usize = 8;

pub(crate) struct Zone {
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
    pub fn new(origin: Name, rrsets: Vec<RRset>) -> Self {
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

    pub fn answer(&self, question: &Question, adds_ideleg: bool, reply: &mut Message) {
        let mut name = Some(question.name.clone());
        for _ in 0..ALIASES {
            let Some(next) = name.filter(|name| name.is_at_or_below(&self.origin)) else { break };
            name = self.answer_link(&next, question.rtype, adds_ideleg, reply);
        }
    }

    /// Returns the name that the answer goes on at.
    fn answer_link(&self, name: &Name, rtype: Rtype, adds_ideleg: bool, reply: &mut Message) -> Option<Name> {
        let path = (self.origin.label_count()..=name.label_count()).map(|labels| name.tail(labels));
        let mut encloser = self.origin.clone();
        for node in path.take_while(|node| self.nodes.contains_key(node)) {
            if let Some(ns) =
                self.get(&node, Rtype::NS).filter(|_| node != self.origin && (node != *name || rtype != Rtype::DS))
            {
                self.refer(ns, adds_ideleg, reply);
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

    fn refer(&self, ns: RRset, adds_ideleg: bool, reply: &mut Message) {
        for server in ns.targets() {
            add(
                &mut reply.additional,
                [Rtype::A, Rtype::AAAA].into_iter().filter_map(|rtype| self.get(&server, rtype)),
            );
        }
        let point = self.origin.child(DELEG_LABEL).and_then(|label| ns.name.rebase(&self.origin, &label));
        let ds = self.get(&ns.name, Rtype::DS).or_else(|| self.proof(&ns.name));
        add(&mut reply.authority, [ns].into_iter().chain(ds));
        if let Some(name) = point.filter(|_| adds_ideleg) {
            let mut found = Message::default();
            self.answer(&Question { name, rtype: Rtype::IDELEG }, false, &mut found);
            add(
                &mut reply.authority,
                found.answer.into_iter().chain(found.authority.into_iter().filter(RRset::is_denial_proof)),
            );
        }
    }
}
