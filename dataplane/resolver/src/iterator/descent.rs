//! Resolves one step of a CNAME chain, from the deepest valid cut down to the zone that answers.

use std::sync::Arc;

use futures_util::future::join;
use zonecut_cache::{Answer, ClosestCut, Cut, NameRole, NoReferral};
use zonecut_wire::{Flags, NO_SUBNET, Name, Question, RRset, Rcode, Rtype};

use crate::cache_access::answers::denies_subtree;
use crate::clock::Micros;
use crate::delegation::healing::Healer;
use crate::delegation::revalidate::ExpiredCut;
use crate::delegation::{ChildChecks, Delegations, IdelegSearch, Revalidator};
use crate::error::{ErrorKind, ResolveError, Result, out_of_steps};
use crate::iterator::Iteration;
use crate::iterator::qname_min::Minimiser;
use crate::limits;
use crate::response::{ChainStep, Response, ResponseKind, SourceResponse};
use crate::settings::IdelegMode;
use crate::trace::Event;
use crate::upstream::admission::ZoneAdmission;
use crate::upstream::classify;
use crate::upstream::ecs::{ecs_scope_of, subnet_for};
use crate::upstream::zone_query::{QueryPurpose, ZoneQuery};
use crate::validator::Validator;

/// What a zone's servers have said about one question.
enum ZoneOutcome {
    /// Go on at this cut: a child, or the same zone with better servers.
    Descend(Arc<Cut>),
    Done(Answer, Response),
    /// The minimised name is no cut.
    NoCut,
    /// The minimised name is denied without proof, as broken servers do for empty non-terminals.
    Doubtful,
}

/// What one descent from cut to cut remembers.
struct Descent {
    minimiser: Minimiser,
    /// An expired cut has been used, as its parent did not answer. All that is found below it is stale (RFC 8767).
    is_stale: bool,
    admission: Option<Admitted>,
}

/// The zone whose rate limits have let the question pass. Its further minimised queries are not counted again.
#[derive(Clone, Copy)]
struct Admitted {
    zone_labels: usize,
    /// The zone is being watched for a flood, so it is told what comes back.
    records_answer: bool,
}

