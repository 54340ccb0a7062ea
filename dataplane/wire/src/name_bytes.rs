//! Holds the bytes of a name, mostly without an allocation.

use std::ops::Deref;

/// With the length and the variant, this many bytes fill six words.
const MAX_INLINE_LEN: usize = 46;

/// A resolution clones and compares names dozens of times. A short one is padded with zeros, so that both take a few
/// instructions of a fixed size.
#[derive(Clone, PartialEq, Eq)]
pub(crate) enum NameBytes {
    Short {
        len: u8,
        padded: [u8; MAX_INLINE_LEN],
    },
    Long(Box<[u8]>),
}

impl NameBytes {
    #[inline]
    pub fn new(bytes: &[u8]) -> Self {
        if bytes.len() > MAX_INLINE_LEN {
            return Self::Long(bytes.into());
        }
        let mut padded = [0; MAX_INLINE_LEN];
        padded[..bytes.len()].copy_from_slice(bytes);
        Self::Short {
            len: bytes.len() as u8,
            padded,
        }
    }

    #[inline]
    pub fn make_lowercase(&mut self) {
        match self {
            // With its padding it has a fixed length, which takes no loop.
            Self::Short { padded, .. } => padded.make_ascii_lowercase(),
            Self::Long(bytes) => bytes.make_ascii_lowercase(),
        }
    }

    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Short { .. } => 0,
            Self::Long(bytes) => bytes.len(),
        }
    }
}

impl Deref for NameBytes {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Short { len, padded } => &padded[..usize::from(*len)],
            Self::Long(bytes) => bytes,
        }
    }
}
