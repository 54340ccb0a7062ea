//! A stochastic fair queue. Each zone is hashed to a flow, and the flows take turns, so a flood at one zone delays only
//! its own flow.

use std::collections::VecDeque;
use std::hash::BuildHasher;

/// The number of flows. A zone shares its flow with a flood once in this many times.
pub(crate) const FLOWS: usize = 1024;
/// The memory that an empty flow keeps.
const MAX_IDLE_BYTES: usize = 1024;

#[derive(Clone, Copy, Default, PartialEq, Debug)]
pub struct FlowId(usize);

impl FlowId {
    pub(crate) fn of(zone: &impl std::hash::Hash, hasher: &impl BuildHasher) -> Self {
        Self(hasher.hash_one(zone) as usize % FLOWS)
    }

    pub(crate) fn index(self) -> usize {
        self.0
    }
}

pub(crate) struct FairQueue<T> {
    queues: Box<[VecDeque<T>]>,
    /// The flows that are not empty, in the order of their turns.
    turns: VecDeque<FlowId>,
    /// The items that have been taken in the present turn.
    items_in_turn: u64,
    /// The items of all flows.
    waiting: usize,
}

impl<T> Default for FairQueue<T> {
    fn default() -> Self {
        Self {
            queues: (0..FLOWS).map(|_| VecDeque::new()).collect(),
            turns: VecDeque::new(),
            items_in_turn: 0,
            waiting: 0,
        }
    }
}

impl<T> FairQueue<T> {
    pub fn push(&mut self, flow: FlowId, item: T) {
        if self.waiting_in(flow) == 0 {
            self.turns.push_back(flow);
        }
        self.queues[flow.0].push_back(item);
        self.waiting += 1;
    }

    /// Takes an item from the first flow in turn that `may_go` accepts. The flows that are passed over keep their
    /// place.
    pub fn pop(&mut self, may_go: impl Fn(FlowId) -> bool) -> Option<(FlowId, T)> {
        self.pop_in_long_turns(may_go, |_, _, _| 0)
    }

    /// Does the same, but a flow keeps its turn for more items. `extra_items` says for how many, from
    /// the flow, its oldest item and its length.
    pub fn pop_in_long_turns(
        &mut self,
        may_go: impl Fn(FlowId) -> bool,
        extra_items: impl FnOnce(FlowId, &T, usize) -> u64,
    ) -> Option<(FlowId, T)> {
        let flow = self
            .turns
            .remove(self.turns.iter().position(|flow| may_go(*flow))?)?;
        let queue = &mut self.queues[flow.0];
        let extra_items = extra_items(flow, queue.front()?, queue.len());
        let item = queue.pop_front()?;
        self.waiting -= 1;
        let goes_on = !queue.is_empty() && self.items_in_turn < extra_items;
        self.items_in_turn = if goes_on { self.items_in_turn + 1 } else { 0 };
        if queue.is_empty() {
            queue.shrink_to(MAX_IDLE_BYTES.div_ceil(size_of::<T>()));
        } else if goes_on {
            self.turns.push_front(flow);
        } else {
            self.turns.push_back(flow);
        }
        Some((flow, item))
    }

    /// Returns whether a flow that `may_go` accepts has an item.
    pub fn any_waiting(&self, may_go: impl Fn(FlowId) -> bool) -> bool {
        self.turns.iter().any(|flow| may_go(*flow))
    }

    pub fn oldest_in(&self, flow: FlowId) -> Option<&T> {
        self.queues[flow.0].front()
    }

    pub fn waiting(&self) -> usize {
        self.waiting
    }

    pub fn waiting_in(&self, flow: FlowId) -> usize {
        self.queues[flow.0].len()
    }

    pub fn busy_flows(&self) -> usize {
        self.turns.len()
    }
}

/// A task that is ready to run, with its flow.
pub(crate) type Runnable = async_task::Runnable<FlowId>;

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub const FLOODED: FlowId = FlowId(1);
    pub const CALM: FlowId = FlowId(2);

    #[test]
    fn a_flow_can_keep_its_turn_but_not_for_good() {
        let mut flows = FairQueue::default();
        for item in 0..40 {
            flows.push(FLOODED, item);
        }
        flows.push(CALM, 100);
        let taken = std::iter::from_fn(|| flows.pop_in_long_turns(|_| true, |_, _, _| 2));
        let items: Vec<_> = taken.take(5).map(|(_, item)| item).collect();
        assert_eq!(items, [0, 1, 2, 100, 3]);
    }

    #[test]
    fn a_flow_that_is_held_back_blocks_no_other_and_keeps_its_turn() {
        let mut flows = FairQueue::default();
        for (flow, item) in [(FLOODED, 'a'), (FLOODED, 'b'), (CALM, 'x'), (CALM, 'y')] {
            flows.push(flow, item);
        }
        assert_eq!(flows.pop(|_| false), None);
        assert_eq!(flows.pop(|flow| flow != FLOODED), Some((CALM, 'x')));
        assert_eq!(
            std::iter::from_fn(|| flows.pop(|_| true))
                .map(|(_, item)| item)
                .collect::<String>(),
            "ayb"
        );
        assert_eq!(flows.busy_flows(), 0);
    }
}
