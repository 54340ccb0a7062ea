//! The connections of one thread. When there are too many, one that has been quiet has to go.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::{Rc, Weak};

use tokio::task::AbortHandle;

use super::front::Session;
use crate::limits;

#[derive(Default)]
pub(super) struct Census {
    oldest_first: RefCell<VecDeque<(Weak<Session>, AbortHandle)>>,
    /// Closed connections are swept out when the list has grown to this.
    next_sweep: Cell<usize>,
}

impl Census {
    pub fn admit<F: Future<Output = ()> + 'static>(&self, session: Rc<Session>, serve: impl FnOnce(Rc<Session>) -> F) {
        let mut connections = self.oldest_first.borrow_mut();
        if connections.len() >= self.next_sweep.get() {
            connections.retain(|(session, _)| session.strong_count() > 0);
            self.next_sweep.set(connections.len() + connections.len() / 8 + 16);
        }
        let is_full = connections.len() >= limits::CLIENT_CONNECTIONS;
        drop(connections);
        if is_full {
            self.displace_one();
        }
        let entry = (Rc::downgrade(&session), tokio::task::spawn_local(serve(session)).abort_handle());
        self.oldest_first.borrow_mut().push_back(entry);
    }

    pub fn displace_one(&self) {
        let mut connections = self.oldest_first.borrow_mut();
        while let Some((session, task)) = connections.pop_front() {
            if !session.upgrade().is_some_and(|session| session.is_active.replace(false)) {
                return task.abort();
            }
            connections.push_back((session, task));
        }
    }
}
