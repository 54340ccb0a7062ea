//! The context of one resolution: its options, its budget and deadline, and the work that it is nested in.

pub(crate) mod budget;
pub(crate) mod memory_quota;
pub(crate) mod offload;
pub(crate) mod subquery;
pub(crate) mod validation_start;

use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;

use ipnet::IpNet;
use zonecut_cache::{Cache, FlushMark, InfraCache, Seconds};
use zonecut_metrics::{Counter, Limit};
use zonecut_wire::{NO_SUBNET, Name, Question, Rtype};

use crate::clock::{Micros, seconds};
use crate::context::budget::{Budget, Cost};
use crate::error::{ErrorKind, Result};
use crate::settings::Settings;
use crate::settings::view_routes::ViewId;
use crate::state::ThreadState;
use crate::state::hooks::SharedCache;
use crate::state::views::{LocalViews, ResolverView, ResolverViews};
use crate::trace::{Event, Trace};
use crate::{limits, runtime};

/// Work that is under way further up in this resolution. Waiting for it again would be a cycle.
#[derive(PartialEq, Eq)]
pub(crate) enum Dependency {
    Answer(Question),
    ChildNsSet(Name),
}

/// What the caller of the resolver can choose for one resolution.
#[derive(Clone, Default)]
pub struct ResolveOptions {
    /// The client set CD, and takes data that has not been validated.
    pub checking_disabled: bool,
    /// No client waits. Cached records that are about to expire are fetched again.
    pub is_prefetch: bool,
    /// The client's subnet, for ECS. By default it is [`NO_SUBNET`].
    pub subnet: IpNet,
    /// The client's view, if that has forward zones of its own.
    pub view: Option<ViewId>,
    /// The client that has asked first, for the log.
    pub client: Option<IpAddr>,
    /// The views to use in place of those that are in force.
    pub views: Option<Arc<ResolverViews>>,
    pub trace: Option<Trace>,
}

/// One entry in the stack of dependencies.
struct Frame {
    dependency: Dependency,
    outer: Option<Arc<Frame>>,
}

/// The part of a context that can be sent to another thread.
#[derive(Clone)]
pub(crate) struct QueryState {
    views: LocalViews,
    /// The place of the query's view among them.
    view: usize,
    /// The latest flush before this work read the cache. It cannot store what a later one covers.
    pub flush_mark: FlushMark,
    /// The time at which the client asked.
    pub began: Micros,
    pub deadline: Micros,
    /// False if the client has set CD, and for lookups of server addresses.
    pub validates: bool,
    pub is_prefetch: bool,
    /// No client waits for this work.
    pub is_background: bool,
    /// This work looks for the cause of a failure, so it takes no answer from the cache that is older than a second.
    pub distrusts_cache: bool,
    pub subnet: IpNet,
    /// The number of nested lookups, including the client's own.
    pub depth: usize,
    budget: Arc<Budget>,
    frames: Option<Arc<Frame>>,
    trace: Option<Trace>,
}

impl QueryState {
    pub fn new(
        options: ResolveOptions,
        views: LocalViews,
        view: usize,
        budget: Budget,
        now: Micros,
    ) -> Self {
        Self {
            flush_mark: views.all()[view].cache.flush_mark(),
            views,
            view,
            began: now,
            deadline: now + limits::QUERY_TIMEOUT,
            validates: !options.checking_disabled,
            is_prefetch: options.is_prefetch,
            is_background: false,
            distrusts_cache: false,
            subnet: options.subnet,
            depth: 0,
            budget: Arc::new(budget),
            frames: None,
            trace: options.trace,
        }
    }
}

/// What every layer of the resolver knows about the query that it works for. It is cheap to clone, and nested work gets
/// a changed clone.
#[derive(Clone)]
pub(crate) struct QueryContext {
    pub thread: Rc<ThreadState>,
    pub state: QueryState,
}

impl QueryContext {
    pub fn new(thread: Rc<ThreadState>, state: QueryState) -> Self {
        Self { thread, state }
    }

    pub fn view(&self) -> &ResolverView {
        &self.state.views.all()[self.state.view]
    }

    pub fn cache(&self) -> &Cache {
        &self.view().cache
    }

    /// Returns whether the query takes the routes that most clients do.
    pub fn is_in_default_view(&self) -> bool {
        self.cache().id() == zonecut_cache::CacheId::FIRST
    }

    /// Returns the same context in the view that lacks the forward zones that fall back, if this one has any.
    pub fn without_forwarders(&self) -> Option<Self> {
        let fallback = self.view().fallback?;
        let mut inner = self.clone();
        inner.state.view = fallback;
        inner.state.flush_mark = inner.cache().flush_mark();
        Some(inner)
    }

    /// Returns what is known about server addresses, which holds in all views.
    pub fn infra(&self) -> &InfraCache {
        &self.thread.shared.infra
    }

    /// Returns the fleet's cache, which holds only what belongs into the default view's.
    pub fn shared_cache(&self) -> Option<&Arc<dyn SharedCache>> {
        if !self.is_in_default_view() {
            return None;
        }
        self.thread.shared.shared_cache.get()
    }

    pub fn settings(&self) -> &Settings {
        &self.view().settings
    }

    /// Returns the client's subnet if the outcome of `question` may depend on it. Records about a zone itself are the
    /// same for all clients.
    pub fn subnet_for(&self, question: &Question) -> Option<IpNet> {
        let is_about_zone = matches!(
            question.rtype,
            Rtype::SOA | Rtype::NS | Rtype::DNSKEY | Rtype::DS
        );
        (self.settings().is_ecs_zone(&question.name) && !is_about_zone).then_some(self.state.subnet)
    }

    pub fn now_micros(&self) -> Micros {
        self.thread.runtime.now()
    }

