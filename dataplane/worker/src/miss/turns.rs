//! Decides which questions a flow starts in its turn, and how many, when the worker is behind.

use zonecut_resolver::{MILLISECOND, Micros, SECOND};

use crate::sched::fair_queue::Turn;

/// The longest that a question from UDP clients waits to start. By then they have asked again, or elsewhere.
pub(super) const MAX_START_WAIT: Micros = 2 * SECOND;
/// A flow gets one more start in its turn for each such time that its oldest question has waited. All
/// new zones of a top-level domain are in one flow, which would starve with one start beside
/// hundreds of other flows.
const WAIT_FOR_EXTRA_START: Micros = 5 * MILLISECOND;
/// A backlog that a worker clears before its clients give up. A longer one means a flood, or overload.
const SHORT_BACKLOG: usize = 1024;
/// Under overload, a flow that is this late starts its newest question. The older ones' clients are about to give up.
const OVERLOAD_WAIT: Micros = SECOND / 2;
/// Such a flow gets one more start for each so many of its questions, and so reaches only the fresh ones.
const WAITING_FOR_EXTRA_START: u64 = 32;

/// Chooses how a flow uses its turn. `wait` is that of its oldest question.
pub(super) fn plan_turn(wait: Micros, waiting_in_flow: usize, waiting_in_all: usize) -> Turn {
    let catching_up = wait / WAIT_FOR_EXTRA_START;
    if wait > MAX_START_WAIT {
        // The oldest is shed, which takes little time.
        return Turn {
            gives_newest: false,
            extra_items: catching_up,
        };
    }
    // A short backlog stays in order. While new questions keep coming, its oldest would otherwise never start.
    let gives_newest = wait > OVERLOAD_WAIT && waiting_in_all > SHORT_BACKLOG;
    let extra_items = if waiting_in_flow > SHORT_BACKLOG {
        // A flood does not catch up at others' cost.
        0
    } else if gives_newest {
        waiting_in_flow as u64 / WAITING_FOR_EXTRA_START
    } else {
        catching_up
    };
    Turn {
        gives_newest,
        extra_items,
    }
}

#[cfg(test)]
mod tests {
    use foldhash::fast::FixedState;

    use super::*;
    use crate::sched::fair_queue::{FairQueue, FlowId};

    #[test]
    fn a_flood_never_catches_up() {
        for wait in [OVERLOAD_WAIT / 2, 2 * OVERLOAD_WAIT] {
            let turn_of = |waiting_in_flow| plan_turn(wait, waiting_in_flow, 2 * SHORT_BACKLOG);
            assert!(turn_of(SHORT_BACKLOG).extra_items > 0);
            assert_eq!(turn_of(SHORT_BACKLOG + 1).extra_items, 0);
        }
    }

    /// The worker starts 1,000 questions a second, and 6,000 arrive for 300 zones.
    #[test]
    fn an_overloaded_worker_starts_questions_whose_clients_still_wait() {
        let hasher = FixedState::default();
        let mut unstarted = FairQueue::default();
        let mut zones = (0..300).cycle();
        let mut started_late = 0;
        for now in (0..10 * SECOND).step_by(MILLISECOND as usize) {
            for zone in zones.by_ref().take(6) {
                unstarted.push(FlowId::of(&zone, &hasher), now);
            }
            let mut wait = Micros::MAX;
            while wait > MAX_START_WAIT {
                let in_all = unstarted.waiting();
                let plan = |oldest: &Micros, in_flow| plan_turn(now - oldest, in_flow, in_all);
                let (_, arrived) = unstarted.pop_as_planned(|_| true, plan).unwrap();
                wait = now - arrived;
            }
            started_late += u32::from(wait > SECOND);
        }
        assert!(started_late < 100, "{started_late} of 10,000");
    }

    /// The worker starts 1,000 questions a second, and 700 always wait. One in eight is in the same zone.
    #[test]
    fn a_large_zone_does_not_get_all_the_waiting_of_a_slow_worker() {
        let hasher = FixedState::default();
        let mut unstarted = FairQueue::default();
        let mut asked = 0_u64;
        for now in (0..30 * SECOND).step_by(MILLISECOND as usize) {
            while unstarted.waiting() < 700 {
                asked += 1;
                let zone = if asked.is_multiple_of(8) { 0 } else { asked };
                unstarted.push(FlowId::of(&zone, &hasher), now);
            }
            let plan = |oldest: &Micros, in_flow| plan_turn(now - oldest, in_flow, 700);
            let (_, arrived) = unstarted.pop_as_planned(|_| true, plan).unwrap();
            assert!(now - arrived < MAX_START_WAIT, "at {now} µs");
        }
    }
}
