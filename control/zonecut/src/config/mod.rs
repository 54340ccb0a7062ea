//! The config, checked and with the files that it names read in.

pub mod anchor_state;
mod roots;
mod schema;
mod source;
mod tls;
mod values;
mod zones;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use ipnet::IpNet;
use schema::Key;
use source::Source;
use tls::Tls;
use values::Text;
use zonecut_authority::Zone;
use zonecut_authority::text::FileError;
use zonecut_cache::Server;
use zonecut_dnssec::{Anchors, TrustPoint};
use zonecut_io::Backend;
use zonecut_resolver::{Settings, Transport};
use zonecut_streams::Roots;
use zonecut_wire::codes::DNS_PORT;

const DEFAULT_CACHE_BYTES: usize = 256 << 20;
const DEFAULT_ALLOW: [&str; 2] = ["127.0.0.0/8", "::1/128"];
const EVERYONE: [&str; 2] = ["0.0.0.0/0", "::/0"];
const DEFAULT_RATE_LIMIT: u32 = 200;
const MOST_WORKERS: usize = 1024;
/// Clocks count in 32 bits, and RFC 2181 ends TTLs here.
const LONGEST_TTL: u32 = i32::MAX as u32;

pub enum Role {
    Resolver,
    /// With the zone files of the command line.
    Authority(Vec<PathBuf>),
}

/// What only a restart can change.
#[derive(Clone, PartialEq, Eq)]
pub struct Fixed {
    /// `None` for the default, which gives way where it cannot be bound.
    pub listen: Option<Vec<SocketAddr>>,
    pub encrypted: Vec<(Transport, SocketAddr)>,
    /// For each worker, the CPU that it is pinned to.
    pub cpus: Vec<Option<usize>>,
    pub io: Option<Backend>,
    pub xdp_interfaces: Vec<String>,
    pub control_socket: Option<PathBuf>,
    pub cache_bytes: usize,
    pub is_testing: bool,
    pub start_time: Option<u64>,
}

pub struct Config {
    pub fixed: Fixed,
    pub zones: Vec<Zone>,
    pub rate_limit: u32,
    pub tls: Option<Tls>,
    pub roots: Roots,
    pub allow: Vec<IpNet>,
    pub hints: Vec<Server>,
    pub settings: Settings,
    /// The file for RFC 5011, and what it holds.
    pub anchor_state: Option<(PathBuf, Vec<TrustPoint>)>,
    pub warnings: Vec<String>,
}

fn value<T: Clone>(key: &Key<T>) -> Option<T> {
    key.as_ref().map(|key| key.get_ref().clone())
}

fn plain<T: Clone>(list: &[Text<T>]) -> Vec<T> {
    list.iter().map(|text| text.0.clone()).collect()
}

impl Config {
    /// Without a file, all is default.
    pub fn load(file: Option<&Path>, role: &Role) -> Result<Self, FileError> {
        let source = file.map(Source::read).transpose()?.unwrap_or_default();
        let file = source.parse()?;
        let (fixed, tls) = (Fixed::new(&source, &file)?, Tls::load(&source, &file.tls)?);
        let designations = tls.as_ref().map(|tls| tls.designations(&fixed.encrypted)).unwrap_or_default();
        let settings = Settings { designations, ..settings(&source, &file)? };
        let hints = file
            .resolver
            .root_hints
            .as_ref()
            .map_or_else(|| roots::hints(None), |key| source.load(key, |path| roots::hints(Some(path))))?;
        let state_key = file.dnssec.anchor_state.as_ref().filter(|_| file.dnssec.validate != Some(false));
        let anchor_state = state_key
            .map(|key| source.load(key, anchor_state::read).map(|points| (source.path(key), points)))
            .transpose()?;
        let mut warnings: Vec<_> = roots::unusable_anchors(&settings.anchors).collect();
        warnings.extend(file.server.metrics.as_ref().map(|_| "`server.metrics` has no effect in this version".into()));
        if !hints.iter().flat_map(|server| &server.addresses).any(|address| settings.may_query(*address)) {
            warnings.push("no root server may be asked; see `ipv4`, `ipv6` and `query-loopback`".into());
        }
        let (default_allow, zones) = match role {
            Role::Resolver => (DEFAULT_ALLOW, Vec::new()),
            Role::Authority(files) => (EVERYONE, zones::read(&source, &file.authority, files)?),
        };
        if matches!(role, Role::Resolver) && !file.authority.zones.is_empty() {
            warnings.push("`authority.zones` are served only by `zonecut authority`".into());
        }
        let rate_limit = file.authority.rate_limit.unwrap_or(DEFAULT_RATE_LIMIT);
        let default_allow = || default_allow.iter().flat_map(|network| network.parse()).collect();
        let allow = file.server.allow.as_deref().map_or_else(default_allow, plain);
        Ok(Self {
            fixed,
            zones,
            rate_limit,
            tls,
            roots: tls::roots(&source, &file.encryption)?,
            allow,
            hints,
            settings,
            anchor_state,
            warnings,
        })
    }