    pub fn now(&self) -> Seconds {
        seconds(self.now_micros())
    }

    pub fn unix_time(&self) -> u64 {
        self.thread.runtime.unix_time()
    }

    pub fn random_below(&self, bound: u32) -> u32 {
        ((u128::from(self.thread.runtime.random()) * u128::from(bound)) >> 64) as u32
    }

    pub fn count(&self, counter: Counter) {
        self.thread.counters.count(counter);
    }

    /// Counts and logs that a limit has turned work away.
    pub fn report(&self, limit: Limit, victim: impl std::fmt::Display) {
        self.thread.counters.report(limit, self.now(), victim);
    }

    pub fn budget(&self) -> &Budget {
        &self.state.budget
    }

    pub fn allows(&self, cost: Cost) -> bool {
        self.state.budget.allows(cost, self.state.is_background)
    }

    /// Returns whether the budget and the thread have room for another query for background work.
    pub fn background_has_room(&self) -> bool {
        self.state.budget.allows(Cost::Query, true) && !self.thread.runtime.is_short_of_room()
    }

    pub fn spend(&self, cost: Cost) -> bool {
        self.state.budget.spend(cost, self.state.is_background)
    }

    /// Yields once for each turn that a loop may take, and ends when the query's budget of steps is spent.
    /// A loop whose end depends on what servers say must take its turns from here, so that no input can keep a worker busy.
    pub fn turns(&self) -> impl Iterator<Item = ()> {
        std::iter::from_fn(|| self.spend(Cost::Step).then_some(()))
    }

    /// Charges the time since `began` to the client's allowance for optional queries that fail.
    pub fn charge_optional_wait(&self, began: Micros) {
        if !self.state.is_background {
            self.state
                .budget
                .add_optional_wait(self.now_micros() - began);
        }
    }

    /// Returns whether this work has less time than a client's query. Its timeout then says little about the next
    /// query.
    pub fn has_short_deadline(&self) -> bool {
        self.state.deadline < self.state.began + limits::QUERY_TIMEOUT
    }

    /// Runs `work` until the time `when`, and returns `None` if it has not ended by then.
    pub fn timeout_at<F: Future + Unpin>(
        &self,
        when: Micros,
        work: F,
    ) -> impl Future<Output = Option<F::Output>> + use<F> {
        runtime::timeout_at(&*self.thread.runtime, when, work)
    }

    pub fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        self.thread.runtime.spawn(Box::pin(task));
    }

    /// Adds an event to the trace, if one is being recorded.
    pub fn trace(&self, event: impl FnOnce() -> Event) {
        if let Some(trace) = &self.state.trace {
            trace.add(event());
        }
    }

    /// Adds an event to the trace, and returns a context whose events are nested below it.
    pub fn trace_span(mut self, event: impl FnOnce() -> Event) -> Self {
        self.state.trace = self.state.trace.map(|trace| trace.add(event()));
        self
    }

    /// Returns whether this resolution is already working on `dependency`.
    pub fn is_cycle(&self, dependency: &Dependency) -> bool {
        std::iter::successors(self.state.frames.as_deref(), |frame| frame.outer.as_deref())
            .any(|frame| frame.dependency == *dependency)
    }

    pub fn with_dependency(&self, dependency: Dependency) -> Self {
        let mut inner = self.clone();
        inner.state.frames = Some(Arc::new(Frame {
            dependency,
            outer: inner.state.frames.take(),
        }));
        inner
    }

    pub fn with_validation(&self, validates: bool) -> Self {
        let mut inner = self.clone();
        inner.state.validates = validates;
        inner
    }

    /// Returns a context whose deadline is at most `wait` from now.
    pub fn with_timeout(&self, wait: Micros) -> Self {
        let mut inner = self.clone();
        inner.state.deadline = inner.state.deadline.min(self.now_micros() + wait);
        inner
    }

    /// Returns a context for work that no client waits for. It has its own deadline, but the same budget.
    pub fn background(&self, purpose: &'static str) -> Self {
        let mut inner = self.clone().trace_span(|| Event::Background(purpose));
        let state = &mut inner.state;
        state.is_background = true;
        state.validates = true;
        state.is_prefetch = false;
        state.distrusts_cache = false;
        state.subnet = NO_SUBNET;
        state.deadline = self.now_micros() + limits::QUERY_TIMEOUT;
        state.depth = 1;
        state.frames = None;
        inner
    }

    /// Returns the context for work on `question`. It fails if that work depends on itself, or is nested too deeply.
    pub fn enter(&self, question: &Question) -> Result<Self> {
        let dependency = Dependency::Answer(question.clone());
        if self.is_cycle(&dependency) {
            return Err(ErrorKind::Loop.in_zone(&question.name));
        } else if self.state.depth >= limits::MAX_NESTED_LOOKUPS || !self.spend(Cost::Lookup) {
            return Err(ErrorKind::Limit("lookups").in_zone(&question.name));
        }
        let mut inner = self
            .with_dependency(dependency)
            .trace_span(|| Event::Lookup(question.clone()));
        inner.state.depth += 1;
        inner.state.is_prefetch &= inner.state.depth == 1;
        if inner.state.depth > 1 {
            inner.state.subnet = NO_SUBNET;
        }
        Ok(inner)
    }
}

impl QueryContext {
    /// Logs a choice of the resolver at the level `debug`. Traffic causes these lines, so their rate is limited.
    pub fn log_decision(&self, decision: std::fmt::Arguments<'_>) {
        static LOG_RATE: zonecut_metrics::LogRateLimiter = zonecut_metrics::LogRateLimiter::new();
        if tracing::enabled!(tracing::Level::DEBUG)
            && LOG_RATE.allows(self.now(), &self.thread.counters)
        {
            tracing::debug!("{decision}");
        }
    }
}
