//! The resolver's entry point.

use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::LocalBoxFuture;
use zonecut_cache::{Answer, Cut, Guard, KnownZone};
use zonecut_metrics::{Counter, Counters, Limit, LoggedAddress};
use zonecut_wire::{Name, Question, Rtype};

use crate::cache_access::CacheAccess;
use crate::clock::{Micros, SECOND};
use crate::context::budget::{Budget, Cost};
use crate::context::memory_quota::MemoryReservation;
use crate::context::subquery::Subquery;
use crate::context::{QueryContext, QueryState, ResolveOptions};
use crate::delegation::Delegations;
use crate::delegation::healing::{Healer, Symptom};
use crate::error::{ErrorKind, ResolveError, Result};
use crate::iterator::Iteration;
use crate::response::{ChainStep, Resolved, Response};
use crate::runtime::Runtime;
use crate::sentinel::apply_sentinel;
use crate::settings::view_routes::ViewId;
use crate::state::views::LocalViews;
use crate::state::{SharedState, ThreadState};
use crate::{error_report, forward_first, special_use_zone};

/// One thread's resolver.
pub struct Resolver {
    pub shared: Arc<SharedState>,
    pub counters: Arc<Counters>,
    pub(crate) thread: Rc<ThreadState>,
}

impl Resolver {
    pub fn new(
        shared: Arc<SharedState>,
        runtime: Rc<dyn Runtime>,
        counters: Arc<Counters>,
    ) -> Rc<Self> {
        let thread = Rc::new(ThreadState::new(shared.clone(), runtime, counters.clone()));
        Rc::new(Self {
            shared,
            counters,
            thread,
        })
    }

    /// Counts an answer that goes to another thread, which may be slow to take it.
    pub fn reserve(&self, bytes: usize) -> MemoryReservation {
        let reservation = MemoryReservation::new(self.thread.reserved_bytes.clone());
        reservation.add(bytes);
        reservation
    }

    /// Returns the bytes that this thread's large responses and reserved answers take.
    pub fn reserved_bytes(&self) -> usize {
        self.thread
            .reserved_bytes
            .load(std::sync::atomic::Ordering::Relaxed)
    }

    /// Answers a question that is not to be resolved from what is cached, stale or not.
    pub fn answer_from_cache(
        &self,
        question: &Question,
        options: ResolveOptions,
    ) -> Option<Answer> {
        let answer = Iteration::new(&self.begin(options)?).cached_or_stale(question)?;
        self.counters
            .add(Counter::AnswersStale, answer.is_stale.into());
        Some(answer)
    }

    /// Answers a question that needs no server and next to no work, so that it needs no task either:
    /// a special-use name, or one that a cached NSEC record of its `zone` denies.
    pub fn answer_at_once(
        &self,
        question: &Question,
        zone: &KnownZone,
        options: ResolveOptions,
    ) -> Option<Answer> {
        let may_be_denied = || {
            let views = self.views();
            let view = views.get(options.view);
            view.is_some_and(|view| view.cache.nsec.may_deny(&zone.name, &question.name))
        };
        if special_use_zone(&question.name).is_none() && !(zone.is_signed && may_be_denied()) {
            return None;
        }
        let context = self.begin(options)?;
        // A zone can make its hashes slow, so they must wait for their flow's turn.
        context.budget().forbid(Cost::Nsec3Hash);
        let answer = Iteration::new(&context).answer_at_once(question)?;
        self.counters
            .add(Counter::AnswersSecure, answer.security.is_secure().into());
        Some(answer)
    }

    /// Starts to load the part of the cache's index in which a resolution of `question` looks for an alias.
    pub fn prepare(&self, question: &Question, view: Option<ViewId>) {
        if let Some(view) = self.views().get(view) {
            let answers = &view.cache.answers;
            answers.prepare_for(&question.name, Rtype::CNAME, &Guard::pin());
        }
    }

    /// Returns the time from which the cached answer to `question` is due for a prefetch.
    pub fn prefetch_time(&self, question: &Question, options: ResolveOptions) -> Option<Micros> {
        let context = self.begin(options)?;
        let guard = Guard::pin();
        let mut entries =
            CacheAccess::new(&context).entries(&question.name, question.rtype, &guard);
        entries
            .find(|(_, cached)| cached.is_unexpired(context.now()))
            .map(|(_, cached)| Micros::from(cached.prefetch_time()) * SECOND)
    }

