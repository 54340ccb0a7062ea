//! A worker's implementation of the resolver's `Runtime`, with real time and real sockets.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use futures_util::FutureExt;
use rand::RngCore;
use rand::rngs::ThreadRng;
use zonecut_io::{Reactor, ReturnPath, UpstreamEvent};
use zonecut_metrics::{Counter, Limit};
use zonecut_resolver::{
    ExchangeError, LocalBoxFuture, LocalViews, Micros, OutgoingQuery, Runtime, seconds,
};
use zonecut_serve::{MessageType, ServeContext, Tap, TapDetails, TapPath};
use zonecut_wire::{HEADER_LEN, Name, Transport};

use crate::miss::queue::MissRuntime;
use crate::miss::tasks::Tasks;
use crate::sched::executor;
use crate::sched::fair_queue::FlowId;
use crate::sched::timers::Timers;
use crate::upstream::stream::StreamUpstream;
use crate::upstream::udp::Exchange;
use crate::{Mailbox, ServerState};

pub(crate) struct WorkerRuntime {
    pub state: Arc<ServerState>,
    pub mailbox: Arc<Mailbox>,
    pub timers: Rc<Timers>,
    pub io: Rc<RefCell<Reactor>>,
    pub views: RefCell<LocalViews>,
    pub unix_time: Cell<u64>,
    /// A cryptographic generator that reseeds itself from the kernel.
    pub random: RefCell<ThreadRng>,
    pub stream_upstream: Arc<dyn StreamUpstream>,
    pub tasks: Rc<Tasks>,
    /// Each exchange over a connection holds a clone.
    pub stream_exchanges: Rc<()>,
}

impl Runtime for WorkerRuntime {
    fn now(&self) -> Micros {
        self.timers.now.get()
    }

    fn unix_time(&self) -> u64 {
        self.unix_time.get()
    }

    fn views(&self) -> LocalViews {
        self.views.borrow_mut().follow(&self.state.config().views)
    }

    fn random(&self) -> u64 {
        self.random.borrow_mut().next_u64()
    }

    fn is_short_of_room(&self) -> bool {
        self.tasks.is_short_of_room()
    }

    fn spawn(&self, task: LocalBoxFuture<'static, ()>) {
        let flow = executor::running_flow();
        executor::spawn(
            &self.mailbox,
            flow,
            self.tasks.in_background(flow, self.now(), task),
        );
    }

    fn sleep_until(&self, when: Micros) -> LocalBoxFuture<'static, ()> {
        Box::pin(self.timers.sleep_until(when))
    }

    fn exchange(
        &self,
        query: OutgoingQuery,
    ) -> LocalBoxFuture<'static, Result<Vec<u8>, ExchangeError>> {
        let config = self.state.config();
        let way = TapPath {
            peer: query.endpoint.address,
            own: None,
            transport: query.endpoint.transport,
        };
        if !config
            .taps
            .iter()
            .any(|tap| tap.wants(MessageType::ToServer) || tap.wants(MessageType::FromServer))
        {
            return self.dispatch(query);
        }
        let name = Name::from_wire(&query.message[HEADER_LEN..]);
        let mut details = TapDetails {
            zone: name.map(|name| name.suffix(query.zone_labels.min(name.label_count()))),
            ..TapDetails::default()
        };
        Tap::record(
            &config.taps,
            &self.mailbox.counters,
            MessageType::ToServer,
            way,
            || details.clone(),
            &query.message,
        );
        details.query_time = Some(std::time::SystemTime::now());
        let taps = config.taps.clone();
        let counters = self.mailbox.counters.clone();
        let reply = self.dispatch(query);
        Box::pin(async move {
            reply.await.inspect(|reply| {
                Tap::record(
                    &taps,
                    &counters,
                    MessageType::FromServer,
                    way,
                    || details.clone(),
                    reply,
                )
            })
        })
    }
}

impl MissRuntime for WorkerRuntime {
    fn micros(&self) -> Micros {
        self.now()
    }

    fn exchanges(&self) -> usize {
        self.io.borrow().exchange_counts().0 + Rc::strong_count(&self.stream_exchanges) - 1
    }

    fn spawn_in(&self, flow: FlowId, task: impl Future<Output = ()> + 'static) {
        executor::spawn(&self.mailbox, flow, task);
    }

    fn send_reply(
        &self,
        peer: ReturnPath,
        write: impl FnOnce(&ServeContext<'_>, &mut [u8]) -> usize,
    ) {
        let config = self.state.config();
        let now = seconds(self.now());
        let context =
            config.serve_context(&self.mailbox.counters, now, || self.state.clock.unix_time());
        self.io.borrow_mut().send(peer, |out| write(&context, out));
    }
}

impl WorkerRuntime {
    fn dispatch(
        &self,
        query: OutgoingQuery,
    ) -> LocalBoxFuture<'static, Result<Vec<u8>, ExchangeError>> {
        let OutgoingQuery {
            endpoint,
            tls_peer,
            message,
            is_retry,
            zone_labels: _,
        } = query;
        if endpoint.transport != Transport::Udp {
            let counted = self.stream_exchanges.clone();
            let reply = self.stream_upstream.exchange(endpoint, tls_peer, message);
            return Box::pin(reply.inspect(|_| drop(counted)));
        }
        // A retry takes a socket, which also gets ICMP errors, fragments, and responses by any interface.
        let id = self
            .io
            .borrow_mut()
            .start_exchange(endpoint.address, message, !is_retry);
        Box::pin(Exchange {
            io: self.io.clone(),
            id,
        })
    }

    /// Sends the UDP queries that the last tasks have queued.
    pub fn send_queued(&self) {
        let counters = &self.mailbox.counters;
        self.io.borrow_mut().flush_queries(
            &self.state.config().settings().outgoing,
            &mut |event| match event {
                UpstreamEvent::SentByXdp => counters.count(Counter::UpstreamXdp),
                UpstreamEvent::SourceLost(source) => counters.report(
                    Limit::LostSource,
                    seconds(self.now()),
                    format_args!("{source}; any others are used"),
                ),
            },
        );
    }
}
