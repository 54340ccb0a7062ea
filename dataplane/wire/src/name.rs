//! Holds domain names, and converts them from and to wire format and presentation format.

use std::cmp::Ordering;
use std::fmt::{self, Write};
use std::hash::{Hash, Hasher};
use std::net::IpAddr;
use std::str::FromStr;

use smallvec::SmallVec;

use crate::name_bytes::NameBytes;

pub const MAX_NAME_LEN: usize = 255;
const MAX_LABEL_LEN: usize = 63;

/// An absolute domain name in canonical form: uncompressed and in lower case (RFC 4034, section 6.2).
#[derive(Clone, PartialEq, Eq)]
pub struct Name(NameBytes);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum NameError {
    #[error("the name has an empty label")]
    EmptyLabel,
    #[error("a label is longer than 63 bytes")]
    LongLabel,
    #[error("the name is longer than 255 bytes")]
    LongName,
    #[error("a backslash must be followed by a character or by three digits up to 255")]
    BadEscape,
    #[error(
        "the name has a space or a character outside ASCII; write international names in their xn-- form"
    )]
    NotAscii,
}

impl Name {
    pub fn root() -> Self {
        Self::from_canonical(&[0])
    }

    #[inline]
    pub(crate) fn from_canonical(wire: &[u8]) -> Self {
        Self(NameBytes::new(wire))
    }

    /// Returns the length of the uncompressed name that `bytes` starts with.
    #[inline]
    pub fn wire_len(bytes: &[u8]) -> Option<usize> {
        let mut at = 0;
        loop {
            match usize::from(*bytes.get(at)?) {
                0 => return (at < MAX_NAME_LEN).then_some(at + 1),
                len @ 1..=MAX_LABEL_LEN => at += len + 1,
                _ => return None,
            }
        }
    }

    /// Reads the uncompressed name that `bytes` starts with.
    pub fn from_wire(bytes: &[u8]) -> Option<Self> {
        let mut name = Self::from_canonical(&bytes[..Self::wire_len(bytes)?]);
        name.0.make_lowercase(); // length bytes are below 'A', so they stay
        Some(name)
    }

    #[inline]
    pub fn wire(&self) -> &[u8] {
        &self.0
    }

    pub fn is_root(&self) -> bool {
        self.0.len() == 1
    }

    /// Iterates over the wire form of this name, and then of each ancestor up to the root.
    pub fn suffixes(&self) -> impl Iterator<Item = &[u8]> {
        suffixes(self.wire())
    }

    /// Iterates over the labels from left to right, without the empty root label.
    pub fn labels(&self) -> impl Iterator<Item = &[u8]> {
        self.suffixes()
            .filter(|rest| rest[0] != 0)
            .map(|rest| &rest[1..=usize::from(rest[0])])
    }

    pub fn label_count(&self) -> usize {
        self.suffixes().count() - 1
    }

    /// Returns the memory that the name takes outside itself, which is none for most.
    pub fn heap_bytes(&self) -> usize {
        self.0.heap_bytes()
    }

    /// Returns the leftmost label, which is empty for the root.
    pub fn first_label(&self) -> &[u8] {
        self.labels().next().unwrap_or_default()
    }

    /// Returns the name without its first label. The root is its own parent.
    pub fn parent(&self) -> Self {
        self.suffixes()
            .nth(1)
            .map_or_else(Self::root, Self::from_canonical)
    }

    /// Returns the last `labels` labels, or the whole name if it has no more than that.
    pub fn suffix(&self, labels: usize) -> Self {
        let skipped = self.label_count().saturating_sub(labels);
        self.suffixes()
            .nth(skipped)
            .map_or_else(Self::root, Self::from_canonical)
    }

    pub fn is_subdomain_of(&self, ancestor: &Self) -> bool {
        self.suffixes().find(|rest| rest.len() <= ancestor.0.len()) == Some(ancestor.wire())
    }

    pub fn is_below(&self, ancestor: &Self) -> bool {
        self.0.len() > ancestor.0.len() && self.is_subdomain_of(ancestor)
    }

    pub fn common_ancestor(&self, other: &Self) -> Self {
        let shared = self
            .suffixes()
            .find(|mine| other.suffixes().any(|theirs| theirs == *mine));
        shared.map_or_else(Self::root, Self::from_canonical)
    }

    /// Returns the name with `label` put in front, or `None` if the label or the result is too long.
    pub fn child(&self, label: &[u8]) -> Option<Self> {
        let len = u8::try_from(label.len()).ok().filter(|len| *len > 0)?;
        Self::from_wire(&[&[len], label, self.wire()].concat())
    }

    pub fn wildcard(&self) -> Option<Self> {
        self.child(b"*")
    }

    pub fn is_wildcard(&self) -> bool {
        self.first_label() == b"*"
    }

