//! The resolver: ordinary async code over [`Runtime`], which a worker or a simulator provides.
//!
//! A question goes down through `chain` (aliases and the cache), `iterate` (cut by cut), `inquiry` (one zone's
//! servers) and `exchange` (one packet). The reply comes up through `reply`, then `referral` or `link`.
#![forbid(unsafe_code)]

mod aliases;
mod budget;
mod candidate;
mod chain;
mod child;
mod context;
mod counters;
mod deleg;
mod exchange;
mod failure;
mod gates;
mod ideleg;
mod inquiry;
mod iterate;
mod jobs;
pub mod limits;
mod link;
mod minimise;
mod ns2;
mod presence;
mod recall;
mod referral;
mod renewal;
mod reply;
mod resolver;
mod revalidate;
mod roster;
mod runtime;
mod services;
mod settings;
mod special;
mod stale;
mod synthesis;
pub mod trace;
mod trust;
mod verify;

pub use counters::{Counter, Counters};
pub use failure::{Cause, Failure, Fault};
pub use renewal::run_control;
pub use resolver::{Request, Resolver, Shared};
pub use runtime::{Credentials, Endpoint, ExchangeError, MILLISECOND, Micros, Runtime, SECOND, Task, seconds};
pub use settings::{Encryption, IdelegMode, Revalidation, Settings};
pub use zonecut_cache::Transport;
