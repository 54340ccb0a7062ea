//! A worker's cache misses, from their admission to their replies.
//!
//! This code knows no socket, so the simulator runs the same queues as the server.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use foldhash::fast::RandomState;
use smallvec::smallvec;
use zonecut_cache::{Answer, KnownZone};
use zonecut_io::ReturnPath;
use zonecut_metrics::{Counter, Limit};
use zonecut_resolver::{
    Micros, ResolveError, ResolveOptions, Resolved, Resolver, SECOND, limits, seconds,
};
use zonecut_serve::{Miss, QueryKey, Resolution, ServeContext};
use zonecut_wire::Question;

use crate::budget::{Level, ProcessBudgets};
use crate::miss::backlog::{Backlog, Next};
use crate::miss::prefetch::PrefetchPlan;
use crate::miss::room::Room;
use crate::miss::tasks::{Task, TaskId, Tasks, Waiters};
use crate::miss::waiter::{StreamResolution, Waiter};
use crate::sched::fair_queue::FlowId;

/// How long a resolution may run before it gives way to one that waits to start. Most honest ones end sooner, so under
/// load they finish instead of displacing each other.
const MIN_RUN_TIME: Micros = SECOND;
/// The most resolutions of one flow that run while room is short.
const MAX_RUNNING_WHEN_SHORT: u32 = 4;
/// The most tasks that are shed before hits get their turn again.
const MAX_SHED_AT_ONCE: usize = 256;