    pub fn sleep_until(&self, when: Micros) -> LocalBoxFuture<'static, ()> {
        self.thread.runtime.sleep_until(when)
    }

    /// Returns the views that are in force.
    pub fn views(&self) -> LocalViews {
        self.thread.runtime.views()
    }

    /// Creates the context of a new query, with a full budget. Returns `None` if a reload has ended the routes of its view,
    /// since any others could send an internal name to the wrong servers.
    fn begin(&self, mut options: ResolveOptions) -> Option<QueryContext> {
        let views = options
            .views
            .take()
            .map_or_else(|| self.views(), LocalViews::from);
        let view = views.place_of(options.view)?;
        Some(self.begin_in(views, view, options))
    }

    /// Does the same for the view at a place among `views`.
    pub(crate) fn begin_in(
        &self,
        views: LocalViews,
        view: usize,
        options: ResolveOptions,
    ) -> QueryContext {
        let budget = Budget::new(MemoryReservation::new(self.thread.reserved_bytes.clone()));
        QueryContext::new(
            self.thread.clone(),
            QueryState::new(options, views, view, budget, self.thread.runtime.now()),
        )
    }

    /// Resolves a client's question, and counts and logs the result.
    pub async fn resolve(&self, question: &Question, options: ResolveOptions) -> Result<Answer> {
        Ok(self.resolve_packed(question, options).await?.answer)
    }

    /// [Resolves](Self::resolve) a question, and also returns the packed form of the answer if there is one already.
    pub async fn resolve_packed(
        &self,
        question: &Question,
        options: ResolveOptions,
    ) -> Result<Resolved> {
        let client = options.client;
        let context = self
            .begin(options)
            .ok_or_else(|| ErrorKind::ViewEnded.in_zone(&question.name))?;
        let anchors = &context.settings().anchors;
        let validates = context.state.validates;
        let result = match context.without_forwarders().map(Box::new) {
            Some(without) => Box::pin(forward_first::resolve(&context, &without, question))
                .await
                .map(|answer| Resolved {
                    answer,
                    packed: None,
                }),
            None => Iteration::new(&context).resolve(question).await,
        };
        let result = result.and_then(|resolved| {
            apply_sentinel(question, &resolved.answer, anchors, validates).map(|()| resolved)
        });
        match result.as_ref().map(|resolved| &resolved.answer) {
            Ok(answer) if answer.is_stale => self.counters.count(Counter::AnswersStale),
            Ok(answer) if answer.security.is_secure() => {
                self.counters.count(Counter::AnswersSecure)
            }
            Ok(_) => {}
            Err(error) => {
                self.counters.count(if error.is_bogus() {
                    Counter::AnswersBogus
                } else {
                    Counter::AnswersFailed
                });
                log_failure(&context, question, client, error);
                error_report::send(&context, question, error);
            }
        }
        self.shared.wake_control_for_renewals();
        result
    }
}

fn log_failure(
    context: &QueryContext,
    question: &Question,
    client: Option<IpAddr>,
    error: &ResolveError,
) {
    macro_rules! log {
        ($level:ident, $verb:literal) => {
            tracing::$level!(
                client = client.map(LoggedAddress).map(display), name = %question.name, "type" = %question.rtype, zone = %error.zone,
                server = error.server.map(display), cause = %error.kind, "{question} {}: {error}", $verb
            )
        };
    }
    if let ErrorKind::Limit(_) = error.kind {
        context.report(
            Limit::QueryBudget,
            format_args!("{question} failed: {error}"),
        );
    } else if !error.is_bogus() {
        log!(debug, "failed");
    } else if context
        .thread
        .shared
        .log_rate
        .allows(context.now(), &context.thread.counters)
    {
        log!(info, "is bogus");
    }
}

impl Subquery for QueryContext {
    fn lookup<'a>(&'a self, question: &'a Question) -> LocalBoxFuture<'a, Result<Answer>> {
        Box::pin(async move { Ok(Iteration::new(self).resolve(question).await?.answer) })
    }

    fn follow_cnames<'a>(
        &'a self,
        question: &'a Question,
        first: ChainStep,
    ) -> LocalBoxFuture<'a, Result<Answer>> {
        Box::pin(async move {
            Ok(Iteration::new(self)
                .resolve_cnames(question, first)
                .await?
                .answer)
        })
    }

    fn follow_referral<'a>(
        &'a self,
        parent: &'a Arc<Cut>,
        child: &'a Name,
        referral: &'a Response,
    ) -> LocalBoxFuture<'a, Result<Arc<Cut>>> {
        Delegations::new(self).follow(parent, child, referral, None)
    }

    fn heal_silent_zone<'a>(
        &'a self,
        cut: &'a Arc<Cut>,
        since: Micros,
    ) -> LocalBoxFuture<'a, bool> {
        Box::pin(Healer::new(self, cut, Symptom::NoUsableServer).heal(since))
    }
}
