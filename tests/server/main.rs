//! The real binary, against NSD and real clients. A test that uses the network has a namespace of its own.

mod authority;
mod clients;
mod commands;
mod config;
mod encrypted_clients;
mod encrypted_servers;
mod load;
mod tls;
mod trust;
mod xdp;
mod zones;

use zonecut_tests::Chain;
use zonecut_tests::real::Site;

const BINARY: &str = env!("CARGO_BIN_EXE_zonecut");
const NSEC3: Chain = Chain::Nsec3 { iterations: 1 };
const WWW: &str = "www.shop.example";
const SHOP: &str = "shop.example";

/// `shop.example` on host 1, with TXT records of 1,000 bytes at `medium` and 5,000 at `large`.
fn shop(chain: impl Into<Option<Chain>>) -> Site {
    let mut site = Site::new(BINARY, chain.into());
    site.tree.delegate(SHOP, &[1]);
    let text = |strings: usize| format!("\"{}\" ", "x".repeat(249)).repeat(strings);
    site.tree.add(SHOP, &format!("medium TXT {}\nlarge TXT {}\n*.any A 192.0.2.9", text(4), text(20)));
    site
}
