//! Questions that wait for their resolution to start. Domains take turns, so a flood at one delays only itself.

use std::collections::VecDeque;
use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use zonecut_resolver::Micros;
use zonecut_serve::Subject;

/// A domain shares its queue with a flood once in this many times.
const QUEUES: usize = 1024;
/// A quarter of a worker's open questions.
const LONGEST_QUEUE: usize = 2048;
const RESTING_CAPACITY: usize = 4;

pub(crate) struct Backlog {
    /// Each question with when it came.
    queues: Box<[VecDeque<(Subject, Micros)>]>,
    /// The queues that are not empty.
    turns: VecDeque<usize>,
    hasher: RandomState,
}

impl Default for Backlog {
    fn default() -> Self {
        Self { queues: vec![VecDeque::new(); QUEUES].into(), turns: VecDeque::new(), hasher: RandomState::default() }
    }
}

impl Backlog {
    /// The domain is the last two labels, without the first of all, which a flood varies.
    fn queue_of(&self, subject: &Subject) -> usize {
        let name = &subject.question.name;
        let domain = name.suffixes().nth(name.label_count().saturating_sub(2).max(1));
        self.hasher.hash_one(domain) as usize % QUEUES
    }

    /// The error gives the question back.
    pub fn push(&mut self, subject: Subject, now: Micros) -> Result<(), Subject> {
        let number = self.queue_of(&subject);
        match self.queues[number].len() {
            LONGEST_QUEUE.. => return Err(subject),
            0 => self.turns.push_back(number),
            _ => {}
        }
        self.queues[number].push_back((subject, now));
        Ok(())
    }

    pub fn pop(&mut self) -> Option<(Subject, Micros)> {
        let number = self.turns.pop_front()?;
        let queue = &mut self.queues[number];
        let first = queue.pop_front();
        if queue.is_empty() {
            queue.shrink_to(RESTING_CAPACITY)
        } else {
            self.turns.push_back(number)
        }
        first
    }

    pub fn is_empty(&self) -> bool {
        self.turns.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use zonecut_resolver::NO_SUBNET;
    use zonecut_wire::{Question, Rtype};

    use super::*;

    fn subject(name: &str) -> Subject {
        let question = Question { name: name.parse().unwrap(), rtype: Rtype::A };
        Subject { question, checking_disabled: false, subnet: NO_SUBNET }
    }

    #[test]
    fn a_flood_fills_only_its_own_queue_and_others_go_past_it() {
        for flooded in ["a.victim.example", "example"] {
            let mut backlog = Backlog::default();
            let taken = (0..3000).filter(|time| backlog.push(subject(&format!("r{time}.{flooded}")), *time).is_ok());
            assert_eq!(taken.count(), LONGEST_QUEUE);
            let mut others = (0..).map(|number| subject(&format!("www.shop{number}.example")));
            assert!(others.by_ref().take(4).any(|other| backlog.push(other, 9999).is_ok()));
            let times: Vec<_> = std::iter::from_fn(|| backlog.pop()).map(|(_, time)| time).take(4).collect();
            assert_eq!(times, [0, 9999, 1, 2]);
        }
    }
}
