//! Connections from clients.

mod census;
mod framed;
mod front;

use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use census::Census;
use front::Front;
use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;
use tokio::task::LocalSet;
use zonecut_resolver::{Counter, Counters};
use zonecut_worker::{Commons, Mailbox};

use crate::limits;

pub struct Listener(Socket);

impl Listener {
    /// One for each thread, all on the same address.
    pub fn bind(address: SocketAddr, count: usize) -> io::Result<Vec<Self>> {
        let bind = |is_shared: bool| {
            let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
            socket.set_reuse_address(true)?;
            socket.set_reuse_port(is_shared)?;
            socket.set_tcp_nodelay(true)?;
            if address.is_ipv6() {
                socket.set_only_v6(true)?;
            }
            socket.bind(&address.into())?;
            io::Result::Ok(socket)
        };
        // A port that is open for sharing would take us in without a word, beside another server.
        drop(bind(false)?);
        (0..count)
            .map(|_| bind(true).and_then(|socket| socket.listen(limits::BACKLOG).map(|()| Self(socket))))
            .collect()
    }
}

/// Serves on the calling thread, and returns only if it cannot start.
pub fn serve_clients(
    commons: Arc<Commons>,
    workers: Vec<Arc<Mailbox>>,
    counters: Arc<Counters>,
    listeners: Vec<Listener>,
) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (front, census) = (Rc::new(Front::new(commons, workers, counters)), Rc::new(Census::default()));
    LocalSet::new().block_on(&runtime, async {
        for Listener(socket) in listeners {
            tokio::task::spawn_local(accept(TcpListener::from_std(socket.into())?, front.clone(), census.clone()));
        }
        std::future::pending().await
    })
}

async fn accept(listener: TcpListener, front: Rc<Front>, census: Rc<Census>) {
    loop {
        match listener.accept().await {
            Ok((stream, client)) => {
                let front = front.clone();
                census.admit(async move |activity| {
                    _ = framed::serve(stream, &front.session(client.ip(), Counter::QueriesTcp, activity)).await
                });
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(_) => {
                census.displace_one();
                tokio::time::sleep(limits::ACCEPT_PAUSE).await;
            }
        }
    }
}
