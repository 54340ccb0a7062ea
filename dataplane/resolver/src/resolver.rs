//! The resolver as its callers see it: the part that all threads share, and each thread's own.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::ArcSwap;
use crossbeam_queue::ArrayQueue;
use futures_util::task::AtomicWaker;
use zonecut_cache::{Answer, Cache};
use zonecut_wire::Question;

use crate::context::{Context, Errand};
use crate::exchange::Flights;
use crate::gates::Gates;
use crate::jobs::Job;
use crate::trace::Trace;
use crate::{Counter, Counters, Failure, Micros, Runtime, Settings, limits, seconds, special};

pub struct Shared {
    pub cache: Cache,
    pub settings: ArcSwap<Settings>,
    pub(crate) jobs: ArrayQueue<Job>,
    pub(crate) control: AtomicWaker,
    /// The current second, shifted up, and the lines logged in it.
    log_lines: AtomicU64,
}

impl Shared {
    pub fn new(cache: Cache, settings: Settings) -> Self {
        Self {
            cache,
            settings: ArcSwap::from_pointee(settings),
            jobs: ArrayQueue::new(limits::QUEUED_JOBS),
            control: AtomicWaker::new(),
            log_lines: AtomicU64::new(0),
        }
    }

    /// Readers queue the leases that are worth renewing. Call this after a batch of them.
    #[inline]
    pub fn wake_control_for_renewals(&self) {
        if self.cache.leases.has_renewals() {
            self.control.wake();
        }
    }

    /// Strangers can cause log lines at will, so all of those share one rate.
    pub(crate) fn may_log(&self, now: Micros) -> bool {
        let first = u64::from(seconds(now)) << 32;
        let next = |word: u64| Some(word.max(first) + 1).filter(|next| *next <= first + limits::LOG_LINES_A_SECOND);
        self.log_lines.fetch_update(Relaxed, Relaxed, next).is_ok()
    }
}

#[derive(Clone, Default)]
pub struct Request {
    /// The client set CD, and takes data that has not been validated.
    pub checking_disabled: bool,
    /// No one waits: cached records near their end are to be fetched again.
    pub is_refresh: bool,
    pub trace: Option<Trace>,
}

/// One thread's resolver.
pub struct Resolver {
    pub shared: Arc<Shared>,
    pub counters: Arc<Counters>,
    pub(crate) runtime: Rc<dyn Runtime>,
    pub(crate) flights: Flights,
    pub(crate) gates: Gates,
    /// When any server last replied.
    pub(crate) last_reply: Cell<Micros>,
}

impl Resolver {
    pub fn new(shared: Arc<Shared>, runtime: Rc<dyn Runtime>, counters: Arc<Counters>) -> Rc<Self> {
        let (flights, gates) = Default::default();
        Rc::new(Self { shared, counters, runtime, flights, gates, last_reply: Cell::new(0) })
    }

    pub(crate) fn begin(self: &Rc<Self>, request: Request) -> Context {
        Context::new(self.clone(), Errand::new(request, self.shared.settings.load_full(), self.runtime.now()))
    }

    pub async fn resolve(self: &Rc<Self>, question: &Question, request: Request) -> Result<Answer, Box<Failure>> {
        let context = self.begin(request);
        let outcome = context.lookup(question).await;
        let outcome = outcome.and_then(|answer| special::apply_sentinel(&context, question, answer));
        match &outcome {
            Ok(answer) if answer.is_stale => self.counters.count(Counter::AnswersStale),
            Ok(answer) if answer.security.is_secure() => self.counters.count(Counter::AnswersSecure),
            Ok(_) => {}
            Err(failure) => {
                self.counters.count(if failure.is_bogus() { Counter::AnswersBogus } else { Counter::AnswersFailed });
                if !failure.is_bogus() {
                    tracing::debug!("{question} failed: {failure}");
                } else if self.shared.may_log(self.runtime.now()) {
                    tracing::info!("{question} is bogus: {failure}");
                }
            }
        }
        self.shared.wake_control_for_renewals();
        outcome
    }
}
