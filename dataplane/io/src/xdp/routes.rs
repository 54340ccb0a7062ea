//! Holds a copy of the host's rules, routes and neighbours, by which replies choose their link-layer header.
//!
//! The copy only has to know the common cases. Whenever it gives no next hop, the reply leaves by an ordinary socket,
//! and the kernel routes it.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::ArcSwapOption;
use foldhash::HashMap;
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use prefix_trie::PrefixMap;

/// The current copy, or `None` if each reply goes back to the MAC address that its query came from.
pub type SharedForwarding = Arc<ArcSwapOption<Forwarding>>;

/// The most routes that are searched one by one.
const MAX_FEW_ROUTES: usize = 32;

#[derive(Clone, Copy, Debug)]
pub struct NextHop {
    pub device: u32,
    pub gateway: Option<IpAddr>,
}

/// One routing table. A route without next hops is left to the kernel.
#[derive(Default)]
pub struct RouteTable {
    ipv4: PrefixMap<Ipv4Net, Box<[NextHop]>>,
    ipv6: PrefixMap<Ipv6Net, Box<[NextHop]>>,
    few_ipv4: FewRoutes,
    few_ipv6: FewRoutes,
}

/// The routes of one family again, longest first, each with its address and mask. A search of them is quicker than one
/// of the trie while they are few.
#[derive(Default)]
struct FewRoutes(Vec<(u128, u128, Box<[NextHop]>)>);

/// One policy routing rule.
pub struct Rule {
    pub from: IpNet,
    pub to: IpNet,
    /// The index of the table to search, or `None` if what the rule matches is left to the kernel.
    pub table: Option<usize>,
}

#[derive(Default)]
pub struct Routes {
    /// The rules of both families, in the order of their priority.
    pub rules: Vec<Rule>,
    pub tables: Vec<RouteTable>,
    /// The host's addresses, each with its device.
    pub own_addresses: HashMap<IpAddr, u32>,
}

pub struct Neighbour {
    /// The interface below the neighbour's device and its VLANs, which a frame must leave by.
    pub interface: u32,
    /// The neighbour's MAC address, ours, and the VLAN tags.
    pub link_header: Vec<u8>,
    pub mtu: usize,
    /// The kernel confirms a stale entry only when it sends by it, so the next reply must go through the kernel.
    pub is_stale: AtomicBool,
}

#[derive(Default)]
pub struct Forwarding {
    pub routes: Arc<Routes>,
    /// The neighbours by their device and address.
    pub neighbours: HashMap<(u32, IpAddr), Neighbour>,
}

#[inline]
fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

impl FewRoutes {
    /// Returns false once routes may have been left out.
    #[inline]
    fn is_complete(&self) -> bool {
        self.0.len() <= MAX_FEW_ROUTES
    }

    fn insert(&mut self, network: IpNet, next_hops: &[NextHop]) {
        if self.is_complete() {
            let mask = bits(network.netmask());
            let place = self.0.partition_point(|(_, longer, _)| *longer > mask);
            self.0
                .insert(place, (bits(network.network()), mask, next_hops.into()));
        }
    }

    #[inline]
    fn find(&self, address: u128) -> Option<&[NextHop]> {
        self.0
            .iter()
            .find(|(network, mask, _)| address & mask == *network)
            .map(|(.., next_hops)| &**next_hops)
    }
}

impl RouteTable {
    /// Adds a route, in place of any other for the same network.
    pub fn insert(&mut self, network: IpNet, next_hops: Vec<NextHop>) {
        match network {
            IpNet::V4(prefix) => {
                self.few_ipv4.insert(network, &next_hops);
                self.ipv4.insert(prefix, next_hops.into());
            }
            IpNet::V6(prefix) => {
                self.few_ipv6.insert(network, &next_hops);
                self.ipv6.insert(prefix, next_hops.into());
            }
        }
    }

    #[inline]
    fn find(&self, address: IpAddr) -> Option<&[NextHop]> {
        match address {
            IpAddr::V4(_) if self.few_ipv4.is_complete() => self.few_ipv4.find(bits(address)),
            IpAddr::V6(_) if self.few_ipv6.is_complete() => self.few_ipv6.find(bits(address)),
            IpAddr::V4(address) => Some(self.ipv4.get_lpm(&address.into())?.1),
            IpAddr::V6(address) => Some(self.ipv6.get_lpm(&address.into())?.1),
        }
    }
}

impl Routes {
    /// Returns the next hops of a packet from our address `from`.
    #[inline]
    pub fn next_hops(&self, from: IpAddr, to: IpAddr) -> &[NextHop] {
        let covers = |network: &IpNet, address: IpAddr| {
            if network.prefix_len() == 0 {
                network.addr().is_ipv4() == address.is_ipv4()
            } else {
                network.contains(&address)
            }
        };
        let mut matching = self
            .rules
            .iter()
            .filter(|rule| covers(&rule.from, from) && covers(&rule.to, to));
        let search = |rule: &Rule| {
            rule.table
                .map_or(Some(&[][..]), |table| self.tables[table].find(to))
        };
        matching.find_map(search).unwrap_or_default()
    }
}

impl Forwarding {
    /// Returns the neighbour to send a reply to, if there is one on `interface`. Clients are spread over equal routes.
    #[inline]
    pub(super) fn neighbour(&self, interface: u32, from: IpAddr, to: IpAddr) -> Option<&Neighbour> {
        let next_hops = self.routes.next_hops(from, to);
        let spread = || bits(to).count_ones();
        let (last, first) = next_hops.split_at(if next_hops.len() > 1 {
            spread() as usize % next_hops.len()
        } else {
            0
        });
        let neighbour = first.iter().chain(last).find_map(|hop| {
            self.neighbours
                .get(&(hop.device, hop.gateway.unwrap_or(to)))
                .filter(|found| found.interface == interface)
        })?;
        (!(neighbour.is_stale.load(Relaxed) && neighbour.is_stale.swap(false, Relaxed)))
            .then_some(neighbour)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_route_wins_among_few_and_among_many() {
        let routes = [
            ("0.0.0.0/0", 1),
            ("192.0.2.128/25", 2),
            ("192.0.2.0/24", 9),
            ("192.0.2.0/24", 3),
            ("2001:db8:1::/48", 4),
            ("2001:db8::/32", 5),
        ];
        for others in [0, MAX_FEW_ROUTES] {
            let mut table = RouteTable::default();
            let mut insert = |network: &str, device| {
                let gateway = None;
                table.insert(network.parse().unwrap(), vec![NextHop { device, gateway }]);
            };
            for number in 0..others {
                insert(&format!("10.{number}.0.0/16"), 9);
                insert(&format!("fd00:{number}::/32"), 9);
            }
            for (network, device) in routes {
                insert(network, device);
            }
            for (address, device) in [
                ("198.51.100.1", Some(1)),
                ("192.0.2.129", Some(2)),
                ("192.0.2.1", Some(3)),
                ("2001:db8:1::1", Some(4)),
                ("2001:db8:2::1", Some(5)),
                ("::c000:201", None),
            ] {
                let next_hops = table.find(address.parse().unwrap());
                assert_eq!(next_hops.map(|hops| hops[0].device), device, "{address}");
            }
        }
    }
}
