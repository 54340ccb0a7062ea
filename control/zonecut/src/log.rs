//! Log lines go through a bounded queue to a thread of their own, so a blocked stderr never stops a worker.

use std::io::{self, Write};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, SyncSender};
use std::time::Duration;

use tracing::Level;

const QUEUED_LINES: usize = 1024;
const LAST_WORDS: Duration = Duration::from_millis(500);

pub static DROPPED_LINES: AtomicU64 = AtomicU64::new(0);

enum Message {
    Line(Vec<u8>),
    Flush(SyncSender<()>),
}

struct Queue(SyncSender<Message>);

/// Dropping it gives the queued lines a moment to be written.
pub struct Log(SyncSender<Message>);

impl Write for Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if self.0.try_send(Message::Line(line.to_vec())).is_err() {
            DROPPED_LINES.fetch_add(1, Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub fn start(is_verbose: bool) -> io::Result<Log> {
    let (sender, messages) = mpsc::sync_channel(QUEUED_LINES);
    std::thread::Builder::new().name("log".into()).spawn(move || {
        for message in messages {
            match message {
                Message::Line(line) => {
                    _ = io::stderr().write_all(&line).map_err(|_| DROPPED_LINES.fetch_add(1, Relaxed))
                }
                Message::Flush(done) => _ = done.send(()),
            }
        }
    })?;
    let (log, level) = (Log(sender.clone()), if is_verbose { Level::DEBUG } else { Level::INFO });
    tracing_subscriber::fmt()
        .with_ansi(false)
        .with_target(false)
        .with_max_level(level)
        .with_writer(move || Queue(sender.clone()))
        .init();
    Ok(log)
}

impl Drop for Log {
    fn drop(&mut self) {
        let (done, flushed) = mpsc::sync_channel(1);
        if self.0.try_send(Message::Flush(done)).is_ok() {
            _ = flushed.recv_timeout(LAST_WORDS);
        }
    }
}
