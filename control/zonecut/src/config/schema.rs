//! The config file as it is written. A key that is left out is `None`, or has the default that is set here.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use ipnet::IpNet;
use serde::Deserialize;
use toml::Spanned;
use zonecut_io::Backend;
use zonecut_resolver::{IdelegMode, Revalidation};
use zonecut_wire::Name;

use super::values::{CacheSize, Listen, Text};

macro_rules! tables {
    ($($table:ident { $($key:ident: $kind:ty,)* })*) => {$(
        #[derive(Default, Deserialize)]
        #[serde(default, deny_unknown_fields, rename_all = "kebab-case", expecting = "a table")]
        pub struct $table {
            $(pub $key: $kind,)*
        }
    )*};
}

/// With its place in the file, for errors that involve more than the value itself.
pub type Key<T> = Option<Spanned<T>>;

tables! {
    File {
        server: Server,
        resolver: Resolver,
        dnssec: Dnssec,
        delegation: Delegation,
        encryption: Encryption,
        tls: Tls,
        authority: Authority,
        cache: Cache,
        testing: Option<Testing>,
    }
    Server {
        listen: Key<Vec<Text<Listen>>>,
        workers: Key<NonZeroUsize>,
        cpus: Key<Vec<usize>>,
        io: Option<Text<Option<Backend>>>,
        xdp_interfaces: Vec<String>,
        allow: Option<Vec<Text<IpNet>>>,
        control_socket: Key<PathBuf>,
        metrics: Key<Text<Listen>>,
    }
    Resolver {
        root_hints: Key<PathBuf>,
        ipv4: Key<bool>,
        ipv6: Option<bool>,
        query_loopback: Option<bool>,
        qname_minimisation: Option<bool>,
        randomize_case: Option<bool>,
        special_use_names: Option<bool>,
    }
    Dnssec {
        validate: Option<bool>,
        trust_anchors: Key<PathBuf>,
        anchor_state: Key<PathBuf>,
        negative_trust_anchors: Vec<Text<Name>>,
        aggressive_nsec: Option<bool>,
    }
    Delegation {
        ideleg: Option<Text<IdelegMode>>,
        revalidation: Option<Text<Revalidation>>,
        ns2: bool,
        deleg: bool,
    }
    Encryption {
        policy: Key<Text<zonecut_resolver::Encryption>>,
        ca_file: Key<PathBuf>,
    }
    Tls {
        certificate: Key<PathBuf>,
        key: Key<PathBuf>,
        dot: Key<Vec<Text<Listen>>>,
        doh: Key<Vec<Text<Listen>>>,
        doq: Key<Vec<Text<Listen>>>,
        doh_path: Key<String>,
    }
    Authority {
        zones: Vec<Spanned<ZoneFile>>,
        rate_limit: Option<u32>,
    }
    ZoneFile {
        file: Key<PathBuf>,
        origin: Option<Text<Name>>,
    }
    Cache {
        size: Option<Text<CacheSize>>,
        min_ttl: Key<u32>,
        max_ttl: Option<u32>,
        max_negative_ttl: Option<u32>,
        prefetch: Option<bool>,
        serve_stale: Option<bool>,
    }
    Testing {
        start_time: Option<u32>,
        server_port: Option<u16>,
    }
}
