//! The authoritative side of the DNS: master files.
#![forbid(unsafe_code)]

pub mod master;
pub mod text;
