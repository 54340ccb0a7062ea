//! All work of one thread that can give way: the questions with their waiting clients, as in Unbound's mesh, and the
//! tasks in the background.

use std::cell::{Cell, RefCell};
use std::hash::BuildHasher;
use std::net::IpAddr;
use std::rc::Rc;
use std::task::Poll;

use foldhash::HashMap;
use hashbrown::HashTable;
use ipnet::IpNet;
use smallvec::SmallVec;
use zonecut_policy::PrefixLengths;
use zonecut_resolver::{LocalBoxFuture, Micros, ViewId};
use zonecut_serve::QueryKey;
use zonecut_wire::Question;

use crate::miss::waiter::Waiter;
use crate::sched::fair_queue::{FLOWS, FlowId};

/// The most equal UDP queries from one network that wait for one answer. It bounds the burst of replies that a slow
/// answer can release at a forged address (DNSBomb).
const MAX_EQUAL_QUERIES: usize = 1024;
const FORGED_NETWORKS: PrefixLengths = PrefixLengths { ipv4: 24, ipv6: 56 };

pub(crate) type TaskId = u64;
/// Most questions have one client.
pub(crate) type Waiters = SmallVec<[Waiter; 1]>;

pub(crate) struct Task {
    pub flow: FlowId,
    /// The question that clients wait for, or `None` for work in the background.
    pub question: Option<QueryKey>,
    /// The place of the question in the table's index, once the task is in the table.
    question_hash: Option<u64>,
    /// The client that asked first.
    pub client: Option<IpAddr>,
    pub waiters: Waiters,
    /// The UDP waiters by network. They are counted only once there are many.
    networks: HashMap<IpNet, usize>,
    pub arrived: Micros,
    pub started: Option<Micros>,
    /// The future, except while it is being polled. Dropping it closes its sockets.
    work: Option<LocalBoxFuture<'static, ()>>,
}

/// A question that clients wait for, as an operator sees it.
pub struct OutstandingQuery {
    pub question: Question,
    pub view: Option<ViewId>,
    pub client: Option<IpAddr>,
    pub waiters: usize,
    pub arrived: Micros,
}

impl Task {
    pub fn new(flow: FlowId, question: Option<QueryKey>, arrived: Micros) -> Self {
        let waiters = Default::default();
        let networks = Default::default();
        Self {
            flow,
            question,
            question_hash: None,
            client: None,
            waiters,
            networks,
            arrived,
            started: None,
            work: None,
        }
    }

    /// Counts a new waiter against its network, and returns whether that has room for it.
    fn has_room_for(&mut self, waiter: &Waiter) -> bool {
        if waiter.is_stream() || self.waiters.len() < MAX_EQUAL_QUERIES {
            return true;
        } else if self.networks.is_empty() {
            for earlier in self.waiters.iter().filter(|earlier| !earlier.is_stream()) {
                *self
                    .networks
                    .entry(FORGED_NETWORKS.network_of(earlier.client()))
                    .or_default() += 1;
            }
        }
        let count = self
            .networks
            .entry(FORGED_NETWORKS.network_of(waiter.client()))
            .or_default();
        *count += 1;
        *count <= MAX_EQUAL_QUERIES
    }
}

pub(crate) struct TaskTable {
    pub tasks: HashMap<TaskId, Box<Task>>,
    /// The tasks that have a question, by its hash.
    by_question: HashTable<(u64, TaskId)>,
    last_id: TaskId,
    pub waiters: usize,
    pub running: usize,
    running_by_flow: Box<[u32]>,
}

impl Default for TaskTable {
    fn default() -> Self {
        let tasks = Default::default();
        let by_question = Default::default();
        Self {
            tasks,
            by_question,
            last_id: 0,
            waiters: 0,
            running: 0,
            running_by_flow: vec![0; FLOWS].into(),
        }
    }
}

impl TaskTable {
    pub fn find(&self, query_key: &QueryKey) -> Option<TaskId> {
        let hash = self.tasks.hasher().hash_one(query_key);
        let is_it = |(task_hash, id): &(u64, TaskId)| {
            *task_hash == hash && self.tasks[id].question.as_ref() == Some(query_key)
        };
        self.by_question.find(hash, is_it).map(|(_, id)| *id)
    }

    pub fn insert(&mut self, mut task: Task) -> TaskId {
        self.last_id += 1;
        if let Some(query_key) = &task.question {
            let hash = self.tasks.hasher().hash_one(query_key);
            task.question_hash = Some(hash);
            self.by_question
                .insert_unique(hash, (hash, self.last_id), |(hash, _)| *hash);
        }
        self.tasks.insert(self.last_id, task.into());
        self.last_id
    }