    pub fn summary(&self) -> String {
        if !self.zones.is_empty() {
            let names: usize = self.zones.iter().map(Zone::name_count).sum();
            return format!("workers: {}; zones: {}; names: {names}", self.fixed.cpus.len(), self.zones.len());
        }
        let addresses = self.hints.iter().map(|server| server.addresses.len()).sum::<usize>();
        let anchors = self.settings.anchors.positive().map(|(zone, ds)| format!("{} for {zone}", ds.iter().count()));
        let anchors = Some(anchors.collect::<Vec<_>>().join(", ")).filter(|list| !list.is_empty());
        let anchors = anchors.map_or("no validation".into(), |list| format!("trust anchors: {list}"));
        let (workers, mebibytes) = (self.fixed.cpus.len(), self.fixed.cache_bytes >> 20);
        format!("workers: {workers}; cache: {mebibytes} MiB; root addresses: {addresses}; {anchors}")
    }
}

fn settings(source: &Source, file: &schema::File) -> Result<Settings, FileError> {
    let (schema::File { resolver, dnssec, delegation, cache, .. }, default) = (file, Settings::default());
    let mut anchors = match (dnssec.validate, &dnssec.trust_anchors) {
        (Some(false), _) => Anchors::default(),
        (_, Some(key)) => source.load(key, |path| roots::anchors(Some(path)))?,
        (_, None) => roots::anchors(None)?,
    };
    plain(&dnssec.negative_trust_anchors).into_iter().for_each(|zone| anchors.suspend(zone, None));
    let settings = Settings {
        ipv4: value(&resolver.ipv4).unwrap_or(default.ipv4),
        ipv6: resolver.ipv6.unwrap_or(default.ipv6),
        query_loopback: resolver.query_loopback.unwrap_or(default.query_loopback),
        server_port: file.testing.as_ref().and_then(|testing| testing.server_port).unwrap_or(default.server_port),
        qname_minimisation: resolver.qname_minimisation.unwrap_or(default.qname_minimisation),
        randomize_case: resolver.randomize_case.unwrap_or(default.randomize_case),
        special_use_names: resolver.special_use_names.unwrap_or(default.special_use_names),
        anchors,
        aggressive_nsec: dnssec.aggressive_nsec.unwrap_or(default.aggressive_nsec),
        ideleg: delegation.ideleg.map_or(default.ideleg, |mode| mode.0),
        revalidation: delegation.revalidation.map_or(default.revalidation, |mode| mode.0),
        ns2: delegation.ns2,
        deleg: delegation.deleg,
        encryption: value(&file.encryption.policy).map_or(default.encryption, |policy| policy.0),
        designations: default.designations,
        min_ttl: value(&cache.min_ttl).unwrap_or(default.min_ttl),
        max_ttl: cache.max_ttl.unwrap_or(default.max_ttl).min(LONGEST_TTL),
        max_negative_ttl: cache.max_negative_ttl.unwrap_or(default.max_negative_ttl).min(LONGEST_TTL),
        prefetch: cache.prefetch.unwrap_or(default.prefetch),
        serve_stale: cache.serve_stale.unwrap_or(default.serve_stale),
    };
    match (&resolver.ipv4, &cache.min_ttl) {
        (Some(key), _) if !settings.ipv4 && !settings.ipv6 => {
            Err(source.error(key, "`ipv4` and `ipv6` cannot both be false"))
        }
        (_, Some(key)) if settings.min_ttl > settings.max_ttl => Err(source.error(key, "`min-ttl` is above `max-ttl`")),
        _ => Ok(settings),
    }
}

