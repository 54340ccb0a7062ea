//! Serves expired answers when the servers give none (RFC 8767). The answers below a revoked cut are never served.

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use zonecut_cache::{Answer, Cut, LeaseState};
use zonecut_wire::Question;

use crate::cache_access::answers::Cached;
use crate::delegation::Revalidator;
use crate::error::{ResolveError, Result, out_of_steps};
use crate::iterator::{Iteration, special_use};
use crate::limits;
use crate::response::ChainStep;

/// What has become of the attempt to get a fresh answer.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Refresh {
    /// It is under way, or has not begun.
    Pending,
    Failed,
}

impl Iteration<'_> {
    pub(super) fn has_stale(self, question: &Question) -> bool {
        !self.context.state.is_prefetch && self.cache_access().stale_step(question).is_some()
    }

    /// Returns the stale step for `question`, if it may be given now.
    fn servable_stale(self, question: &Question, refresh: Refresh) -> Option<ChainStep> {
        let stale = self.cache_access().stale_step(question)?;
        // An old address mostly still works, but an old denial keeps a client from a name that a slow server has. So a
        // denial needs a resolution that has failed: this one, or the one that has marked the name as stale.
        if stale.answer.is_negative
            && refresh == Refresh::Pending
            && self.cache_access().stale_retry_time(question).is_none()
        {
            return None;
        }
        if !self.have_parents_been_asked(question, &stale.answer, refresh)
            || self.cache_access().is_superseded(question, &stale)
        {
            return None;
        }
        if !stale.answer.is_negative && self.validator().has_denied_after(question, stale.stored_at)
        {
            return None;
        }
        Some(stale.answer.into())
    }

    /// Returns false while an expired cut above a stale answer has yet to be checked with its parent.
    fn have_parents_been_asked(
        self,
        question: &Question,
        stale: &Answer,
        refresh: Refresh,
    ) -> bool {
        let settings = self.context.settings();
        let lease_state = self
            .context
            .cache()
            .leases
            .peek(stale.stamps.iter(), self.context.now());
        if !settings.revalidates() || lease_state == LeaseState::Valid {
            return true;
        }
        let is_overdue =
            |asked_at| self.context.now_micros() >= asked_at + settings.stale.client_wait / 2;
        let has_been_asked = |expired: &Cut| {
            let asked_at = self.context.cache().cuts.revalidating_since(expired);
            Revalidator::new(self.context).may_use_stale_delegation(expired)
                && (refresh == Refresh::Failed || asked_at.is_some_and(is_overdue))
        };
        self.cache_access()
            .closest_delegation(question)
            .expired
            .is_some_and(|expired| has_been_asked(&expired))
    }

    /// Returns whether a failure must reach the client. Bogus data from the name's own zone must, or stale data would
    /// hide it. A bogus reply from a parent that was only asked about an expired cut counts as no reply.
    fn forbids_stale(self, question: &Question, error: &ResolveError) -> bool {
        let is_from_parent = || {
            let expired = self.cache_access().closest_delegation(question).expired;
            expired.is_some_and(|expired| error.leaves_open(expired.name()))
        };
        error.is_bogus() && !is_from_parent()
    }

    /// Returns the answer from cached and stale steps alone, or `None` if one is missing or was last found bogus.
    pub fn cached_or_stale(self, question: &Question) -> Option<Answer> {
        let stale = |question: &Question| {
            let refresh = match self
                .cache_access()
                .cached_failure(question, self.cache_access().failure_kind())
            {
                Some(error) if self.forbids_stale(question, &error) => return None,
                Some(_) => Refresh::Failed,
                None => Refresh::Pending,
            };
            Some(self.servable_stale(question, refresh)?.answer)
        };
        let step = |question: &Question| {
            special_use::answer(question, self.context.settings()).or_else(|| {
                match self.cache_access().cached_step(question) {
                    Cached::Fresh(answer) => Some(answer),
                    Cached::Unusable => stale(question),
                    Cached::Nothing => None,
                }
            })
        };
        let mut answer = step(question)?;
        for _ in 0..limits::MAX_CNAMES {
            let Some(name) = answer.pending_cname_target(question.rtype) else {
                return Some(answer);
            };
            let target = Question {
                name,
                rtype: question.rtype,
            };
            answer.append(
                self.context
                    .settings()
                    .local_answer(&target)
                    .or_else(|| step(&target))?,
            );
        }
        None
    }

    /// Fetches a step, and returns its stale form if that fails or takes too long. The fetch goes on after that, so
    /// that the next client gets a fresh answer. Until one comes, further clients do not wait.
    pub(super) async fn fetch_or_stale(self, question: &Question) -> Result<ChainStep> {
        let mut client_wait = self.context.settings().stale.client_wait;
        if let Some(retry_at) = self.cache_access().stale_retry_time(question) {
            if self.context.now() < retry_at
                && let Some(step) = self.servable_stale(question, Refresh::Pending)
            {
                return Ok(step);
            }
            self.cache_access().mark_stale(question);
            client_wait = 0;
        }
        let mut refresh = self.refresh(question);
        let due = self.context.state.began + client_wait;
        let mut has_looked_ahead = false;
        for () in self.context.turns() {
            let now = self.context.now_micros();
            let shortest = now + limits::STALE_STEP_WAIT;
            let wake = if shortest < due {
                due.min(now + limits::FIRST_TIMEOUT)
            } else {
                shortest
            };
            if let Some(outcome) = self.context.timeout_at(wake, &mut refresh).await {
                return outcome.or_else(|error| self.stale_after_failure(question, error));
            }
            if self.context.now_micros() >= due
                && let Some(step) = self.servable_stale(question, Refresh::Pending)
            {
                self.cache_access().mark_stale(question);
                self.context.spawn(refresh.map(drop));
                return Ok(step);
            }
            if !has_looked_ahead {
                has_looked_ahead = true;
                self.fetch_later_steps(question);
            }
        }
        Err(out_of_steps(&question.name))
    }

    /// Fetches a step in a future that borrows nothing, so that it can outlive the client's wait.
    fn refresh(self, question: &Question) -> LocalBoxFuture<'static, Result<ChainStep>> {
        let context = self.context.clone();
        let question = question.clone();
        Box::pin(async move {
            let iteration = Iteration::new(&context);
            let outcome = iteration.fetch(&question, false).await;
            if outcome
                .as_ref()
                .err()
                .is_none_or(|error| iteration.forbids_stale(&question, error))
            {
                iteration.cache_access().unmark_stale(&question);
            }
            outcome
        })
    }

    fn stale_after_failure(
        self,
        question: &Question,
        error: Box<ResolveError>,
    ) -> Result<ChainStep> {
        if self.forbids_stale(question, &error) {
            return Err(error);
        }
        let step = self
            .servable_stale(question, Refresh::Failed)
            .ok_or(error)?;
        // This client has waited for the whole resolution of a denial, and the next ones need not.
        let has_waited =
            self.context.now_micros() >= self.context.state.began + limits::STALE_STEP_WAIT;
        if step.answer.is_negative && has_waited {
            self.cache_access().mark_stale(question);
        }
        Ok(step)
    }

    /// Starts to fetch the stale steps that follow this one, so that their servers are waited for side by side.
    fn fetch_later_steps(self, question: &Question) {
        let next = |question: &Question| {
            let stale = || Some(self.cache_access().stale_step(question)?.answer);
            let step = self.cache_access().cached_answer(question).or_else(stale)?;
            Some(Question {
                name: step.pending_cname_target(question.rtype)?,
                rtype: question.rtype,
            })
        };
        for later in std::iter::successors(next(question), next).take(limits::MAX_CNAMES) {
            if self.context.settings().is_local(&later.name, later.rtype) {
                break;
            }
            if self.cache_access().cached_answer(&later).is_none()
                && special_use::answer(&later, self.context.settings()).is_none()
            {
                let context = self.context.clone();
                self.context
                    .spawn(async move { _ = Iteration::new(&context).fetch(&later, false).await });
            }
        }
    }
}
