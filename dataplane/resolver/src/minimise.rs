//! Telling each zone no more of a name than it needs (RFC 9156).

use zonecut_cache::Topic;
use zonecut_wire::{Name, Question, Rtype};

use crate::context::Context;
use crate::limits;

pub(crate) struct Minimiser {
    is_on: bool,
    /// Up to this many labels the name is known to have no further cut.
    cleared: usize,
    steps: usize,
}

impl Minimiser {
    pub fn new(context: &Context) -> Self {
        Self { is_on: context.settings().qname_minimisation, cleared: 0, steps: 0 }
    }

    /// The shortened question for `zone`'s servers, or `None` when it is time for the real one.
    pub fn next(&mut self, context: &Context, zone: &Name, question: &Question) -> Option<Question> {
        let labels = question.name.label_count();
        self.cleared = self.cleared.max(zone.label_count());
        while self.is_on && self.steps < limits::MINIMISED_QUERIES {
            let stride = match self.steps {
                ..limits::SINGLE_LABEL_STEPS => 1,
                steps => (labels.saturating_sub(self.cleared) / (limits::MINIMISED_QUERIES - steps)).max(1),
            };
            let length = Some(self.cleared + stride).filter(|length| *length < labels)?;
            let name = question.name.tail(length);
            // Labels with an underscore name services, not another party's zone.
            if !name.first_label().starts_with(b"_") && context.recall(&name, Topic::NoCut).is_none() {
                self.steps += 1;
                return Some(Question { name, rtype: Rtype::A });
            }
            self.cleared = length;
        }
        None
    }

    pub fn found_no_cut(&mut self, name: &Name) {
        self.cleared = name.label_count();
    }

    /// A referral may be to a cut above the labels that were asked, and the zone below starts from its own apex.
    pub fn found_cut(&mut self) {
        self.cleared = 0;
    }

    /// For servers that mishandle names which they have no records for.
    pub fn give_up(&mut self) {
        self.is_on = false;
    }
}
