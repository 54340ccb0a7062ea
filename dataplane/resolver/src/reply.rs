//! What kind of reply a server gave. Only records at or below the zone that it was asked as count.

use std::fmt;

use zonecut_cache::Cut;
use zonecut_wire::{Flags, Message, Name, Question, RRset, Rcode, Rtype};

use crate::{Fault, Settings};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// The data, or an alias.
    Answer,
    Denial,
    Referral(Name),
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Answer => f.write_str("answer"),
            Self::Denial => f.write_str("denial"),
            Self::Referral(child) => write!(f, "referral to {child}"),
        }
    }
}

/// A forwarder has to give the last word, so its referral is of no use.
pub(crate) fn classify_from(
    message: &Message,
    cut: &Cut,
    question: &Question,
    settings: &Settings,
) -> Result<Kind, Fault> {
    match classify(message, cut.name(), question, settings) {
        Ok(Kind::Referral(_)) | Err(Fault::Lame) if cut.forwards() => {
            soa_from(message, cut, &question.name).map(|_| Kind::Denial).ok_or(Fault::Lame)
        }
        outcome => outcome,
    }
}

pub(crate) fn classify(
    message: &Message,
    zone: &Name,
    question: &Question,
    settings: &Settings,
) -> Result<Kind, Fault> {
    if !matches!(message.rcode, Rcode::NOERROR | Rcode::NXDOMAIN | Rcode::YXDOMAIN) {
        return Err(Fault::Rcode(message.rcode));
    }
    if dname(message, zone, &question.name).is_some() || direct(message, question).is_some() {
        return Ok(Kind::Answer);
    }
    if message.rcode == Rcode::YXDOMAIN {
        return Err(Fault::Rcode(message.rcode));
    }
    let is_authoritative = message.flags.has(Flags::AA);
    let has_soa = soa(message, zone, &question.name).is_some();
    let delegates = |rrset: &&RRset| {
        rrset.is(Rtype::NS) || (settings.deleg && rrset.is(Rtype::DELEG)) || (settings.ns2 && rrset.is(Rtype::NS2))
    };
    let servers = || message.authority.iter().filter(delegates);
    let child = servers()
        .map(|rrset| &rrset.name)
        .filter(|child| child.is_below(zone) && question.name.is_at_or_below(child))
        .min_by_key(|child| child.label_count());
    match child {
        _ if has_soa && (is_authoritative || child.is_none()) => Ok(Kind::Denial),
        _ if message.rcode == Rcode::NXDOMAIN && is_authoritative => Ok(Kind::Denial),
        // A parent that knows no DNSSEC refers even a DS query to the child.
        Some(child) if question.rtype.is_parent_side(settings.deleg) && *child == question.name => Ok(Kind::Denial),
        Some(child) if message.rcode == Rcode::NOERROR => Ok(Kind::Referral(child.clone())),
        _ if message.rcode == Rcode::NXDOMAIN && servers().all(|rrset| rrset.name.is_at_or_below(zone)) => {
            Ok(Kind::Denial)
        }
        _ if servers().any(|rrset| !is_authoritative || rrset.name != *zone) => Err(Fault::Lame),
        _ => Ok(Kind::Denial),
    }
}

/// A reply that looks like another resolver's, or says nothing at all, is taken only if no server does better.
pub(crate) fn is_second_best(message: &Message, kind: &Kind) -> bool {
    let is_empty = message.answer.is_empty() && message.authority.is_empty() && message.rcode == Rcode::NOERROR;
    !message.flags.has(Flags::AA) && !matches!(kind, Kind::Referral(_)) && (message.flags.has(Flags::RA) || is_empty)
}

/// The topmost DNAME above `name`, which hides everything else there.
pub(crate) fn dname<'m>(message: &'m Message, zone: &Name, name: &Name) -> Option<&'m RRset> {
    let applies =
        |rrset: &&RRset| rrset.is(Rtype::DNAME) && name.is_below(&rrset.name) && rrset.name.is_at_or_below(zone);
    message.answer.iter().filter(applies).min_by_key(|rrset| rrset.name.label_count())
}

/// The RRset that was asked for, or else the CNAME in its place. ANY gets one RRset (RFC 8482).
pub(crate) fn direct<'m>(message: &'m Message, question: &Question) -> Option<&'m RRset> {
    let mut at_name = message.answer.iter().filter(|rrset| rrset.name == question.name);
    match question.rtype {
        Rtype::ANY => at_name.filter(|rrset| !rrset.data.is_empty()).min_by_key(|rrset| rrset.is_denial_proof()),
        Rtype::RRSIG => {
            at_name.clone().find(|rrset| !rrset.signatures.is_empty()).or(at_name.find(|rrset| rrset.is(Rtype::CNAME)))
        }
        rtype => at_name.clone().find(|rrset| rrset.is(rtype)).or(at_name.find(|rrset| rrset.is(Rtype::CNAME))),
    }
}

pub(crate) fn soa<'m>(message: &'m Message, zone: &Name, name: &Name) -> Option<&'m RRset> {
    let encloses =
        |rrset: &&RRset| rrset.is(Rtype::SOA) && name.is_at_or_below(&rrset.name) && rrset.name.is_at_or_below(zone);
    message.authority.iter().find(encloses)
}

/// The zone of a forwarder's answer may begin above the name that is forwarded.
pub(crate) fn soa_from<'m>(message: &'m Message, cut: &Cut, name: &Name) -> Option<&'m RRset> {
    if cut.forwards() { soa(message, &Name::root(), name) } else { soa(message, cut.name(), name) }
}