    /// Adds a waiter to a task. It is handed back if its network has too many equal queries waiting.
    pub fn add_waiter(&mut self, id: TaskId, waiter: Waiter) -> Option<Waiter> {
        let task = self
            .tasks
            .get_mut(&id)
            .expect("the caller has just found the task");
        if !task.has_room_for(&waiter) {
            return Some(waiter);
        }
        task.client.get_or_insert(waiter.client());
        task.waiters.push(waiter);
        self.waiters += 1;
        None
    }

    pub fn running_in(&self, flow: FlowId) -> u32 {
        self.running_by_flow[flow.index()]
    }

    fn remove(&mut self, id: TaskId) -> Option<Box<Task>> {
        let task = self.tasks.remove(&id)?;
        if let Some(hash) = task.question_hash
            && let Ok(entry) = self
                .by_question
                .find_entry(hash, |(_, task_id)| *task_id == id)
        {
            entry.remove();
        }
        self.waiters -= task.waiters.len();
        self.running -= usize::from(task.started.is_some());
        self.running_by_flow[task.flow.index()] -= u32::from(task.started.is_some());
        Some(task)
    }
}

/// The table, as the thread's runtime and its miss queues share it.
#[derive(Default)]
pub struct Tasks {
    pub(crate) table: RefCell<TaskTable>,
    /// Whether the thread should do without what is optional.
    pub(crate) is_short_of_room: Cell<bool>,
}

/// Removes a task from the table when its future ends or is dropped.
struct TaskGuard(Rc<Tasks>, TaskId);

impl Drop for TaskGuard {
    fn drop(&mut self) {
        self.0.remove(self.1);
    }
}

impl Tasks {
    pub fn is_short_of_room(&self) -> bool {
        self.is_short_of_room.get()
    }

    /// Returns the `limit` questions that have waited longest, in no order.
    pub(crate) fn outstanding(&self, limit: usize) -> Vec<OutstandingQuery> {
        let table = self.table.borrow();
        let mut tasks: Vec<_> = table
            .tasks
            .values()
            .filter_map(|task| Some((task, task.question.as_ref()?)))
            .collect();
        if tasks.len() > limit {
            tasks.select_nth_unstable_by_key(limit, |(task, _)| task.arrived);
        }
        let oldest = tasks
            .into_iter()
            .take(limit)
            .map(|(task, query_key)| OutstandingQuery {
                question: query_key.question.clone(),
                view: query_key.view,
                client: task.client,
                waiters: task.waiters.len(),
                arrived: task.arrived,
            });
        oldest.collect()
    }

    /// Removes a task, and ends its work at once.
    pub(crate) fn remove(&self, id: TaskId) -> Option<Box<Task>> {
        let mut task = self.table.borrow_mut().remove(id)?;
        task.work = None;
        Some(task)
    }

    /// Lists work that no client waits for, and returns the future that runs it.
    pub(crate) fn in_background(
        self: &Rc<Self>,
        flow: FlowId,
        now: Micros,
        work: LocalBoxFuture<'static, ()>,
    ) -> impl Future<Output = ()> + use<> {
        let id = self.table.borrow_mut().insert(Task::new(flow, None, now));
        self.start(id, now, work)
    }

    /// Gives a task its work, and returns the future that runs it for as long as the task is in the table.
    pub(crate) fn start(
        self: &Rc<Self>,
        id: TaskId,
        now: Micros,
        work: LocalBoxFuture<'static, ()>,
    ) -> impl Future<Output = ()> + use<> {
        let TaskTable {
            tasks,
            running,
            running_by_flow,
            ..
        } = &mut *self.table.borrow_mut();
        let task = tasks
            .get_mut(&id)
            .expect("the caller has just found the task");
        task.started = Some(now);
        task.work = Some(work);
        *running += 1;
        running_by_flow[task.flow.index()] += 1;
        let guard = TaskGuard(self.clone(), id);
        std::future::poll_fn(move |context| {
            let TaskGuard(tasks, id) = &guard;
            let work = tasks
                .table
                .borrow_mut()
                .tasks
                .get_mut(id)
                .and_then(|task| task.work.take());
            let Some(mut work) = work else {
                return Poll::Ready(());
            };
            let outcome = work.as_mut().poll(context);
            if let Some(task) = tasks.table.borrow_mut().tasks.get_mut(id) {
                task.work = Some(work);
            }
            outcome
        })
    }
}
