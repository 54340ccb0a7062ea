//! Reads and writes cached answers, whole or one step of a CNAME chain at a time.

use std::net::IpAddr;

use smallvec::SmallVec;
use zonecut_cache::{
    Answer, AnswerCache, CachedAnswer, Cut, EcsScope, Guard, NEGATIVE_TTL_WITHOUT_SOA, UseRule,
    WireAnswer,
};
use zonecut_dnssec::records::is_minimally_covering;
use zonecut_wire::{Name, Question, RRset, Rcode, Rtype};

use crate::cache_access::CacheAccess;
use crate::limits;
use crate::sentinel::is_sentinel;
use crate::trace::Event;

/// What the cache holds for a question.
pub(crate) enum Cached {
    Fresh(Answer),
    /// There is an entry, but it is no fresh answer for this query. It may do as a stale one.
    Unusable,
    Nothing,
}

impl Cached {
    fn fresh(self) -> Option<Answer> {
        match self {
            Self::Fresh(answer) => Some(answer),
            Self::Unusable | Self::Nothing => None,
        }
    }

    /// Returns the better of this and of what `other` finds.
    fn or_else(self, other: impl FnOnce() -> Self) -> Self {
        match self {
            Self::Fresh(_) => self,
            Self::Unusable => other().fresh().map_or(Self::Unusable, Self::Fresh),
            Self::Nothing => other(),
        }
    }
}

/// Returns whether a cached CNAME answers a query of this type. It does not for the types that can stand beside a
/// CNAME, or that belong to the parent side of a cut.
pub(crate) fn is_replaced_by_cname(rtype: Rtype) -> bool {
    !matches!(
        rtype,
        Rtype::CNAME | Rtype::NSEC | Rtype::RRSIG | Rtype::ANY
    ) && !rtype.is_parent_side(true)
}

/// Returns whether the answer proves that nothing exists at or below its name (RFC 8020).
pub(crate) fn denies_subtree(answer: &Answer) -> bool {
    answer.rcode == Rcode::NXDOMAIN
        && answer.security.is_secure()
        && !answer.authority.iter().any(is_minimally_covering)
}

/// Adds the CNAME for `name` to an answer that holds a DNAME above it. We make it ourselves, since the server's CNAME
/// is not signed.
pub(crate) fn apply_dname(mut answer: Answer, name: &Name) -> Answer {
    let target = answer
        .records
        .first()
        .and_then(|dname| name.replace_suffix(&dname.name, &dname.targets().next()?));
    match target {
        Some(target) => answer.records.push(RRset::new(
            name.clone(),
            Rtype::CNAME,
            answer.ttl(),
            target.wire(),
        )),
        None => answer.rcode = Rcode::YXDOMAIN,
    }
    answer
}

