//! `zonecut serve` and `zonecut authority`. The main thread starts the others, and then attends to signals, commands
//! and trust anchors.

mod commands;
mod listen;
mod memory;
mod threads;
mod trust;

use std::cell::RefCell;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

use arc_swap::ArcSwap;
use threads::Threads;
pub use threads::{choose_backend, run_control_thread};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio::task::LocalSet;
use trust::Trust;
use zonecut_authority::Catalog;
use zonecut_cache::{Cache, Delegation};
use zonecut_resolver::{Settings, Shared};
use zonecut_serve::Access;
use zonecut_worker::{Clock, Commons};

use crate::Result;
use crate::config::{Config, Fixed, Role};
use crate::ctl::ControlSocket;

pub struct Daemon {
    pub commons: Arc<Commons>,
    role: Role,
    file: Option<PathBuf>,
    /// As the config had it at the start.
    fixed: Fixed,
    threads: Threads,
    trust: RefCell<Trust>,
}

/// What the main thread has to attend to.
pub struct Duties {
    socket: Option<ControlSocket>,
    failure: mpsc::UnboundedReceiver<String>,
}

impl Daemon {
    /// With a control socket it has to be called inside a tokio runtime.
    pub fn launch(role: Role, file: Option<PathBuf>, listen: Vec<SocketAddr>) -> Result<(Self, Duties)> {
        let mut config = Config::load(file.as_deref(), &role)?;
        config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        tracing::info!("{}", config.summary());
        if let Err(error) = zonecut_io::raise_file_limit() {
            tracing::warn!("cannot raise the limit on open files: {error}");
        }
        let socket = config.fixed.control_socket.as_deref().map(ControlSocket::bind).transpose()?;
        let (commons, sample) = (commons_for(&config), config.zones.first().map(|zone| format!("{} SOA", zone.origin)));
        publish_zones(&commons, &role, &mut config)?;
        let listen = Some(listen).filter(|listen| !listen.is_empty()).or(config.fixed.listen.clone());
        let (threads, failure) = Threads::start(&commons, &config, listen)?;
        config
            .fixed
            .encrypted
            .iter()
            .for_each(|(transport, address)| tracing::info!("listening on {address} for {transport}"));
        threads.announce(sample.as_deref().unwrap_or("example.com"));
        let trust = RefCell::new(Trust::new(&config));
        Ok((Self { commons, role, file, fixed: config.fixed, threads, trust }, Duties { socket, failure }))
    }

    pub fn address(&self) -> SocketAddr {
        self.threads.addresses[0]
    }
}

fn publish_zones(commons: &Commons, role: &Role, config: &mut Config) -> std::result::Result<(), String> {
    if matches!(role, Role::Resolver) {
        return Ok(());
    } else if config.zones.is_empty() {
        return Err("there is no zone to serve; name a zone file, or set `authority.zones`".into());
    }
    let catalog = Catalog::new(std::mem::take(&mut config.zones), config.rate_limit);
    let old = commons.authority.swap(Some(Arc::new(Box::new(catalog))));
    // Freeing a large zone takes a while, and must not fall to a worker that was still reading it.
    while old.as_ref().is_some_and(|old| Arc::strong_count(old) > 1) {
        std::thread::yield_now();
    }
    Ok(())
}

pub fn commons_for(config: &Config) -> Arc<Commons> {
    let cache = Cache::new(config.fixed.cache_bytes, Delegation::root(config.hints.clone()));
    let settings = Settings { anchors: Trust::new(config).anchors(), ..config.settings.clone() };
    let (clock, access) = (Clock::new(config.fixed.start_time), ArcSwap::from_pointee(Access::new(&config.allow)));
    Arc::new(Commons { shared: Arc::new(Shared::new(cache, settings)), clock, access, authority: Default::default() })
}

pub fn run(role: Role, file: Option<PathBuf>, listen: Vec<SocketAddr>) -> Result<()> {
    memory::put_off_huge_pages()?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    LocalSet::new().block_on(&runtime, async {
        let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let mut hangup = signal(SignalKind::hangup())?;
        let (daemon, Duties { socket, mut failure }) = Daemon::launch(role, file, listen)?;
        let daemon = Rc::new(daemon);
        tokio::task::spawn_local(daemon.clone().track_anchors());
        let commanded = daemon.clone();
        let mut commands = std::pin::pin!(async {
            match &socket {
                Some(socket) => socket.serve(move |request| commanded.obey(request)).await,
                None => std::future::pending().await,
            }
        });
        loop {
            tokio::select! {
                _ = terminate.recv() => break,
                _ = interrupt.recv() => break,
                _ = hangup.recv() => drop(daemon.reload()),
                Some(error) = failure.recv() => return Err(error.into()),
                () = &mut commands => {}
            }
        }
        tracing::info!("stopping");
        Ok(())
    })
}
