//! Tells an outage of our own link, in which no server at all replies, from the silence of some servers.

use std::cell::Cell;

use crate::{Micros, limits};

#[derive(Default)]
pub(crate) struct OutageWatch {
    last_reply: Cell<Micros>,
    /// When the first query after the last reply was sent.
    unanswered_since: Cell<Option<Micros>>,
    last_ended: Cell<Micros>,
}

impl OutageWatch {
    pub fn note_query(&self, now: Micros) {
        self.unanswered_since.set(self.unanswered_since.get().or(Some(now)));
    }

    pub fn note_reply(&self, now: Micros) {
        if self.is_under_way(now) {
            self.last_ended.set(now);
        }
        self.last_reply.set(now);
        self.unanswered_since.set(None);
    }

    pub fn is_under_way(&self, now: Micros) -> bool {
        self.unanswered_since.get().is_some_and(|since| now - since >= limits::OUTAGE_SILENCE)
    }

    /// Work that began in an outage may have spent its tries by the time that others get replies again.
    pub fn has_touched(&self, began: Micros) -> bool {
        self.last_reply.get() < began || self.last_ended.get() > began
    }
}