impl Iteration<'_> {
    /// Asks the network, unless a failure is cached. `may_use_stale` allows an expired cut whose parent does not
    /// answer.
    pub(super) async fn fetch(self, question: &Question, may_use_stale: bool) -> Result<ChainStep> {
        let failure_kind = self.cache_access().failure_kind();
        if let Some(error) = self.cache_access().cached_failure(question, failure_kind)
            && self.still_fails(question, &error)
        {
            return Err(error);
        }
        let mut restarts = 0;
        for () in self.context.turns() {
            let began = self.context.now_micros();
            let mut closest = self.cache_access().closest_delegation(question);
            let error = match self.iterate(question, &mut closest, may_use_stale).await {
                Ok(step) => return Ok(step),
                Err(error) => error,
            };
            if error.is_unanswered()
                && let Some(denial) = self.validator().cached_ds_denial(question)
            {
                return Ok(denial.into());
            }
            // `closest` has been left at the cut where the descent got stuck.
            if restarts < limits::MAX_RESTARTS
                && let Some(healer) =
                    Healer::after(self.context, &closest.cut, &question.name, &error)
                && Box::pin(healer.heal(began)).await
                && self.context.now_micros() < self.context.state.deadline
            {
                self.context.log_decision(format_args!(
                    "{} has changed, so {question} starts again",
                    closest.cut.name()
                ));
                restarts += 1;
                continue;
            }
            // A nested lookup may have failed only because of a cycle with the outer ones, so its failure is not cached.
            if self.context.state.depth == 1 {
                self.cache_access()
                    .store_failure(question, failure_kind, &error, began);
            }
            return Err(error);
        }
        Err(out_of_steps(&question.name))
    }

    /// Returns whether a cached failure stands, which it does until its zone heals. It is a reason to check the zone
    /// like any other, or a busy name would keep that from happening. No client waits for this check.
    fn still_fails(self, question: &Question, error: &ResolveError) -> bool {
        let cut = self.cache_access().closest_delegation(question).cut;
        let Some(healer) = Healer::after(self.context, &cut, &question.name, error) else {
            return true;
        };
        if matches!(error.kind, ErrorKind::Cached { began, .. } if healer.has_healed_since(began)) {
            return false;
        }
        healer.start_if_due();
        true
    }

    /// Goes from cut to cut until a zone answers, revalidating the expired ones on the way.
    async fn iterate(
        self,
        question: &Question,
        closest: &mut ClosestCut,
        may_use_stale: bool,
    ) -> Result<ChainStep> {
        let mut descent = Descent {
            minimiser: Minimiser::new(self.context),
            is_stale: false,
            admission: None,
        };
        for () in self.context.turns() {
            if self
                .prepare_cut(question, closest, &mut descent, may_use_stale)
                .await?
            {
                // A cut that is valid again brings back all that is cached below it.
                match self.cache_access().cached_answer(question) {
                    Some(answer) => return Ok(answer.into()),
                    None => continue,
                }
            }
            if let Some(answer) = self.infer_answer(&closest.cut, question) {
                return Ok(answer.into());
            }
            if let Some(step) = self.ask_zone(question, closest, &mut descent).await? {
                return Ok(step);
            }
        }
        Err(out_of_steps(closest.cut.name()))
    }

    /// Does what must come before a query to the closest cut. Returns whether there was any such thing.
    async fn prepare_cut(
        self,
        question: &Question,
        closest: &mut ClosestCut,
        descent: &mut Descent,
        may_use_stale: bool,
    ) -> Result<bool> {
        let settings = self.context.settings();
        // The operator's forward or stub zone goes before any delegation at or above it.
        if let Some(forward_zone) = settings.forward_zone_ahead(&closest.cut, question) {
            let cut = Box::pin(self.delegations().open_forward_zone(forward_zone)).await?;
            *closest = self.resume(question, cut, descent.is_stale);
            return Ok(true);
        }
        // Only the parent can renew a delegation, or a withdrawn domain could keep itself alive
        // (draft-ietf-dnsop-ns-revalidation).
        let Some(expired) = closest.expired.take() else {
            return Ok(false);
        };
        if !settings.revalidates() {
            return Ok(false);
        }
        let revalidation =
            Revalidator::new(self.context).revalidate_expired(&closest.cut, expired, may_use_stale);
        match Box::pin(revalidation).await? {
            ExpiredCut::Revalidated(next) => {
                *closest = self.resume(question, next, descent.is_stale)
            }
            ExpiredCut::Unchecked => {}
            ExpiredCut::Stale(cut) => {
                self.context.log_decision(format_args!(
                    "{} is used past its deadline, as its parent is silent",
                    cut.name()
                ));
                closest.cut = cut;
                descent.is_stale = true;
            }
        }
        Ok(true)
    }

    /// Returns the answer for a special-use name, or a denial that follows from cached proofs.
    pub(crate) fn answer_at_once(self, question: &Question) -> Option<Answer> {
        let settings = self.context.settings();
        if let Some(answer) = super::special_use::answer(question, settings) {
            return Some(answer);
        }
        let closest = self.cache_access().closest_delegation(question);
        if closest.expired.is_some()
            || settings
                .forward_zone_ahead(&closest.cut, question)
                .is_some()
            || self.cache_access().cached_answer(question).is_some()
        {
            return None;
        }
        let answer = self.infer_answer(&closest.cut, question)?;
        answer.is_negative.then_some(answer)
    }

    /// Returns the answer that follows from a cached DNAME (RFC 6672, section 3.4) or from cached NSEC records
    /// (RFC 8198, section 5).
    fn infer_answer(self, cut: &Arc<Cut>, question: &Question) -> Option<Answer> {
        self.cache_access()
            .cached_dname(cut, question)
            .or_else(|| self.validator().synthesize(cut, question))
    }

    /// Sends one question to the zone of the closest cut, minimised if that is due (RFC 9156, section 3). Returns `None` if
    /// the descent goes on.
    async fn ask_zone(
        self,
        question: &Question,
        closest: &mut ClosestCut,
        descent: &mut Descent,
    ) -> Result<Option<ChainStep>> {
        let cut = closest.cut.clone();
        debug_assert!(
            question.name.is_subdomain_of(cut.name()),
            "a zone is asked only for its own names"
        );
        let zone_labels = cut.name().label_count();
        if descent
            .admission
            .is_none_or(|admitted| admitted.zone_labels != zone_labels)
        {
            let records_answer = ZoneAdmission::new(self.context, &cut).admit(question)?;
            descent.admission = Some(Admitted {
                zone_labels,
                records_answer,
            });
        }
        // A forwarder resolves the whole name, so there is nothing to hide from it.
        let minimised = if cut.forwards() {
            None
        } else {
            descent.minimiser.next(self.context, cut.name(), question)
        };
        let started_at = self.context.now_micros();
        let wait = limits::MINIMISED_WAIT.min(self.context.budget().optional_wait_left());
        let outcome = self
            .step(
                &cut,
                question,
                minimised.as_ref().map(|asked| (asked, wait)),
            )
            .await;
        let outcome = match outcome {
            Ok(outcome) => outcome,
            Err(error) => {
                // If the short wait has run out, some servers may not have been asked, whatever the others have said.
                let is_cut_short = self.context.now_micros() >= started_at + wait;
                let is_unanswered_here = error.is_unanswered() && error.zone == *cut.name();
                if minimised.is_none() || !(is_cut_short || is_unanswered_here) {
                    return Err(error);
                }
                // Some servers drop minimised queries, and still answer for the full name.
                self.context.log_decision(format_args!(
                    "{} has not answered a minimised query",
                    cut.name()
                ));
                self.context.charge_optional_wait(started_at);
                descent.minimiser.got_no_reply();
                return Ok(None);
            }
        };
        descent
            .minimiser
            .got_reply(self.context, &cut, minimised.is_some());
        match (outcome, minimised) {
            (ZoneOutcome::Descend(next), _) => {
                descent.minimiser.found_cut();
                *closest = self.resume(question, next, descent.is_stale);
            }
            (ZoneOutcome::Done(answer, response), minimised) => {
                self.learn_unreferred_zones(&cut, question, &response).await;
                let source = SourceResponse { cut, response };
                return Ok(Some(self.accept_answer(
                    question,
                    minimised.as_ref(),
                    answer,
                    source,
                    descent,
                )));
            }
            (ZoneOutcome::NoCut, Some(minimised)) => {
                descent.minimiser.found_no_cut(&minimised.name)
            }
            (ZoneOutcome::NoCut | ZoneOutcome::Doubtful, _) => descent.minimiser.give_up(),
        }
        Ok(None)
    }

    /// Caches and shares a zone's answer. With `minimised`, it is a proven denial of that shorter name, which holds for
    /// all below it too (RFC 8020).
    fn accept_answer(
        self,
        question: &Question,
        minimised: Option<&Question>,
        mut answer: Answer,
        source: SourceResponse,
        descent: &Descent,
    ) -> ChainStep {
        answer.is_stale = descent.is_stale;
        if descent
            .admission
            .is_some_and(|admitted| admitted.records_answer)
        {
            ZoneAdmission::new(self.context, &source.cut).record_answer(question, &answer);
        }
        match minimised {
            Some(asked) => _ = self.cache_access().store_step(asked, &answer),
            None => {
                answer.ecs_scope =
                    ecs_scope_of(self.context, &source.cut, question, &source.response)
            }
        }
        let packed = Some(self.cache_access().store_step(question, &answer));
        self.publish(question, &answer, source.response.sent_at);
        // Further steps of a chain are not read from a response that came by way of an expired cut.
        let source = if descent.is_stale { None } else { Some(source) };
        ChainStep {
            answer,
            packed,
            source,
        }
    }

    /// Returns the cut to go on at after `reached`. The cache may lead further, as the cuts below a renewed one are
    /// valid again. Or a cut above may have expired meanwhile, and must be revalidated first.
    fn resume(self, question: &Question, reached: Arc<Cut>, is_stale: bool) -> ClosestCut {
        let closest = self.cache_access().closest_delegation(question);
        let must_check_above =
            !is_stale && self.context.settings().revalidates() && reached.stamp().is_some();
        if closest.cut.name().is_below(reached.name())
            || (must_check_above && closest.expired.is_some())
        {
            return closest;
        }
        ClosestCut {
            expired: if closest.cut.name() == reached.name() {
                closest.expired
            } else {
                None
            },
            cut: reached,
        }
    }

    /// Asks the servers of one zone. `minimised` is the shorter question to send instead, with the time to wait for it.
    async fn step(
        self,
        cut: &Arc<Cut>,
        question: &Question,
        minimised: Option<(&Question, Micros)>,
    ) -> Result<ZoneOutcome> {
        let asked = minimised.map_or(question, |(asked, _)| asked);
        let is_minimised = minimised.is_some();
        let context = self
            .context
            .clone()
            .trace_span(|| Event::Cut(cut.parent_side.clone()));
        // Enough time must be left to try the full name.
        let short_context = minimised.map(|(_, wait)| context.with_timeout(wait));
        let purpose = if is_minimised {
            QueryPurpose::Optional
        } else {
            QueryPurpose::Essential
        };
        let mut zone_query = ZoneQuery::new(
            short_context.as_ref().unwrap_or(&context),
            cut,
            asked,
            purpose,
        );

        zone_query.subnet = subnet_for(self.context, cut, asked)
            .filter(|subnet| !is_minimised && *subnet != NO_SUBNET);
        if ChildChecks::new(&context).must_await_child(cut) {
            let confirmed = join(
                zone_query.start(),
                Box::pin(ChildChecks::new(&context).confirm_child(cut)),
            )
            .await
            .1?;
            // A response counts only if it has come from a server that the child names, at an address that it confirms.
            if let Some(confirmed) = confirmed
                && !zone_query.first_responder().is_some_and(|server| {
                    ChildChecks::new(self.context).is_confirmed(&confirmed, server)
                })
            {
                return Ok(ZoneOutcome::Descend(confirmed));
            }
        } else {
            ChildChecks::new(&context).check_child_in_background(cut);
        }
        Validator::new(&context).fetch_keys_ahead(cut, asked);
        let parallel = (self.context.settings().ideleg == IdelegMode::Parallel && !cut.forwards())
            .then(|| IdelegSearch::new(&context).start_parallel_query(cut, asked))
            .flatten();
        let on_response = async |response: &Response| {
            let denial = Iteration::new(&context)
                .denial_in_disguise(cut, asked, response)
                .await;
            let response = denial.as_ref().unwrap_or(response);
            if let ResponseKind::Referral(child) = &response.kind {
                ZoneAdmission::new(&context, cut).record_referral(question, response.sent_at);
                return Delegations::new(&context)
                    .follow(cut, child, response, parallel.as_ref())
                    .await
                    .map(ZoneOutcome::Descend);
            } else if let Some(child) = Validator::new(&context)
                .next_cut(cut, asked, response)
                .await?
            {
                return Ok(ZoneOutcome::Descend(child));
            } else if let Some(parallel) = &parallel
                && let Some(child) =
                    Box::pin(IdelegSearch::new(&context).follow_without_ns(cut, parallel, response))
                        .await?
            {
                return Ok(ZoneOutcome::Descend(child));
            } else if is_minimised {
                return Box::pin(Iteration::new(&context).read_minimised(
                    cut,
                    asked,
                    &question.name,
                    response,
                ))
                .await;
            }
            if response.kind == ResponseKind::Answer {
                ChildChecks::new(&context).learn_authority_ns(cut, &response.message);
            }
            Ok(ZoneOutcome::Done(
                Validator::new(&context)
                    .validate_response(cut, asked, response)
                    .await?,
                response.clone(),
            ))
        };
        zone_query.run(on_response).await
    }

    /// Returns the denial that an apparent referral really is, if it is one.
    ///
    /// A response with AA and with NS records at the very name that was asked can be either: some parents set AA on
    /// referrals, and some load balancers put their NS records into denials. Only a parent also refers for a name below.
    async fn denial_in_disguise(
        self,
        cut: &Arc<Cut>,
        asked: &Question,
        response: &Response,
    ) -> Option<Response> {
        let message = &response.message;
        let is_ambiguous = matches!(&response.kind, ResponseKind::Referral(child) if *child == asked.name)
            && message.flags.has(Flags::AA)
            && RRset::find(&message.authority, &asked.name, Rtype::DS).is_none();
        if !is_ambiguous {
            return None;
        }
        let below = Question {
            name: asked.name.child(b"_")?,
            rtype: asked.rtype,
        };
        let refers = Box::pin(async {
            let context = self.context.with_timeout(limits::MINIMISED_WAIT);
            let mut zone_query = ZoneQuery::new(&context, cut, &below, QueryPurpose::Optional);
            zone_query.prefer(response.server);
            zone_query
                .run(async |other: &Response| Ok(other.kind == response.kind))
                .await
        });
        // Without a reply the response is taken for what RFC 2308 says it is, a referral.
        let is_denial = matches!(refers.await, Ok(false));
        is_denial.then(|| Response {
            kind: ResponseKind::Negative,
            ..response.clone()
        })
    }

    /// Reads the response to a minimised question that is no referral.
    async fn read_minimised(
        self,
        cut: &Arc<Cut>,
        asked: &Question,
        full_name: &Name,
        response: &Response,
    ) -> Result<ZoneOutcome> {
        let message = &response.message;
        if classify::dname(message, cut.name(), &asked.name).is_some() {
            return Ok(ZoneOutcome::Doubtful);
        }
        if response.kind == ResponseKind::Negative && message.rcode == Rcode::NXDOMAIN {
            let has_proof = self.context.state.validates
                && message.authority.iter().any(RRset::is_denial_proof)
                && !self.context.settings().anchors.lies_between(
                    &asked.name,
                    full_name,
                    self.context.unix_time(),
                );
            let answer = if has_proof {
                self.validator()
                    .validate_response(cut, asked, response)
                    .await
                    .ok()
            } else {
                None
            };
            let proven = answer.filter(denies_subtree);
            return Ok(proven.map_or(ZoneOutcome::Doubtful, |answer| {
                ZoneOutcome::Done(answer, response.clone())
            }));
        }
        let soa = classify::soa(message, cut.name(), &asked.name);
        let ttl = match (soa, classify::direct(message, asked)) {
            (_, Some(rrset)) => self.context.settings().bounded_ttl(rrset.ttl),
            (Some(soa), None) => self.context.settings().negative_ttl(soa),
            (None, None) => 0,
        };
        let is_apex = soa.is_some_and(|soa| soa.name == asked.name)
            || RRset::find(&message.authority, &asked.name, Rtype::NS).is_some();
        let role = if is_apex {
            NameRole::Apex
        } else {
            NameRole::Other
        };
        self.cache_access()
            .set_fact(&asked.name, NoReferral, role, ttl, &cut.stamps);
        Ok(ZoneOutcome::NoCut)
    }
}