impl<'a> CacheAccess<'a> {
    /// Returns the entries that could answer this client, usable or not. Those with the longest ECS prefix come first.
    pub fn entries<'g>(
        self,
        name: &Name,
        rtype: Rtype,
        guard: &'g Guard,
    ) -> impl Iterator<Item = (Option<EcsScope>, CachedAnswer<'g>)>
    where
        'a: 'g,
    {
        let answers = &self.context.cache().answers;
        let subnet = self.context.state.subnet;
        let scoped = (!self.context.settings().ecs_zones.is_empty())
            .then(|| answers.get_scoped(name, rtype, subnet, guard));
        let general = std::iter::once_with(move || Some((None, answers.get(name, rtype, guard)?)));
        scoped
            .into_iter()
            .flatten()
            .map(|(scope, cached)| (Some(scope), cached))
            .chain(general.flatten())
    }

    /// Returns the fresh answer that is cached under exactly this name and type.
    pub fn cached_exactly(self, question: &Question) -> Option<Answer> {
        self.look_up(&question.name, question.rtype).fresh()
    }

    fn look_up(self, name: &Name, rtype: Rtype) -> Cached {
        let guard = Guard::pin();
        let now = self.context.now();
        let must_refetch = |cached: &CachedAnswer<'_>| {
            let state = &self.context.state;
            (state.is_prefetch && cached.is_near_expiry(now))
                || (state.distrusts_cache && cached.age(now) > 0)
        };
        let mut found = Cached::Nothing;
        for (ecs_scope, cached) in self.entries(name, rtype, &guard) {
            if !must_refetch(&cached)
                && self
                    .use_rule()
                    .allows(&cached, &self.context.cache().leases)
                && let Some(answer) = cached.unpack(&Question::new(name, rtype), now)
            {
                return Cached::Fresh(Answer {
                    ecs_scope,
                    is_due_for_prefetch: self.context.settings().prefetch
                        && cached.is_near_expiry(now),
                    ..answer
                });
            }
            found = Cached::Unusable;
        }
        found
    }

    /// Returns the whole cached answer, or the cached CNAME that begins it.
    pub fn cached_answer(self, question: &Question) -> Option<Answer> {
        self.cached_step(question).fresh()
    }

    /// Does the same, and otherwise tells whether it is worth looking for a stale step.
    pub fn cached_step(self, question: &Question) -> Cached {
        // An answer that consists only of RRSIG records cannot be unpacked from the cache.
        if question.rtype == Rtype::RRSIG {
            return Cached::Nothing;
        }
        let nxdomain = || {
            self.cached_nxdomain(question)
                .map_or(Cached::Nothing, Cached::Fresh)
        };
        let found = self
            .look_up(&question.name, question.rtype)
            .or_else(|| self.cached_alias(question))
            .or_else(nxdomain);
        if let Cached::Fresh(_) = found {
            self.context.trace(|| Event::Cached(question.clone()));
        }
        found
    }

    fn cached_alias(self, question: &Question) -> Cached {
        if !is_replaced_by_cname(question.rtype) {
            return Cached::Nothing;
        }
        match self.look_up(&question.name, Rtype::CNAME) {
            Cached::Fresh(denial) if denial.pending_cname_target(question.rtype).is_none() => {
                Cached::Unusable
            }
            found => found,
        }
    }

    /// Returns the NXDOMAIN that is cached for the name's A records, since it holds for all types (RFC 2308, section
    /// 5). An NXDOMAIN for another type is not reused, because load balancers give one for any type that they do not
    /// know.
    fn cached_nxdomain(self, question: &Question) -> Option<Answer> {
        if question.rtype == Rtype::A
            || question.rtype.is_parent_side(true)
            || self.context.state.is_prefetch
        {
            return None;
        }
        self.entries(&question.name, Rtype::A, &Guard::pin())
            .find(|(_, cached)| cached.rcode() == Rcode::NXDOMAIN)?;
        let answer = self.cached_exactly(&Question::new(&question.name, Rtype::A))?;
        if answer.rcode != Rcode::NXDOMAIN || !answer.records.is_empty() || answer.lacks_soa() {
            return None;
        }
        self.store_answer(question, &answer);
        Some(answer)
    }

    /// Makes the first step for `question` from a cached DNAME between `cut` and the name (RFC 6672, section 3.4).
    pub fn cached_dname(self, cut: &Cut, question: &Question) -> Option<Answer> {
        let is_plain = |cached: &Answer| {
            cached.records.len() == 1
                && cached.records[0].is(Rtype::DNAME)
                && cached.authority.is_empty()
        };
        let usable_dname = |owner: Name| {
            let answer = self.look_up(&owner, Rtype::DNAME).fresh()?;
            let anchors = &self.context.settings().anchors;
            let is_overruled =
                anchors.lies_between(&owner, &question.name, self.context.unix_time());
            if !is_plain(&answer) || is_overruled {
                return None;
            }
            Some(answer)
        };
        let ancestors = question.name.suffixes().skip(1);
        // The highest one counts, since it hides all below it.
        let answer = ancestors
            .take_while(|ancestor| ancestor.len() >= cut.name().wire().len())
            .filter(|ancestor| self.context.cache().answers.may_have_dname(ancestor))
            .filter_map(Name::from_wire)
            .filter_map(usable_dname)
            .last()?;
        self.context.trace(|| Event::Cached(question.clone()));
        Some(apply_dname(answer, &question.name))
    }

    /// Returns the cached addresses of one type. The list is empty if the name is known to have none.
    pub fn cached_addresses(self, name: &Name, rtype: Rtype) -> Option<SmallVec<[IpAddr; 2]>> {
        if self.context.settings().has_local_server(name) {
            return self.context.settings().local_addresses(name, rtype);
        }
        let guard = Guard::pin();
        let rule = UseRule {
            checking_disabled: true,
            ..self.use_rule()
        };
        let cached = self
            .context
            .cache()
            .answers
            .get(name, rtype, &guard)
            .filter(|cached| rule.allows(cached, &self.context.cache().leases))?;
        Some(
            cached
                .packed
                .addresses()
                .take(limits::MAX_ADDRESSES_FOR_NAME)
                .collect(),
        )
    }

    /// Caches an answer under its question, unless it is stale or must not be kept. Returns it in packed form.
    pub fn store_answer(self, question: &Question, answer: &Answer) -> WireAnswer {
        let packed = WireAnswer::new(question, answer);
        self.store_packed(question, answer, &packed);
        packed
    }

    fn store_packed(self, question: &Question, answer: &Answer, packed: &WireAnswer) {
        let is_too_long = answer.lacks_soa()
            && self.context.settings().max_negative_ttl < NEGATIVE_TTL_WITHOUT_SOA;
        if !answer.is_stale && !is_too_long && !is_sentinel(question) {
            let now = self.context.now();
            self.write(|cache, began| {
                cache
                    .answers
                    .store_packed(question, answer, packed, began, &cache.leases, now)
            });
        }
    }

    /// Caches one step of a CNAME chain, and returns it in packed form. A CNAME or a DNAME is stored under its own type,
    /// so that other questions can use it.
    pub fn store_step(self, question: &Question, answer: &Answer) -> WireAnswer {
        if let Some(dname) = answer
            .records
            .first()
            .filter(|first| first.is(Rtype::DNAME) && first.name != question.name)
        {
            let alone = Answer {
                rcode: Rcode::NOERROR,
                records: vec![dname.clone()],
                ..answer.clone()
            };
            self.store_answer(&Question::new(&dname.name, Rtype::DNAME), &alone);
        }
        if answer.ttl() == 0 {
            self.remove_superseded_by(question, answer);
        }
        if answer.pending_cname_target(question.rtype).is_some() {
            self.context
                .cache()
                .answers
                .remove(&question.name, question.rtype, answer.ecs_scope);
            return self.store_answer(&Question::new(&question.name, Rtype::CNAME), answer);
        }
        let packed = self.store_answer(question, answer);
        if denies_subtree(answer) {
            self.store_packed(
                &Question::new(&question.name, AnswerCache::NXDOMAIN_CUT),
                answer,
                &packed,
            );
        }
        packed
    }
}
