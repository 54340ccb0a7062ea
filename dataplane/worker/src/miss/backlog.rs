//! The questions that wait to start: in which order they do, and which are given up when the worker is behind.
//!
//! A flow may queue a burst. If it falls far behind, it counts as overloaded, and keeps its queue short
//! by refusing new questions. Those that it takes are then answered while their clients still wait.

use zonecut_resolver::{MILLISECOND, Micros, SECOND};

use crate::miss::tasks::TaskId;
use crate::sched::fair_queue::{FLOWS, FairQueue, FlowId};

/// The longest that a question from UDP clients waits to start. By then they have asked again, or elsewhere.
const MAX_WAIT: Micros = 2 * SECOND;
/// A flow gets one more start in its turn for each such time that its oldest question has waited. All
/// new zones of a top-level domain are in one flow, which would starve with one start beside
/// hundreds of other flows.
const WAIT_FOR_EXTRA_START: Micros = 5 * MILLISECOND;
/// A backlog that a worker clears before its clients give up. A longer one means a flood, or overload.
const SHORT_BACKLOG: usize = 1024;
/// In a backlog that is not short, a flow that is this late is overloaded.
const OVERLOAD_WAIT: Micros = SECOND / 2;
/// A flow stays overloaded for this long after it has refused a question.
const OVERLOAD_MEMORY: Micros = SECOND;
/// An overloaded flow refuses new questions while it is this late. That costs much less than to queue
/// them and give them up later.
const REFUSING_WAIT: Micros = 50 * MILLISECOND;
/// [`MAX_WAIT`] for an overloaded flow, so that it is soon rid of what it has queued before.
const MAX_WAIT_IF_OVERLOADED: Micros = SECOND / 2;

struct Unstarted {
    id: TaskId,
    arrived: Micros,
}

/// A question whose turn has come.
#[derive(Clone, Copy)]
pub(super) struct Next {
    pub id: TaskId,
    /// It has waited too long for UDP clients.
    pub is_overdue: bool,
}

pub(super) struct Backlog {
    queue: FairQueue<Unstarted>,
    /// For each flow, the time until which it counts as overloaded.
    overloaded_until: Box<[Micros]>,
}

impl Default for Backlog {
    fn default() -> Self {
        Self {
            queue: FairQueue::default(),
            overloaded_until: vec![0; FLOWS].into(),
        }
    }
}

impl Backlog {
    /// Returns whether a flow refuses a new question, and if so notes that it is overloaded.
    pub fn refuses(&mut self, flow: FlowId, now: Micros) -> bool {
        let Some(oldest) = self.queue.oldest_in(flow) else {
            return false;
        };
        let wait = now.saturating_sub(oldest.arrived);
        let overloaded_until = &mut self.overloaded_until[flow.index()];
        let refuses = if now < *overloaded_until {
            wait > REFUSING_WAIT
        } else {
            wait > OVERLOAD_WAIT && self.queue.waiting() > SHORT_BACKLOG
        };
        if refuses {
            *overloaded_until = now + OVERLOAD_MEMORY;
        }
        refuses
    }

    pub fn push(&mut self, flow: FlowId, id: TaskId, arrived: Micros) {
        self.queue.push(flow, Unstarted { id, arrived });
    }

    /// Takes the next question of a flow that `may_go` accepts.
    pub fn pop(&mut self, may_go: impl Fn(FlowId) -> bool, now: Micros) -> Option<Next> {
        let is_overdue = |flow: FlowId, question: &Unstarted| {
            let wait = now.saturating_sub(question.arrived);
            let is_overloaded = now < self.overloaded_until[flow.index()];
            wait > MAX_WAIT || (is_overloaded && wait > MAX_WAIT_IF_OVERLOADED)
        };
        let extra_starts = |flow: FlowId, oldest: &Unstarted, waiting_in_flow| {
            // A flood does not catch up at others' cost. But to give a question up takes little time.
            let is_flood = waiting_in_flow > SHORT_BACKLOG;
            if is_flood && !is_overdue(flow, oldest) {
                return 0;
            }
            now.saturating_sub(oldest.arrived) / WAIT_FOR_EXTRA_START
        };
        let (flow, question) = self.queue.pop_in_long_turns(may_go, extra_starts)?;
        Some(Next {
            id: question.id,
            is_overdue: is_overdue(flow, &question),
        })
    }

    /// Returns whether a flow that `may_go` accepts has a question.
    pub fn any_waiting(&self, may_go: impl Fn(FlowId) -> bool) -> bool {
        self.queue.any_waiting(may_go)
    }

    pub fn is_empty(&self) -> bool {
        self.queue.waiting() == 0
    }
}

#[cfg(test)]
mod tests {
    use foldhash::fast::FixedState;

    use super::*;

    fn flow_of(zone: u64) -> FlowId {
        FlowId::of(&zone, &FixedState::default())
    }

    /// Returns the times at which a worker starts a question, 1,000 times a second.
    fn starts(seconds: Micros) -> impl Iterator<Item = Micros> {
        (0..seconds * SECOND).step_by(MILLISECOND as usize)
    }

    #[test]
    fn a_flood_never_catches_up() {
        for (queued, place_of_other) in [(SHORT_BACKLOG, 21), (2 * SHORT_BACKLOG, 1)] {
            let mut backlog = Backlog::default();
            for _ in 0..queued {
                backlog.push(flow_of(1), 1, 0);
            }
            backlog.push(flow_of(2), 2, 0);
            let mut started = std::iter::from_fn(|| backlog.pop(|_| true, SECOND / 10));
            assert_eq!(started.position(|next| next.id == 2), Some(place_of_other));
        }
    }

    /// 700 questions always wait, and one in eight is for the same zone.
    #[test]
    fn a_large_zone_does_not_get_all_the_waiting_of_a_slow_worker() {
        let mut backlog = Backlog::default();
        let mut asked = 0_u64;
        for now in starts(30) {
            while backlog.queue.waiting() < 700 {
                asked += 1;
                let flow = flow_of(if asked.is_multiple_of(8) { 0 } else { asked });
                assert!(!backlog.refuses(flow, now));
                backlog.push(flow, asked, now);
            }
            let next = backlog.pop(|_| true, now).unwrap();
            assert!(!next.is_overdue, "at {now} µs");
        }
    }

    /// Six times as many questions arrive as can start, and from the tenth second half as many.
    #[test]
    fn an_overloaded_worker_starts_fresh_questions_and_then_takes_all_again() {
        for zone_count in [1, 20, 300] {
            let mut backlog = Backlog::default();
            let mut zones = (0..zone_count).cycle();
            let mut started_late = 0;
            for now in starts(15) {
                let arrivals = match now / SECOND {
                    ..10 => 6,
                    _ => now / MILLISECOND % 2,
                };
                for flow in zones.by_ref().take(arrivals as usize).map(flow_of) {
                    if backlog.refuses(flow, now) {
                        assert!((OVERLOAD_WAIT..11 * SECOND).contains(&now), "at {now} µs");
                    } else {
                        // The ID tells when it has arrived.
                        backlog.push(flow, now, now);
                    }
                }
                let mut waiting = std::iter::from_fn(|| backlog.pop(|_| true, now));
                let started = waiting.find(|next| !next.is_overdue);
                if (3 * SECOND..10 * SECOND).contains(&now) {
                    let wait = now - started.unwrap().id;
                    started_late += u32::from(wait > SECOND);
                }
            }
            assert!(
                started_late < 70,
                "{started_late} of 7,000, in {zone_count} zones"
            );
        }
    }
}
