//! Resolves a question along its CNAME chain. Each step is cached alone, and the whole chain mostly too, for hits.

use zonecut_cache::{Answer, FailureKind, Guard, LeaseState, NoReferral};
use zonecut_wire::{Name, Question, RRset, Rtype};

use crate::cache_access::CacheAccess;
use crate::cache_access::answers::Cached;
use crate::error::{ErrorKind, ResolveError, Result, out_of_steps};
use crate::iterator::{Iteration, special_use};
use crate::limits;
use crate::response::{ChainStep, Resolved, ResponseKind, SourceResponse};
use crate::upstream::classify;
use crate::upstream::ecs::subnet_for;

impl Iteration<'_> {
    /// Resolves `question`. It starts again if the answer has been flushed meanwhile, or a cut that it depends on has ended.
    pub async fn resolve(self, question: &Question) -> Result<Resolved> {
        let mut context = self.context.enter(question)?;
        if let Some(error) =
            CacheAccess::new(&context).cached_failure(question, FailureKind::CnameChain)
        {
            // Lists and local data apply to the names of a loop too, so the failure must still show them.
            let cnames = Iteration::new(&context).cached_links(question);
            return Err(Box::new(ResolveError { cnames, ..*error }));
        }
        for restarts in 0..limits::MAX_RESTARTS {
            // Clients get local names from the stage before us. Of our own lookups, only those of servers are to see them.
            let is_server_address = context.state.depth > 1
                && matches!(question.rtype, Rtype::A | Rtype::AAAA)
                && context.settings().has_local_server(&question.name);
            let local = if is_server_address {
                context.settings().local_answer(question)
            } else {
                None
            };
            let first = match local {
                Some(answer) => answer.into(),
                None => {
                    Iteration::new(&context)
                        .resolve_step(question, None)
                        .await?
                }
            };
            let resolved = Iteration::new(&context)
                .resolve_cnames(question, first)
                .await?;
            let answer = &resolved.answer;
            if context
                .cache()
                .answers
                .is_flushed_since(context.state.flush_mark, question, answer)
            {
                // A client that has asked after the flush may wait for this resolution, so the answer is fetched once
                // more. If flushes keep coming, it is then given, though not cached.
                if restarts > 0 || context.state.depth > 1 {
                    return Ok(resolved);
                }
                context.state.flush_mark = context.cache().flush_mark();
                continue;
            }
            match self
                .context
                .cache()
                .leases
                .state(answer.stamps.leased(), self.context.now())
            {
                LeaseState::Valid => return Ok(resolved),
                LeaseState::Expired
                    if answer.is_stale || !self.context.settings().revalidates() =>
                {
                    return Ok(resolved);
                }
                LeaseState::Expired | LeaseState::Revoked => {}
            }
        }
        Err(ErrorKind::Limit("restarts for changing delegations").in_zone(&question.name))
    }

    /// Returns the CNAME and DNAME records that lead on from a question, as far as they are cached.
    fn cached_links(self, question: &Question) -> Vec<RRset> {
        let mut links = Vec::new();
        let mut question = question.clone();
        for _ in 0..limits::MAX_CNAMES {
            let Some(step) = self.cache_access().cached_answer(&question) else {
                break;
            };
            let Some(target) = step.pending_cname_target(question.rtype) else {
                break;
            };
            links.extend(step.records);
            question.name = target;
        }
        links
    }

    /// Follows the CNAME chain that starts with `first`.
    pub async fn resolve_cnames(self, question: &Question, first: ChainStep) -> Result<Resolved> {
        let ChainStep {
            mut answer,
            packed,
            mut source,
        } = first;
        let began = self.context.now_micros();
        let settings = self.context.settings();
        let mut has_grown = false;
        let mut has_asked_servers = source.is_some();
        // A chain through local data is not cached as a whole, since it would outlast a change of that data.
        let mut is_cacheable = !settings.is_local(&question.name, question.rtype);
        for () in self.context.turns() {
            let Some(target) = answer.pending_cname_target(question.rtype) else {
                if !has_grown {
                    return Ok(Resolved { answer, packed });
                }
                let is_stored =
                    is_cacheable && self.is_worth_storing(question, &answer, has_asked_servers);
                let packed = is_stored.then(|| self.cache_access().store_answer(question, &answer));
                return Ok(Resolved { answer, packed });
            };
            let is_seen = |answer: &Answer, name: &Name| {
                RRset::find(&answer.records, name, Rtype::CNAME).is_some()
            };
            let mut is_loop = is_seen(&answer, &target);
            if !is_loop {
                let target = Question {
                    name: target,
                    rtype: question.rtype,
                };
                let next = match settings.local_answer(&target) {
                    Some(local) => {
                        is_cacheable = false;
                        Ok(local.into())
                    }
                    None => Box::pin(self.resolve_step(&target, source)).await,
                };
                let next = match next {
                    Ok(next) => next,
                    Err(error) => {
                        return Err(Box::new(ResolveError {
                            cnames: answer.records,
                            ..*error
                        }));
                    }
                };
                is_loop = next
                    .answer
                    .records
                    .iter()
                    .any(|rrset| rrset.is(Rtype::CNAME) && is_seen(&answer, &rrset.name));
                answer.append(next.answer);
                source = next.source;
                has_asked_servers |= source.is_some();
                has_grown = true;
            }
            if is_loop || answer.cname_count() > limits::MAX_CNAMES {
                let error = if is_loop {
                    ErrorKind::CnameLoop
                } else {
                    ErrorKind::Limit("CNAME records")
                }
                .in_zone(&question.name);
                if is_cacheable {
                    self.cache_access().store_failure(
                        question,
                        FailureKind::CnameChain,
                        &error,
                        began,
                    );
                }
                return Err(Box::new(ResolveError {
                    cnames: answer.records,
                    ..*error
                }));
            }
        }
        Err(out_of_steps(&question.name))
    }

    /// Returns whether a chain is cached as a whole too, beside its links. That copy only saves the next client a
    /// task, and most names never have one. So a chain gets it once it is asked for again.
    fn is_worth_storing(
        self,
        question: &Question,
        chain: &Answer,
        has_asked_servers: bool,
    ) -> bool {
        let state = &self.context.state;
        // The choice of servers reads their addresses from whole answers only.
        let is_own_lookup = state.depth > 1;
        if is_own_lookup || state.is_prefetch {
            return true;
        }
        // The prefetch that follows would take this copy for a fresh one, and leave its links to expire.
        if chain.is_due_for_prefetch {
            return false;
        }
        let guard = Guard::pin();
        let mut former_copies = self
            .cache_access()
            .entries(&question.name, question.rtype, &guard);
        !has_asked_servers || former_copies.next().is_some()
    }

    /// Resolves one step: from special-use names, the cache, the previous response, the shared cache or the network, in
    /// that order.
    async fn resolve_step(
        self,
        question: &Question,
        previous: Option<SourceResponse>,
    ) -> Result<ChainStep> {
        if let Some(answer) = special_use::answer(question, self.context.settings()) {
            return Ok(answer.into());
        }
        let has_entry = match self.cache_access().cached_step(question) {
            Cached::Fresh(answer) => return Ok(answer.into()),
            Cached::Unusable => true,
            Cached::Nothing => false,
        };
        if let Some(source) = previous
            && let Some(step) = Box::pin(self.step_from(source, question)).await
        {
            return Ok(step);
        }
        if let Some(shared_cache) = self.context.shared_cache()
            && let Some(answer) = Box::pin(self.ask_shared_cache(&**shared_cache, question)).await
        {
            return Ok(answer.into());
        }
        if has_entry && self.has_stale(question) {
            return Box::pin(self.fetch_or_stale(question)).await;
        }
        self.fetch(question, self.context.settings().serve_stale)
            .await
    }

    /// Reads the next step from the response that gave the previous one. Returns `None` if it is not there or cannot be
    /// trusted, and the name is then asked for.
    async fn step_from(self, source: SourceResponse, question: &Question) -> Option<ChainStep> {
        let SourceResponse { cut, mut response } = source;
        let closest = self.cache_access().closest_delegation(question);
        let home = self
            .context
            .settings()
            .authoritative_name(&question.name, question.rtype);
        let has_deeper_cut = closest.expired.is_some() || closest.cut.name().is_below(cut.name());
        // The ECS scope of a response holds only for its first step (RFC 7871, section 7.2.1).
        let goes_elsewhere = self
            .context
            .settings()
            .forward_zone_ahead(&cut, question)
            .is_some()
            || subnet_for(self.context, &cut, question).is_some();
        if has_deeper_cut || goes_elsewhere || !home.is_subdomain_of(cut.name()) {
            return None;
        }
        response.kind =
            classify::classify_from(&response.message, &cut, question, self.context.settings())
                .ok()?;
        // The server was not asked for this name. Unless it signs what it adds, it may be giving its own old data for
        // a name that it has delegated, or may deny a name that it has not looked up.
        let is_known_part = |labels| {
            self.cache_access()
                .fact(&home.suffix(labels), NoReferral)
                .is_some()
        };
        let is_believed = response.kind == ResponseKind::Answer
            && (cut.forwards()
                || question.rtype == Rtype::IDELEG
                || (cut.name().label_count() + 1..=home.label_count()).all(is_known_part));
        let is_signed = match response.kind {
            ResponseKind::Answer => response
                .message
                .answer
                .iter()
                .any(|rrset| !rrset.signatures.is_empty()),
            ResponseKind::Negative => classify::soa(&response.message, cut.name(), &home)
                .is_some_and(|soa| !soa.signatures.is_empty()),
            ResponseKind::Referral(_) => false,
        };
        if !is_believed && !is_signed {
            return None;
        }
        let answer = self
            .validator()
            .validate_response(&cut, question, &response)
            .await
            .ok()?;
        if !is_believed && !answer.security.is_secure() {
            return None;
        }
        self.learn_unreferred_zones(&cut, question, &response).await;
        let packed = Some(self.cache_access().store_step(question, &answer));
        self.publish(question, &answer, response.sent_at);
        Some(ChainStep {
            answer,
            packed,
            source: Some(SourceResponse { cut, response }),
        })
    }
}