/// What the miss queues need from their thread.
pub trait MissRuntime: 'static {
    /// Returns the time on the resolver's clock.
    fn micros(&self) -> Micros;

    /// Returns the number of outstanding exchanges, each of which holds a descriptor and a port.
    fn exchanges(&self) -> usize;

    /// Runs `task` in the run queue of `flow`.
    fn spawn_in(&self, flow: FlowId, task: impl Future<Output = ()> + 'static);

    /// Sends a datagram to a client. `write` fills the buffer and returns the length, which is 0 for no reply.
    fn send_reply(
        &self,
        peer: ReturnPath,
        write: impl FnOnce(&ServeContext<'_>, &mut [u8]) -> usize,
    );
}

/// Joins equal questions, starts their resolutions in a fair order, and replies to the clients that wait.
pub struct Misses<R> {
    resolver: Rc<Resolver>,
    runtime: Rc<R>,
    tasks: Rc<Tasks>,
    room: Room,
    /// The questions that have not started. Those that were shed meanwhile are no longer in the table.
    unstarted: RefCell<Backlog>,
    prefetches: PrefetchPlan,
    hasher: RandomState,
    is_draining: Cell<bool>,
    /// The unstarted questions are waiting for room.
    is_blocked: Cell<bool>,
}

impl<R: MissRuntime> Misses<R> {
    /// Creates the queues. Another thread calls `wake` when it needs this one to [give way](Self::give_way).
    pub fn new(
        resolver: Rc<Resolver>,
        runtime: Rc<R>,
        tasks: Rc<Tasks>,
        budgets: &ProcessBudgets,
        wake: impl Fn() + Clone + Send + Sync + 'static,
    ) -> Rc<Self> {
        let room = Room::new(budgets, wake);
        let unstarted = Default::default();
        let hasher = Default::default();
        let is_draining = Default::default();
        let is_blocked = Default::default();
        Rc::new(Self {
            resolver,
            runtime,
            tasks,
            room,
            unstarted,
            prefetches: PrefetchPlan::default(),
            hasher,
            is_draining,
            is_blocked,
        })
    }

    /// Queues a client's question. Without a waiter it is a prefetch.
    pub fn accept(self: &Rc<Self>, query_key: QueryKey, waiter: Option<Waiter>) {
        let Some(waiter) = waiter else {
            return self.prefetch(query_key);
        };
        if self.is_draining.get() {
            return self.reply([waiter], Resolution::stopping());
        }
        let question = &query_key.question;
        let zone = self.zone_of(&query_key);
        if let Some(answer) =
            self.resolver
                .answer_at_once(question, &zone, options(&query_key, false))
        {
            return self.reply([waiter], Resolution::answer(question, &answer));
        }
        let flow = self.flow_in(zone, &query_key);
        self.admit(query_key, flow, waiter, self.runtime.micros());
    }

    /// Refuses all further misses, so that their clients go to another server.
    pub(crate) fn stop_accepting(&self) {
        self.is_draining.set(true);
    }

    pub(crate) fn has_waiters(&self) -> bool {
        self.tasks.table.borrow().waiters > 0
    }

    /// Returns whether a client waits whose reply must leave by one of these listeners.
    pub(crate) fn has_waiters_on(&self, slots: &[u16]) -> bool {
        let is_on = |waiter: &Waiter| matches!(waiter, Waiter::Datagram(peer, _) if slots.contains(&peer.listener));
        self.tasks
            .table
            .borrow()
            .tasks
            .values()
            .any(|task| task.waiters.iter().any(is_on))
    }

    pub(crate) fn has_startable(&self) -> bool {
        !self.unstarted.borrow().is_empty() && !self.is_blocked.get()
    }

    pub(crate) fn is_blocked(&self) -> bool {
        self.is_blocked.get()
    }

    /// Returns the zone of a question, as far as the cache of its view knows.
    fn zone_of(&self, query_key: &QueryKey) -> KnownZone {
        match self.resolver.views().get(query_key.view) {
            Some(view) => view.cache.cuts.deepest_known(&query_key.question.name),
            None => KnownZone::root(),
        }
    }

    /// Returns the flow of a question in `zone`. One name can be another zone in each view, so views share no flows.
    fn flow_in(&self, zone: KnownZone, query_key: &QueryKey) -> FlowId {
        let accountable = zone.accountable_for(&query_key.question.name);
        FlowId::of(&(query_key.view, accountable), &self.hasher)
    }

    fn flow_of(&self, query_key: &QueryKey) -> FlowId {
        self.flow_in(self.zone_of(query_key), query_key)
    }

    fn admit(self: &Rc<Self>, query_key: QueryKey, flow: FlowId, waiter: Waiter, arrived: Micros) {
        let equal_question = self.tasks.table.borrow().find(&query_key);
        let id = match equal_question {
            Some(id) => id,
            None => {
                // A connection slows its client down instead.
                if !waiter.is_stream() && self.unstarted.borrow_mut().refuses(flow, arrived) {
                    return self.turn_away(Limit::StartWait, &query_key, smallvec![waiter], None);
                }
                let task = Task::new(flow, Some(query_key.clone()), arrived);
                let id = self.tasks.table.borrow_mut().insert(task);
                self.unstarted.borrow_mut().push(flow, id, arrived);
                id
            }
        };
        let refused = self.tasks.table.borrow_mut().add_waiter(id, waiter);
        if let Some(waiter) = refused {
            self.turn_away(Limit::EqualQueries, &query_key, smallvec![waiter], None);
        }
    }

    /// Publishes what this thread holds, and returns the budget that is fullest for it, with its level.
    fn level(&self) -> (Limit, Level) {
        let fullest = self.room.update(
            &self.tasks.table.borrow(),
            self.runtime.exchanges(),
            self.resolver.reserved_bytes(),
        );
        self.tasks.is_short_of_room.set(fullest.1 >= Level::Half);
        fullest
    }

    /// Returns whether this thread has tasks that must [give way](Self::give_way).
    pub(crate) fn is_over(&self) -> bool {
        self.level().1 == Level::Full && !self.tasks.table.borrow().tasks.is_empty()
    }

    /// Sheds tasks for as long as this thread holds more than its share of a budget that is full. Returns false if it
    /// has more to shed.
    pub fn give_way(self: &Rc<Self>) -> bool {
        self.is_blocked.set(false);
        (0..MAX_SHED_AT_ONCE).any(|_| match self.level() {
            (limit, Level::Full) => !self.shed_next(limit, 0),
            _ => true,
        })
    }

    /// Sheds the next victim for a budget, unless clients wait for it and it is younger than `min_age`. Returns whether
    /// it has.
    fn shed_next(self: &Rc<Self>, limit: Limit, min_age: Micros) -> bool {
        let table = self.tasks.table.borrow();
        let now = self.runtime.micros();
        let is_due = |task: &Task| {
            task.waiters.is_empty() || now >= task.started.unwrap_or(task.arrived) + min_age
        };
        let victim = self
            .room
            .next_victim(&table, limit, now)
            .filter(|id| is_due(&table.tasks[id]));
        drop(table);
        victim.map(|id| self.shed(id, limit)).is_some()
    }

    fn shed(self: &Rc<Self>, id: TaskId, limit: Limit) {
        let Some(task) = self.tasks.remove(id) else {
            return;
        };
        let now = self.runtime.micros();
        let Some(query_key) = &task.question else {
            return self.resolver.counters.report(
                limit,
                seconds(now),
                "work in the background has given way",
            );
        };
        let may_wait = task.started.is_some() && now < task.arrived + limits::QUERY_TIMEOUT;
        self.turn_away(
            limit,
            query_key,
            task.waiters,
            may_wait.then_some(task.arrived),
        );
    }

    /// Gives clients stale data if there is any, and otherwise SERVFAIL. With the time `arrived`, those on streams go
    /// back into the queue instead, since their connections slow them down while they wait.
    fn turn_away(
        self: &Rc<Self>,
        limit: Limit,
        query_key: &QueryKey,
        mut waiters: Waiters,
        arrived: Option<Micros>,
    ) {
        let QueryKey { question, .. } = query_key;
        let counters = &self.resolver.counters;
        if let Some(waiter) = waiters.first() {
            let client = zonecut_metrics::LoggedAddress(waiter.client());
            // The zone is looked up only if the line is written.
            let victim = std::fmt::from_fn(|line| {
                let zone = self.zone_of(query_key).accountable_for(&question.name);
                write!(
                    line,
                    "{question} from {client} has given way, in zone {zone}"
                )
            });
            counters.report(limit, seconds(self.runtime.micros()), victim);
        }
        let cached = self
            .resolver
            .answer_from_cache(question, options(query_key, false));
        if let Some(arrived) = arrived
            && cached.is_none()
        {
            let on_streams: Waiters;
            (on_streams, waiters) = waiters.into_iter().partition(Waiter::is_stream);
            for waiter in on_streams {
                self.admit(query_key.clone(), self.flow_of(query_key), waiter, arrived);
            }
        }
        counters.add(Counter::QueriesShed, waiters.len() as u64);
        let lacks_only_time = limit == Limit::StartWait && !self.tasks.is_short_of_room();
        match cached {
            Some(answer) => self.reply(waiters, Resolution::answer(question, &answer)),
            // Errors for clients that have given up would take a third of an overloaded worker's time.
            None if lacks_only_time => {}
            None => self.reply(waiters, Resolution::overloaded()),
        }
    }

    /// Starts the next question whose flow `can_run` and that there is room for. Returns false if there is none.
    pub fn start_next(self: &Rc<Self>, can_run: impl Fn(FlowId) -> bool) -> bool {
        for _ in 0..MAX_SHED_AT_ONCE {
            if !self.unstarted.borrow().any_waiting(&can_run) {
                return false;
            }
            let (limit, level) = self.level();
            let table = self.tasks.table.borrow();
            let has_room = |flow| {
                level < Level::Short
                    || (level == Level::Short && table.running_in(flow) < MAX_RUNNING_WHEN_SHORT)
            };
            let may_go = |flow| has_room(flow) && can_run(flow);
            let now = self.runtime.micros();
            let next = self.unstarted.borrow_mut().pop(may_go, now);
            drop(table);
            match next {
                Some(next) if self.start(next, now) => return true,
                Some(_) => {}
                None if self.shed_next(limit, MIN_RUN_TIME) => {}
                None => {
                    self.is_blocked.set(true);
                    return false;
                }
            }
        }
        false
    }

    /// Starts the resolution of a question. Returns false if it has been shed, or has waited too long.
    fn start(self: &Rc<Self>, Next { id, is_overdue }: Next, now: Micros) -> bool {
        let table = self.tasks.table.borrow();
        let Some(Task {
            flow,
            question: Some(query_key),
            client,
            waiters,
            arrived,
            ..
        }) = table.tasks.get(&id).map(|task| &**task)
        else {
            return false;
        };
        let flow = *flow;
        let query_key = query_key.clone();
        let arrived = *arrived;
        let misses = self.clone();
        let options = ResolveOptions {
            client: *client,
            ..options(&query_key, false)
        };
        let is_given_up = is_overdue && !waiters.iter().any(Waiter::is_stream);
        drop(table);
        if is_given_up {
            self.shed(id, Limit::StartWait);
            return false;
        }
        self.resolver.prepare(&query_key.question, query_key.view);
        let work = async move {
            let outcome = misses
                .resolver
                .resolve_packed(&query_key.question, options)
                .await;
            misses
                .resolver
                .counters
                .resolutions
                .record(misses.runtime.micros() - arrived);
            // A hit claims the prefetch of an entry, but a chain that is put together from its links has had none.
            let needs_prefetch = outcome.as_ref().is_ok_and(|Resolved { answer, .. }| {
                answer.is_due_for_prefetch && answer.cname_count() > 0
            });
            let resolution = match outcome {
                Ok(Resolved {
                    answer,
                    packed: Some(packed),
                }) => Resolution::packed(&answer, packed),
                outcome => resolution_of(
                    &query_key.question,
                    &outcome.map(|resolved| resolved.answer),
                ),
            };
            misses.reply(
                misses
                    .tasks
                    .remove(id)
                    .into_iter()
                    .flat_map(|task| task.waiters),
                resolution,
            );
            if needs_prefetch {
                misses.start_prefetch(query_key);
            }
        };
        self.runtime
            .spawn_in(flow, self.tasks.start(id, now, Box::pin(work)));
        true
    }

    fn prefetch_time(&self, query_key: &QueryKey) -> Micros {
        self.resolver
            .prefetch_time(&query_key.question, options(query_key, true))
            .unwrap_or(0)
    }

    /// Fetches a cached answer again, once that is due.
    fn prefetch(self: &Rc<Self>, query_key: QueryKey) {
        let due = self.prefetch_time(&query_key);
        if due <= self.runtime.micros() {
            self.start_prefetch(query_key);
        } else if self.prefetches.add(due, query_key) {
            let misses = self.clone();
            self.runtime.spawn_in(FlowId::default(), async move {
                let start = |query_key| {
                    if misses.prefetch_time(&query_key) <= misses.runtime.micros() {
                        misses.start_prefetch(query_key)
                    }
                };
                misses
                    .prefetches
                    .run(&misses.resolver, || misses.runtime.micros(), start)
                    .await;
            });
        }
    }

    fn start_prefetch(self: &Rc<Self>, query_key: QueryKey) {
        if self.level().1 < Level::Short {
            self.resolver.counters.count(Counter::Prefetches);
            let resolver = self.resolver.clone();
            let flow = self.flow_of(&query_key);
            let work = async move {
                _ = resolver
                    .resolve(&query_key.question, options(&query_key, true))
                    .await
            };
            self.runtime.spawn_in(
                flow,
                self.tasks
                    .in_background(flow, self.runtime.micros(), Box::pin(work)),
            );
        }
    }

    fn reply(self: &Rc<Self>, waiters: impl IntoIterator<Item = Waiter>, resolution: Resolution) {
        let mut streams = Vec::new();
        for waiter in waiters {
            match waiter {
                Waiter::Datagram(peer, pending) => {
                    let mut next = None;
                    self.runtime.send_reply(peer, |context, out| {
                        let served = pending.write_response(context, &resolution, out);
                        next = served.miss;
                        served.reply_len
                    });
                    match next {
                        Some(Miss {
                            query_key,
                            pending: Some(pending),
                        }) => {
                            let flow = self.flow_of(&query_key);
                            let waiter = Waiter::Datagram(peer, pending);
                            self.admit(query_key, flow, waiter, self.runtime.micros());
                        }
                        Some(Miss {
                            query_key,
                            pending: None,
                        }) => self.prefetch(query_key),
                        None => {}
                    }
                }
                Waiter::Stream(_, sender) => streams.push(sender),
            }
        }
        if !streams.is_empty() {
            let shared = Arc::new(StreamResolution {
                _reservation: Some(self.resolver.reserve(resolution.size())),
                resolution,
            });
            for sender in streams {
                _ = sender.send(shared.clone());
            }
        }
    }
}

/// Returns a resolver's result in the form from which replies are written.
pub fn resolution_of(
    question: &Question,
    outcome: &Result<Answer, Box<ResolveError>>,
) -> Resolution {
    match outcome {
        Ok(answer) => Resolution::answer(question, answer),
        Err(error) => Resolution::failure(
            question,
            error.code(),
            error.to_string(),
            error.zone.clone(),
            error.cnames.clone(),
        ),
    }
}

/// Returns the options to resolve `query_key` with. A prefetch serves all clients, so it is always validated.
fn options(query_key: &QueryKey, is_prefetch: bool) -> ResolveOptions {
    let checking_disabled = query_key.checking_disabled && !is_prefetch;
    ResolveOptions {
        checking_disabled,
        is_prefetch,
        subnet: query_key.subnet,
        view: query_key.view,
        ..ResolveOptions::default()
    }
}
