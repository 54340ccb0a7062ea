//! `zonecut serve`. The main thread starts the others, and then attends to signals, commands and trust anchors.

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
pub use threads::choose_backend;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::LocalSet;
use trust::Trust;
use zonecut_cache::{Cache, Delegation};
use zonecut_resolver::{Settings, Shared};
use zonecut_serve::Access;
use zonecut_worker::{Clock, Commons};

use crate::Result;
use crate::config::{Config, Fixed};
use crate::ctl::ControlSocket;

struct Daemon {
    file: Option<PathBuf>,
    /// As the config had it at the start.
    fixed: Fixed,
    commons: Arc<Commons>,
    threads: Threads,
    trust: RefCell<Trust>,
}

pub fn commons_for(config: &Config) -> Arc<Commons> {
    let cache = Cache::new(config.fixed.cache_bytes, Delegation::root(config.hints.clone()));
    let settings = Settings { anchors: Trust::new(config).anchors(), ..config.settings.clone() };
    let (clock, access) = (Clock::new(config.fixed.start_time), ArcSwap::from_pointee(Access::new(&config.allow)));
    Arc::new(Commons { shared: Arc::new(Shared::new(cache, settings)), clock, access })
}

pub fn run(file: Option<PathBuf>, listen: Vec<SocketAddr>) -> Result<()> {
    memory::put_off_huge_pages()?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    LocalSet::new().block_on(&runtime, async {
        let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let mut hangup = signal(SignalKind::hangup())?;
        let config = Config::load(file.as_deref())?;
        config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        if let Err(error) = zonecut_io::raise_file_limit() {
            tracing::warn!("cannot raise the limit on open files: {error}");
        }
        let socket = config.fixed.control_socket.as_deref().map(ControlSocket::bind).transpose()?;
        let commons = commons_for(&config);
        let listen = Some(listen).filter(|listen| !listen.is_empty()).or(config.fixed.listen.clone());
        let (threads, mut failure) = Threads::start(&commons, &config, listen)?;
        tracing::info!("{}", config.summary());
        config
            .fixed
            .encrypted
            .iter()
            .for_each(|(transport, address)| tracing::info!("listening on {address} for {transport}"));
        threads.announce();

        let trust = RefCell::new(Trust::new(&config));
        let daemon = Rc::new(Daemon { file, fixed: config.fixed, commons, threads, trust });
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
