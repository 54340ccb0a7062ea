//! The keys of the cache's tables.

use zonecut_wire::{ClientSubnet, MAX_NAME_LEN, Name, Question, Rtype};

use crate::EcsScope;

/// Room for a name and the longest suffix, which is a kind of failure, an IPv6 subnet and a type.
const CAPACITY: usize = MAX_NAME_LEN + 23;

/// A table key on the stack. It is a name in lower case, followed by a few bytes such as the type.
#[derive(Clone)]
pub struct CacheKey {
    bytes: [u8; CAPACITY],
    len: usize,
}

impl CacheKey {
    pub const EMPTY: Self = Self {
        bytes: [0; CAPACITY],
        len: 0,
    };

    // A key is large, and these are inlined so that it is built in its place and never moved.
    #[inline(always)]
    pub(crate) fn new(name: &Name, suffix: &[&[u8]]) -> Self {
        Self::of_wire(name.wire(), suffix)
    }

    #[inline(always)]
    pub(crate) fn of_wire(name: &[u8], suffix: &[&[u8]]) -> Self {
        let mut key = Self::EMPTY;
        key.push(name);
        for part in suffix {
            key.push(part);
        }
        key
    }

    #[inline(always)]
    pub(crate) fn push(&mut self, part: &[u8]) {
        self.bytes[self.len..][..part.len()].copy_from_slice(part);
        self.len += part.len();
    }

    #[inline(always)]
    pub(crate) fn answer(name: &Name, rtype: Rtype, ecs_scope: Option<EcsScope>) -> Self {
        let mut key = Self::new(name, &[&rtype.0.to_be_bytes()]);
        if let Some(scope) = ecs_scope {
            let subnet = ClientSubnet {
                source: scope.network(),
                scope: matches!(scope, EcsScope::Exactly(_)).into(),
            };
            key.push(&subnet.to_bytes());
        }
        key
    }

    /// Parses a key that [`answer`](Self::answer) has made.
    pub(crate) fn read_answer(key: &[u8]) -> Option<(Question, Option<EcsScope>)> {
        let name = Name::from_wire(key)?;
        let (rtype, subnet) = key[name.wire().len()..].split_first_chunk()?;
        let ecs_scope = ClientSubnet::parse(subnet).map(|ClientSubnet { source, scope }| {
            if scope == 0 {
                EcsScope::Within(source)
            } else {
                EcsScope::Exactly(source)
            }
        });
        Some((
            Question {
                name,
                rtype: Rtype(u16::from_be_bytes(*rtype)),
            },
            ecs_scope,
        ))
    }

    /// Makes this the key of the answer to a question section that has been checked.
    #[inline]
    pub fn set_question(&mut self, question: &[u8]) {
        let (name, rest) = question.split_at(question.len() - 4);
        self.len = name.len() + 2;
        // Whole blocks become vector instructions. The last one overlaps the one before it.
        let lower = |block: &[u8; 16]| block.map(|byte| byte.to_ascii_lowercase());
        if let Some(last) = name.last_chunk() {
            for (to, from) in self
                .bytes
                .as_chunks_mut()
                .0
                .iter_mut()
                .zip(name.as_chunks().0)
            {
                *to = lower(from);
            }
            self.bytes[name.len() - 16..name.len()].copy_from_slice(&lower(last));
        } else {
            for (to, from) in self.bytes.iter_mut().zip(name) {
                *to = from.to_ascii_lowercase();
            }
        }
        self.bytes[name.len()..self.len].copy_from_slice(&rest[..2]);
    }

    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}
