//! Answers that validated denials imply: all below a missing name (RFC 8020), and all within a range (RFC 8198).

use zonecut_cache::{Answer, Answers, Cut, Stamps};
use zonecut_dnssec::{Absence, Verified};
use zonecut_wire::{Name, Question, RRset, Rcode, Rtype};

use crate::budget::Cost;
use crate::context::Context;
use crate::trace::Event;
use crate::trust::Basis;
use crate::{Counter, limits};

impl Context {
    pub fn keep_ranges(&self, zone: &Name, proofs: &[Verified], soa: Option<&RRset>, stamps: &Stamps) {
        if self.settings().aggressive_nsec && !self.has_old_premises() {
            let longest = soa.map_or(self.settings().max_negative_ttl, |soa| self.negative_ttl(soa).min(soa.ttl));
            let ttl = proofs.iter().map(|proof| proof.rrset().ttl).fold(longest, u32::min);
            self.cache().ranges.store(zone, proofs, soa, self.now().saturating_add(ttl), stamps);
        }
    }

    /// Keeps an expanded wildcard under its own name, to answer for other names in the same ranges.
    pub fn keep_wildcard(&self, zone: &Name, encloser: &Name, expanded: &Answer, proofs: &[Verified]) {
        let is_wanted = self.settings().aggressive_nsec && expanded.security.is_secure();
        if let (Some(name), Some(rrset), true) = (encloser.wildcard(), expanded.records.first(), is_wanted) {
            let question = Question::new(&name, rrset.rtype);
            let mut answer =
                Answer::new(vec![RRset { name, ..rrset.clone() }], expanded.security, expanded.stamps.clone());
            self.bound_ttls(&mut answer, u32::MAX);
            self.store(&question, &answer);
            self.keep_ranges(zone, proofs, None, &expanded.stamps);
        }
    }

    pub fn synthesize(&self, cut: &Cut, question: &Question) -> Option<Answer> {
        let (Basis::Chain { zone, .. }, _) = self.basis(cut, &question.name) else { return None };
        // A refresh is there to see what the servers say now.
        if self.errand.is_refresh {
            return None;
        }
        let below_zone = (zone.label_count() + 1..=question.name.label_count()).take(limits::HIDDEN_CUT_LABELS);
        let mut ancestors =
            below_zone.map(|labels| Question { name: question.name.tail(labels), rtype: Answers::WHOLE_SUBTREE });
        let answer = ancestors
            .find_map(|ancestor| self.cached_exactly(&ancestor))
            .or_else(|| self.answer_from_ranges(zone, question))?;
        self.count(Counter::AnswersSynthesized);
        self.note(|| Event::Cached(question.clone()));
        Some(answer)
    }

    fn answer_from_ranges(&self, zone: &Name, question: &Question) -> Option<Answer> {
        if !self.settings().aggressive_nsec || matches!(question.rtype, Rtype::ANY | Rtype::RRSIG) {
            return None;
        }
        // Most of the hashes are kept for validating what the servers say, should this come to nothing.
        let hashes = std::cell::Cell::new(limits::NSEC3_HASHES / 8);
        let may_hash = || hashes.replace(hashes.get().saturating_sub(1)) > 0 && self.spend(Cost::Nsec3Hash);
        let evidence =
            self.cache().ranges.evidence(zone, &question.name, &self.cache().leases, self.now(), &may_hash)?;
        let proofs = self.proofs(zone, &evidence.records, &may_hash);
        let mut answer = match proofs.deny(&question.name, question.rtype) {
            Ok(denial) if denial.security.is_secure() => {
                let rcode = if denial.absence == Absence::Name { Rcode::NXDOMAIN } else { Rcode::NOERROR };
                Answer::denial(rcode, vec![RRset::clone(evidence.soa.as_ref()?)], denial.security, Stamps::default())
            }
            _ => (zone.label_count()..question.name.label_count()).rev().find_map(|labels| {
                let encloser = question.name.tail(labels);
                let wildcard = Question::new(&encloser.wildcard()?, question.rtype);
                let mut answer =
                    self.cached(&wildcard).filter(|answer| answer.security.is_secure() && !answer.is_denial)?;
                let is_plain = answer.records.len() == 1 && answer.authority.is_empty();
                proofs.expansion(&question.name, &encloser).ok().filter(|security| security.is_secure() && is_plain)?;
                answer.records[0].name = question.name.clone();
                Some(answer)
            })?,
        };
        answer.authority.extend(evidence.records.iter().map(|record| record.rrset().clone()));
        answer.rrsets_mut().for_each(|rrset| rrset.ttl = rrset.ttl.min(evidence.ttl));
        answer.stamps.merge(&evidence.stamps);
        Some(answer)
    }
}