impl Fixed {
    fn new(source: &Source, file: &schema::File) -> Result<Self, FileError> {
        let server = &file.server;
        if let Some(key) = &server.listen {
            let list = key.get_ref();
            if list.is_empty() {
                return Err(source.error(key, "`listen` needs at least one address"));
            } else if let Some((_, twice)) =
                list.iter().enumerate().find(|(index, address)| list[..*index].contains(address))
            {
                return Err(source.error(key, format_args!("{} is listed twice", twice.0.or_port(DNS_PORT))));
            }
        }
        Ok(Self {
            listen: value(&server.listen).map(|list| list.iter().map(|listen| listen.0.or_port(DNS_PORT)).collect()),
            encrypted: tls::listeners(&file.tls),
            cpus: cpus(source, server)?,
            io: server.io.and_then(|io| io.0),
            xdp_interfaces: server.xdp_interfaces.clone(),
            control_socket: server.control_socket.as_ref().map(|key| source.path(key)),
            cache_bytes: file.cache.size.map_or(DEFAULT_CACHE_BYTES, |size| size.0.0),
            is_testing: file.testing.is_some(),
            start_time: file.testing.as_ref().and_then(|testing| testing.start_time).map(u64::from),
        })
    }

    /// The keys in which `other` differs.
    pub fn changed_keys(&self, other: &Self) -> Vec<&'static str> {
        let keys = [
            ("server.listen", self.listen != other.listen),
            ("server.workers and server.cpus", self.cpus != other.cpus),
            ("tls.dot, tls.doh and tls.doq", self.encrypted != other.encrypted),
            ("server.io", self.io != other.io),
            ("server.xdp-interfaces", self.xdp_interfaces != other.xdp_interfaces),
            ("server.control-socket", self.control_socket != other.control_socket),
            ("cache.size", self.cache_bytes != other.cache_bytes),
            ("testing", (self.is_testing, self.start_time) != (other.is_testing, other.start_time)),
        ];
        keys.into_iter().filter(|(_, is_changed)| *is_changed).map(|(key, _)| key).collect()
    }
}

/// Without `cpus`, workers are pinned only if there is one for each CPU. Otherwise the choice would be arbitrary.
fn cpus(source: &Source, server: &schema::Server) -> Result<Vec<Option<usize>>, FileError> {
    let usable: Vec<_> = core_affinity::get_core_ids().unwrap_or_default().into_iter().map(|core| core.id).collect();
    let workers = value(&server.workers).map(usize::from);
    if let Some(key) = server.workers.as_ref().filter(|_| workers > Some(MOST_WORKERS)) {
        return Err(source.error(key, format_args!("there can be at most {MOST_WORKERS} workers")));
    }
    let Some(key) = &server.cpus else {
        let workers = workers.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from));
        return Ok((0..workers)
            .map(|worker| usable.get(worker).copied().filter(|_| workers == usable.len()))
            .collect());
    };
    let listed = key.get_ref();
    let workers = workers.unwrap_or(listed.len().max(1));
    if listed.len() < workers {
        return Err(
            source.error(key, format_args!("{workers} workers need as many CPUs, but {} are listed", listed.len()))
        );
    } else if let Some(cpu) = listed[..workers].iter().find(|cpu| !usable.contains(cpu)) {
        return Err(source.error(key, format_args!("this process may not use CPU {cpu}; it has {usable:?}")));
    }
    Ok(listed[..workers].iter().copied().map(Some).collect())
}
