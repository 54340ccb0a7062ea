//! Starting the workers, the control thread and the stream threads.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::thread::JoinHandle;

use core_affinity::CoreId;
use tokio::sync::{mpsc, oneshot};
use zonecut_io::{Backend, Io, xdp};
use zonecut_resolver::{Counters, run_control};
use zonecut_streams::{Outbound, Service};
use zonecut_worker::{Commons, Mailbox, Worker};

use super::listen::Listeners;
use crate::Result;
use crate::config::Config;

/// Connections carry a small share of most resolvers' queries.
const WORKERS_FOR_STREAM_THREAD: usize = 2;

pub struct Threads {
    pub workers: Vec<Arc<Mailbox>>,
    pub control: Arc<Mailbox>,
    pub counters: Vec<Arc<Counters>>,
    pub outbound: Arc<Outbound>,
    pub service: Arc<Service>,
    pub addresses: Vec<SocketAddr>,
    backend: Backend,
    attachments: Vec<xdp::Attachment>,
    /// Dropping a sender stops its worker.
    running: Vec<(oneshot::Sender<()>, JoinHandle<()>)>,
}

pub fn choose_backend(wanted: Option<Backend>) -> Result<Backend> {
    if wanted == Some(Backend::Mmsg) {
        return Ok(Backend::Mmsg);
    }
    match Io::probe_uring() {
        Ok(()) => Ok(Backend::Uring),
        Err(error) if wanted.is_none() => {
            tracing::warn!("io_uring is not available ({error}), so recvmmsg is used");
            Ok(Backend::Mmsg)
        }
        Err(error) => Err(format!("io_uring is not available: {error}; it needs Linux 6.1 and a sandbox that allows it, or else set `io = \"auto\"`").into()),
    }
}

pub fn run_control_thread(
    commons: Arc<Commons>,
    mailbox: Arc<Mailbox>,
    outbound: Arc<Outbound>,
    backend: Backend,
) -> io::Result<()> {
    let worker = Worker::new(commons, mailbox, outbound, Io::new(backend, Vec::new(), Vec::new())?);
    worker.run(run_control(worker.resolver.clone()))
}

impl Threads {
    /// If a thread fails, the receiver gets the reason.
    pub fn start(
        commons: &Arc<Commons>,
        config: &Config,
        listen: Option<Vec<SocketAddr>>,
    ) -> Result<(Self, mpsc::UnboundedReceiver<String>)> {
        let fixed = &config.fixed;
        let backend = choose_backend(fixed.io)?;
        let count = fixed.cpus.len();
        let mut listeners = Listeners::bind(listen, count, count.div_ceil(WORKERS_FOR_STREAM_THREAD))?;
        fixed.encrypted.iter().try_for_each(|(transport, address)| listeners.add_stream(*transport, *address))?;
        let Listeners { addresses, udp, streams } = listeners;
        let (attachments, xdp_sockets) = xdp::attach(&fixed.xdp_interfaces, &addresses, count)?;
        let (outbound, service) = (Outbound::start(config.roots.clone())?, Service::new()?);
        config.tls.iter().for_each(|tls| service.set(&tls.certificate, &tls.doh_path));
        let (failed, failure) = mpsc::unbounded_channel();
        let spawn = |name: String, body: Box<dyn FnOnce() -> io::Result<()> + Send>| {
            let failed = failed.clone();
            std::thread::Builder::new().name(name.clone()).spawn(move || {
                if let Err(error) = body() {
                    _ = failed.send(format!("{name} failed: {error}"));
                }
            })
        };

        let mut running = Vec::new();
        let workers = (0..count).map(|_| Mailbox::new()).collect::<io::Result<Vec<_>>>()?;
        for (number, ((listeners, xdp_sockets), cpu)) in
            udp.into_iter().zip(xdp_sockets).zip(fixed.cpus.clone()).enumerate()
        {
            let (commons, mailbox, outbound) = (commons.clone(), workers[number].clone(), outbound.clone());
            let (stop, stopped) = oneshot::channel::<()>();
            let body = move || {
                // Pinned first, so that its memory comes from its own NUMA node.
                if let Some(id) = cpu.filter(|id| !core_affinity::set_for_current(CoreId { id: *id })) {
                    tracing::warn!("cannot pin worker {number} to CPU {id}");
                }
                Worker::new(commons, mailbox, outbound, Io::new(backend, listeners, xdp_sockets)?)
                    .run(async { _ = stopped.await })
            };
            running.push((stop, spawn(format!("worker-{number}"), Box::new(body))?));
        }

        let control = Mailbox::new()?;
        let (own_commons, mailbox, dialer) = (commons.clone(), control.clone(), outbound.clone());
        let body = move || run_control_thread(own_commons, mailbox, dialer, backend);
        spawn("control".into(), Box::new(body))?;

        let mut counters: Vec<_> = workers.iter().chain([&control]).map(|mailbox| mailbox.counters.clone()).collect();
        for (number, listeners) in streams.into_iter().enumerate() {
            let (commons, workers, own_counters) = (commons.clone(), workers.clone(), Arc::<Counters>::default());
            counters.push(own_counters.clone());
            let service = service.clone();
            spawn(
                format!("streams-{number}"),
                Box::new(|| zonecut_streams::serve_clients(commons, service, workers, own_counters, listeners)),
            )?;
        }
        Ok((Self { workers, control, counters, outbound, service, addresses, backend, attachments, running }, failure))
    }

    pub fn announce(&self, sample: &str) {
        for xdp::Attachment { interface, queues, is_zero_copy, .. } in &self.attachments {
            tracing::info!(
                "AF_XDP on {interface}; queues: {queues}; mode: {}",
                if *is_zero_copy { "zero-copy" } else { "copy" }
            );
        }
        let addresses: Vec<_> = self.addresses.iter().map(SocketAddr::to_string).collect();
        let backend = if self.backend == Backend::Uring { "io_uring" } else { "recvmmsg" };
        tracing::info!("listening on {} with {backend}", addresses.join(", "));
        let first = self.addresses[0];
        let loopback = if first.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { IpAddr::from(Ipv6Addr::LOCALHOST) };
        tracing::info!(
            "try: dig @{} -p {} {sample}",
            if first.ip().is_unspecified() { loopback } else { first.ip() },
            first.port()
        );
    }
}

/// Waits for the workers to let go of their ports, so that a successor can start at once.
impl Drop for Threads {
    fn drop(&mut self) {
        let threads: Vec<_> = self.running.drain(..).map(|(_stop, thread)| thread).collect();
        threads.into_iter().for_each(|thread| drop(thread.join()));
    }
}
