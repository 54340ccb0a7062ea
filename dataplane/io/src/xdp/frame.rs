//! Parses and writes Ethernet, IP and UDP headers.

use std::net::{IpAddr, SocketAddr};

pub(super) const ETHERNET_LEN: usize = 14;
pub(super) const IPV4_LEN: usize = 20;
pub(super) const IPV6_LEN: usize = 40;
pub(super) const UDP_LEN: usize = 8;
pub(super) const ETHER_IPV4: u16 = 0x0800;
pub(super) const ETHER_IPV6: u16 = 0x86dd;
pub(super) const ETHER_VLAN: [u16; 2] = [0x8100, 0x88a8];
pub(super) const MAX_TAGS: usize = 2;
pub(super) const UDP: u8 = 17;
const HOP_LIMIT: u8 = 64;
const DONT_FRAGMENT: u8 = 0x40;

/// The offsets at which the parts of a frame start.
#[derive(Clone, Copy, Debug)]
pub(super) struct Layout {
    pub ip: usize,
    pub payload: usize,
    is_ipv4: bool,
}

pub(super) struct Parsed {
    pub layout: Layout,
    pub payload_len: usize,
    pub source: SocketAddr,
    pub destination: SocketAddr,
}

#[inline]
fn word(bytes: &[u8], at: usize) -> Option<u16> {
    bytes
        .get(at..)?
        .first_chunk()
        .copied()
        .map(u16::from_be_bytes)
}

/// Computes the Internet checksum (RFC 1071), in the machine's byte order, which the result does not depend on.
#[inline]
fn sum(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks::<4>();
    let byte = |index: usize| rest.get(index).copied().unwrap_or(0);
    let tail = u32::from_ne_bytes([byte(0), byte(1), byte(2), 0]);
    words
        .iter()
        .map(|word| u64::from(u32::from_ne_bytes(*word)))
        .sum::<u64>()
        + u64::from(tail)
}

#[inline]
fn fold(sum: u64) -> u16 {
    let (half, carry) = (sum as u32).overflowing_add((sum >> 32) as u32);
    let half = half + u32::from(carry);
    (half.wrapping_add(half.rotate_left(16)) >> 16) as u16
}

#[inline]
fn pseudo_header(addresses: &[u8], udp_len: usize) -> u64 {
    sum(addresses) + u64::from(u16::from(UDP).to_be()) + u64::from((udp_len as u16).to_be())
}

/// Returns whether a packet from the wire can have this source address.
#[inline]
fn is_possible_source(source: IpAddr) -> bool {
    let is_special = match source {
        IpAddr::V4(source) => source.is_broadcast(),
        IpAddr::V6(source) => source.to_ipv4_mapped().is_some(),
    };
    !(is_special || source.is_unspecified() || source.is_loopback() || source.is_multicast())
}