    /// Replaces the ancestor `from` with `to`, as a DNAME does. Returns `None` if `from` is not an ancestor or the
    /// result is too long.
    pub fn replace_suffix(&self, from: &Self, to: &Self) -> Option<Self> {
        let kept = self
            .is_subdomain_of(from)
            .then(|| &self.0[..self.0.len() - from.0.len()])?;
        Self::from_wire(&[kept, to.wire()].concat())
    }

    /// Parses presentation format. A name without a final dot is relative to `origin`.
    pub fn parse_in(text: &str, origin: &Self) -> Result<Self, NameError> {
        Self::from_wire(&Self::parse_with_case(text, origin)?).ok_or(NameError::LongName)
    }

    /// Does the same for a name in record data, which keeps its letter case. Returns the wire form.
    pub fn parse_with_case(text: &str, origin: &Self) -> Result<Vec<u8>, NameError> {
        if text == "." {
            return Ok(vec![0]);
        }
        let mut wire = vec![0];
        let mut label_start = 0;
        let mut bytes = text.bytes();
        while let Some(byte) = bytes.next() {
            let byte = match byte {
                b'.' if wire[label_start] == 0 => return Err(NameError::EmptyLabel),
                b'.' => {
                    label_start = wire.len();
                    wire.push(0);
                    continue;
                }
                b'\\' => unescape(&mut bytes).ok_or(NameError::BadEscape)?,
                _ if byte.is_ascii_graphic() => byte,
                _ => return Err(NameError::NotAscii),
            };
            if usize::from(wire[label_start]) == MAX_LABEL_LEN {
                return Err(NameError::LongLabel);
            }
            wire[label_start] += 1;
            wire.push(byte);
        }
        if wire.len() == 1 {
            return Err(NameError::EmptyLabel);
        }
        if wire[label_start] != 0 {
            wire.extend_from_slice(origin.wire());
        }
        if wire.len() > MAX_NAME_LEN {
            Err(NameError::LongName)
        } else {
            Ok(wire)
        }
    }

    /// Prints the uncompressed name that `bytes` starts with, in its own letter case.
    pub fn print_with_case(bytes: &[u8]) -> Option<String> {
        // This value breaks the rule that names are in lower case, but is only printed.
        Some(Self::from_canonical(&bytes[..Self::wire_len(bytes)?]).to_string())
    }
}

/// Iterates over a name in wire form, and then over each of its ancestors up to the root.
#[inline]
pub fn suffixes(name: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::successors(Some(name), |rest| {
        (rest[0] != 0).then(|| &rest[usize::from(rest[0]) + 1..])
    })
}

/// Returns the owner name of an address's PTR record.
pub fn reverse_name(address: IpAddr) -> Name {
    let (labels, zone): (String, _) = match address {
        IpAddr::V4(v4) => (
            v4.octets()
                .iter()
                .rev()
                .map(|byte| format!("{byte}."))
                .collect(),
            "in-addr.arpa",
        ),
        IpAddr::V6(v6) => (
            v6.octets()
                .iter()
                .rev()
                .map(|byte| format!("{:x}.{:x}.", byte & 15, byte >> 4))
                .collect(),
            "ip6.arpa",
        ),
    };
    (labels + zone).parse().expect("digits make a name")
}

/// Reads the text after a backslash, and returns the byte that it stands for.
pub fn unescape(bytes: &mut impl Iterator<Item = u8>) -> Option<u8> {
    let first = bytes.next()?;
    if !first.is_ascii_digit() {
        return Some(first);
    }
    std::str::from_utf8(&[first, bytes.next()?, bytes.next()?])
        .ok()?
        .parse()
        .ok()
}

impl Hash for Name {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.wire().hash(hasher);
    }
}

/// Orders names canonically (RFC 4034, section 6.1).
impl Ord for Name {
    fn cmp(&self, other: &Self) -> Ordering {
        fn from_the_right(name: &Name) -> impl Iterator<Item = &[u8]> {
            name.labels()
                .collect::<SmallVec<[&[u8]; 8]>>()
                .into_iter()
                .rev()
        }
        from_the_right(self).cmp(from_the_right(other))
    }
}

impl PartialOrd for Name {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl FromStr for Name {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        Self::parse_in(text, &Self::root())
    }
}

/// Escapes all but a few harmless characters, so that a name from the network stays text in a log, JSON or HTML.
impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_root() {
            return f.write_char('.');
        }
        for label in self.labels() {
            for &byte in label {
                if byte.is_ascii_alphanumeric() || b"-_*/".contains(&byte) {
                    f.write_char(char::from(byte))?;
                } else {
                    write!(f, "\\{byte:03}")?;
                }
            }
            f.write_char('.')?;
        }
        Ok(())
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
