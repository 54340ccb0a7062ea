//! Names that the resolver answers itself: special-use zones (RFC 6761) and `resolver.arpa` (RFC 9462).

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::LazyLock;

use foldhash::HashSet;
use zonecut_cache::{Answer, Stamps};
use zonecut_dnssec::SecurityStatus;
use zonecut_wire::{Name, Question, RRset, Rcode, Rtype, suffixes};

use crate::settings::Settings;

/// The TTL of the locally served zones (RFC 6303, section 3).
const TTL: u32 = 10_800;
const LOCALHOST: &[u8] = b"\x09localhost\0";
const SOA_REST: &[u8] =
    b"\x06nobody\x07invalid\0\0\0\0\x01\0\0\x0e\x10\0\0\x04\xb0\0\x09\x3a\x80\0\0\x2a\x30";
const RESOLVER_ARPA: &[u8] = b"\x08resolver\x04arpa\0";
const LOOPBACK_V4: &[u8] = b"\x03127\x07in-addr\x04arpa\0";
/// The special-use zones of RFCs 6303, 6761, 6762, 7686, 7793, 8375 and 9476.
static ZONES: LazyLock<HashSet<Vec<u8>>> = LazyLock::new(|| {
    let forward = [
        "localhost",
        "invalid",
        "test",
        "local",
        "onion",
        "alt",
        "home.arpa",
    ]
    .map(String::from);
    let v4 = [
        "0",
        "10",
        "127",
        "254.169",
        "168.192",
        "2.0.192",
        "100.51.198",
        "113.0.203",
        "255.255.255.255",
    ];
    let v4 = v4
        .map(String::from)
        .into_iter()
        .chain((16..32).map(|n| format!("{n}.172")))
        .chain((64..128).map(|n| format!("{n}.100")));
    let v6 = ["d.f", "8.e.f", "9.e.f", "a.e.f", "b.e.f", "8.b.d.0.1.0.0.2"].map(String::from);
    let v6 = v6
        .into_iter()
        .chain(["0", "1"].map(|last| format!("{last}{}", ".0".repeat(31))));
    let reverse = v4
        .map(|zone| zone + ".in-addr.arpa")
        .chain(v6.map(|zone| zone + ".ip6.arpa"));
    forward
        .into_iter()
        .chain(reverse)
        .filter_map(|zone| Some(zone.parse::<Name>().ok()?.wire().to_vec()))
        .collect()
});

/// The top-level domains of those zones.
static TOP_LEVEL: LazyLock<HashSet<&[u8]>> = LazyLock::new(|| {
    let top_levels = ZONES.iter().filter_map(|zone| top_level_of(zone));
    top_levels.collect()
});

fn top_level_of(name: &[u8]) -> Option<&[u8]> {
    suffixes(name).take_while(|suffix| suffix.len() > 1).last()
}

/// Rules nearly all names out with one lookup.
fn may_be_special(name: &Name) -> bool {
    top_level_of(name.wire()).is_some_and(|top_level| TOP_LEVEL.contains(top_level))
}

/// Returns the special-use zone that `name` lies in.
pub fn special_use_zone(name: &Name) -> Option<Name> {
    if !may_be_special(name) {
        return None;
    }
    Name::from_wire(name.suffixes().find(|suffix| ZONES.contains(*suffix))?)
}

/// Returns the answer for a special-use name, or `None` for a name that is to be resolved.
pub(crate) fn answer(question: &Question, settings: &Settings) -> Option<Answer> {
    let Question { name, rtype } = question;
    if !may_be_special(name) {
        return None;
    }
    // `resolver.arpa` is always about ourselves: another resolver's answer would send our clients there.
    let is_local = |suffix: &&[u8]| {
        *suffix == RESOLVER_ARPA || (settings.special_use_names && ZONES.contains(*suffix))
    };
    let zone = Name::from_wire(name.suffixes().find(is_local)?)?;
    // Any forward zone but the root takes the name over, whether it lies below the special-use zone or above it.
    let is_exempt = settings
        .forward_zones
        .find(&settings.authoritative_name(name, *rtype))
        .is_some()
        || settings
            .special_use_exempt
            .iter()
            .any(|exempt| name.is_subdomain_of(exempt));
    if is_exempt && zone.wire() != RESOLVER_ARPA {
        return None;
    }
    let is_apex = *name == zone;
    // A validating client needs the real parent's proof that the zone is unsigned (RFC 8375, section 4).
    if is_apex && *rtype == Rtype::DS && zone.label_count() > 1 {
        return None;
    }
    let is_localhost = zone.wire() == LOCALHOST;
    let is_loopback = match zone.label_count() {
        34 => is_apex && zone.first_label() == b"1",
        _ => zone.wire() == LOOPBACK_V4 && name.label_count() == 6,
    };
    let is_above_loopback = zone.wire() == LOOPBACK_V4 && name.label_count() < 6;
    let exists = is_localhost
        || is_loopback
        || is_above_loopback
        || zone.wire() == RESOLVER_ARPA
        || (is_apex && zone.label_count() > 1);
    let soa = [zone.wire(), SOA_REST].concat();
    let data = match *rtype {
        Rtype::A if is_localhost => Ipv4Addr::LOCALHOST.octets().to_vec(),
        Rtype::AAAA if is_localhost => Ipv6Addr::LOCALHOST.octets().to_vec(),
        Rtype::PTR if is_loopback => LOCALHOST.to_vec(),
        Rtype::NS if is_apex && exists => zone.wire().to_vec(),
        Rtype::SOA if is_apex && exists => soa,
        _ => {
            let rcode = if exists {
                Rcode::NOERROR
            } else {
                Rcode::NXDOMAIN
            };
            return Some(Answer::negative(
                rcode,
                vec![RRset::new(zone, Rtype::SOA, TTL, &soa)],
                SecurityStatus::INSECURE,
                Stamps::default(),
            ));
        }
    };
    Some(Answer::new(
        vec![RRset::new(name.clone(), *rtype, TTL, &data)],
        SecurityStatus::INSECURE,
        Stamps::default(),
    ))
}