/// Parses a frame. The kernel has checked nothing yet, so this checks lengths, checksums and impossible sources as it
/// would.
#[inline]
pub(super) fn parse(frame: &[u8]) -> Option<Parsed> {
    let mut ip = ETHERNET_LEN;
    while ip < ETHERNET_LEN + 4 * MAX_TAGS && ETHER_VLAN.contains(&word(frame, ip - 2)?) {
        ip += 4;
    }
    let packet = frame.get(ip..)?;
    let is_ipv4 = word(frame, ip - 2)? == ETHER_IPV4;
    let (addresses, source, destination, udp): (_, IpAddr, IpAddr, _) = if is_ipv4 {
        let header = packet
            .first_chunk::<IPV4_LEN>()
            .filter(|header| fold(sum(*header)) == 0xffff)?;
        let source = *header[12..].first_chunk::<4>()?;
        let destination = *header.last_chunk::<4>()?;
        (
            &header[12..],
            source.into(),
            destination.into(),
            packet.get(IPV4_LEN..word(header, 2)?.into())?,
        )
    } else {
        let header = packet.first_chunk::<IPV6_LEN>()?;
        let source = *header[8..].first_chunk::<16>()?;
        let destination = *header.last_chunk::<16>()?;
        (
            &header[8..],
            source.into(),
            destination.into(),
            packet[IPV6_LEN..].get(..word(header, 4)?.into())?,
        )
    };
    let udp = udp.get(..word(udp, 4)?.into())?;
    let pseudo = pseudo_header(addresses, udp.len());
    let stated = word(udp, 6)?;
    // A virtual peer leaves the checksum to hardware that is not there, and sends the pseudo-header's sum alone.
    let is_intact = (stated == 0 && is_ipv4)
        || fold(pseudo + sum(udp)) == 0xffff
        || stated.to_be() == fold(pseudo);
    let source = SocketAddr::new(source, word(udp, 0)?);
    let destination = SocketAddr::new(destination, word(udp, 2)?);
    let layout = Layout {
        ip,
        payload: ip + if is_ipv4 { IPV4_LEN } else { IPV6_LEN } + UDP_LEN,
        is_ipv4,
    };
    (is_intact && is_possible_source(source.ip()) && source.port() != 0).then(|| Parsed {
        layout,
        payload_len: udp.len() - UDP_LEN,
        source,
        destination,
    })
}

#[inline]
fn swap_halves(bytes: &mut [u8]) {
    let (first, second) = bytes.split_at_mut(bytes.len() / 2);
    first.swap_with_slice(second);
}

/// Makes the headers fit the reply that `frame` now ends with. It then goes back to the query's MAC
/// address, with the same VLAN tags.
#[inline]
pub(super) fn rewrite_as_reply(frame: &mut [u8], layout: Layout) {
    swap_halves(&mut frame[..12]);
    let (headers, payload) = frame[layout.ip..].split_at_mut(layout.payload - layout.ip);
    turn_round(headers, layout.is_ipv4, payload);
}

/// Swaps the addresses and the ports in an IP and a UDP header, and writes all else in them for `payload`.
#[inline]
fn turn_round(headers: &mut [u8], is_ipv4: bool, payload: &[u8]) {
    let (header, udp) = headers.split_at_mut(headers.len() - UDP_LEN);
    let udp_len = UDP_LEN + payload.len();
    let pseudo = if is_ipv4 {
        let [high, low] = ((IPV4_LEN + udp_len) as u16).to_be_bytes();
        header[..12].copy_from_slice(&[
            0x45,
            0,
            high,
            low,
            0,
            0,
            DONT_FRAGMENT,
            0,
            HOP_LIMIT,
            UDP,
            0,
            0,
        ]);
        swap_halves(&mut header[12..IPV4_LEN]);
        let checksum = !fold(sum(&header[..IPV4_LEN]));
        header[10..12].copy_from_slice(&checksum.to_ne_bytes());
        pseudo_header(&header[12..IPV4_LEN], udp_len)
    } else {
        let [high, low] = (udp_len as u16).to_be_bytes();
        header[..8].copy_from_slice(&[0x60, 0, 0, 0, high, low, UDP, HOP_LIMIT]);
        swap_halves(&mut header[8..IPV6_LEN]);
        pseudo_header(&header[8..IPV6_LEN], udp_len)
    };
    swap_halves(&mut udp[..4]);
    let [high, low] = (udp_len as u16).to_be_bytes();
    udp[4..8].copy_from_slice(&[high, low, 0, 0]);
    let checksum = Some(!fold(pseudo + sum(udp) + sum(payload)))
        .filter(|checksum| *checksum != 0)
        .unwrap_or(0xffff);
    udp[6..8].copy_from_slice(&checksum.to_ne_bytes());
}

/// Returns the length of the IP packet for a UDP payload.
pub(super) fn packet_len(to: SocketAddr, payload: &[u8]) -> usize {
    payload.len() + UDP_LEN + if to.is_ipv4() { IPV4_LEN } else { IPV6_LEN }
}

