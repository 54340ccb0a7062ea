//! Connections to authoritative servers.

use std::io;
use std::sync::Arc;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, oneshot};
use zonecut_resolver::{Endpoint, ExchangeError};
use zonecut_wire::answers_query;
use zonecut_worker::{Dialer, StreamExchange};

use crate::limits;

pub struct Outbound {
    runtime: Handle,
    connections: Arc<Semaphore>,
}

impl Outbound {
    /// Starts the thread that carries the exchanges.
    pub fn start() -> io::Result<Arc<Self>> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let handle = runtime.handle().clone();
        std::thread::Builder::new()
            .name("outbound".into())
            .spawn(move || runtime.block_on(std::future::pending::<()>()))?;
        Ok(Arc::new(Self { runtime: handle, connections: Arc::new(Semaphore::new(limits::SERVER_CONNECTIONS)) }))
    }
}

impl Dialer for Outbound {
    fn exchange(&self, endpoint: Endpoint, query: Vec<u8>) -> StreamExchange {
        let (mut sender, outcome) = oneshot::channel();
        if let Ok(permit) = self.connections.clone().try_acquire_owned() {
            self.runtime.spawn(async move {
                tokio::select! {
                    reply = over_tcp(endpoint, &query) => drop(sender.send(reply.map_err(|error| zonecut_worker::blame(&error)))),
                    () = sender.closed() => {}
                }
                drop(permit);
            });
        }
        Box::pin(async { outcome.await.unwrap_or(Err(ExchangeError::NoResources)) })
    }
}

async fn over_tcp(endpoint: Endpoint, query: &[u8]) -> io::Result<Vec<u8>> {
    let mut stream = TcpStream::connect(endpoint.address).await?;
    stream.write_all(&[&(query.len() as u16).to_be_bytes(), query].concat()).await?;
    loop {
        let mut reply = vec![0; stream.read_u16().await?.into()];
        stream.read_exact(&mut reply).await?;
        if answers_query(query, &reply) {
            return Ok(reply);
        }
    }
}