/// Writes a whole frame to the start of `out`, and returns its length. `link_header` is the two MAC addresses and the VLAN
/// tags. Both addresses must be of one family.
pub(super) fn write(
    out: &mut [u8],
    link_header: &[u8],
    from: SocketAddr,
    to: SocketAddr,
    payload: &[u8],
) -> usize {
    // The headers are put together apart from the frame. It is seldom in the processor's cache, so
    // reading it for the checksums would wait for memory.
    let mut buffer = [0; IPV6_LEN + UDP_LEN];
    let headers = &mut buffer[..packet_len(to, &[])];
    // They are laid out as if the frame had come from `to`, and are then turned round.
    let udp = headers.len() - UDP_LEN;
    for (place, address) in [to, from].into_iter().enumerate() {
        match address.ip() {
            IpAddr::V4(ip) => headers[udp - 8 + 4 * place..][..4].copy_from_slice(&ip.octets()),
            IpAddr::V6(ip) => headers[udp - 32 + 16 * place..][..16].copy_from_slice(&ip.octets()),
        }
        headers[udp + 2 * place..][..2].copy_from_slice(&address.port().to_be_bytes());
    }
    turn_round(headers, to.is_ipv4(), payload);
    let ether_type = if to.is_ipv4() { ETHER_IPV4 } else { ETHER_IPV6 };
    let mut len = 0;
    for part in [link_header, &ether_type.to_be_bytes(), headers, payload] {
        out[len..][..part.len()].copy_from_slice(part);
        len += part.len();
    }
    len
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// A frame from 192.0.2.1 or 2001:db8::1, port 1000, to .2 or ::2, port 53.
    fn frame(is_ipv4: bool, tags: usize, payload: &[u8]) -> Vec<u8> {
        let link_header = [vec![2; 12], [0x81, 0, 0, 7].repeat(tags)].concat();
        let ends = if is_ipv4 {
            ["192.0.2.1:1000", "192.0.2.2:53"]
        } else {
            ["[2001:db8::1]:1000", "[2001:db8::2]:53"]
        };
        let [from, to] = ends.map(|end| end.parse().unwrap());
        let mut frame = vec![0xee; 2048];
        let len = write(&mut frame, &link_header, from, to, payload);
        frame.truncate(len);
        frame
    }

    #[test]
    fn only_sources_that_the_kernel_drops_are_impossible() {
        let is_possible = |text: &str| is_possible_source(text.parse().unwrap());
        assert!(
            ["64:ff9b::c000:201", "240.0.0.1", "0.0.0.1", "192.0.2.1"]
                .into_iter()
                .all(is_possible)
        );
        let impossible = [
            "0.0.0.0",
            "127.0.0.2",
            "224.0.0.1",
            "255.255.255.255",
            "::",
            "::1",
            "ff02::1",
            "::ffff:1.1.1.1",
        ];
        assert!(!impossible.into_iter().any(is_possible));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn a_written_frame_is_read_back(is_ipv4: bool, tags in 0..=MAX_TAGS, payload: Vec<u8>) {
            let frame = frame(is_ipv4, tags, &payload);
            let parsed = parse(&frame).unwrap();
            prop_assert_eq!(&frame[parsed.layout.payload..][..parsed.payload_len], payload);
            prop_assert_eq!((parsed.source.port(), parsed.destination.port()), (1000, 53));
        }

        #[test]
        fn a_damaged_or_short_frame_is_dropped(is_ipv4: bool, payload in prop::collection::vec(any::<u8>(), 1..80), at: prop::sample::Index) {
            let mut frame = frame(is_ipv4, 0, &payload);
            prop_assert!(parse(&frame[..at.index(frame.len())]).is_none());
            let last = frame.len() - 1 - at.index(payload.len());
            frame[last] ^= 1;
            prop_assert!(parse(&frame).is_none());
        }
    }
}
