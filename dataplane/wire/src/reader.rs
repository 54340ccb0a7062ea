//! Reads fields, names and records from a borrowed message, with every bound checked.

use std::ops::Range;

use smallvec::SmallVec;

use crate::{HEADER_LEN, Header, MAX_NAME_LEN, Name, Rtype};

/// The most compression pointers in one name. A valid name needs no more pointers than it can have labels.
const MAX_POINTERS: usize = 127;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum WireError {
    #[error("the message ends too early")]
    Short,
    #[error("a name is malformed")]
    BadName,
    #[error("the data of a record of type {0} is malformed")]
    BadRdata(Rtype),
    #[error("the OPT record is malformed or repeated")]
    BadOpt,
    #[error("the message has more than one question")]
    ManyQuestions,
    #[error("the message has too many records")]
    TooManyRecords,
}

/// A position in a borrowed message.
#[derive(Clone, Copy)]
pub struct Reader<'a> {
    message: &'a [u8],
    at: usize,
}

/// A record whose owner and data still lie in the message, compressed as they came.
pub struct RecordView<'a> {
    message: &'a [u8],
    owner_at: usize,
    pub rtype: Rtype,
    pub class: u16,
    pub ttl: u32,
    pub rdata: Range<usize>,
}

impl<'a> Reader<'a> {
    #[inline]
    pub fn new(message: &'a [u8], at: usize) -> Self {
        Self { message, at }
    }

    #[inline]
    pub fn position(&self) -> usize {
        self.at
    }

    #[inline]
    pub fn rest(&self) -> &'a [u8] {
        self.message.get(self.at..).unwrap_or_default()
    }

    #[inline]
    pub fn bytes(&mut self, len: usize) -> Result<&'a [u8], WireError> {
        let bytes = self.rest().get(..len).ok_or(WireError::Short)?;
        self.at += len;
        Ok(bytes)
    }

    #[inline]
    fn array<const N: usize>(&mut self) -> Result<[u8; N], WireError> {
        let bytes = *self.rest().first_chunk().ok_or(WireError::Short)?;
        self.at += N;
        Ok(bytes)
    }

    #[inline]
    pub fn u8(&mut self) -> Result<u8, WireError> {
        self.array().map(u8::from_be_bytes)
    }

    #[inline]
    pub fn u16(&mut self) -> Result<u16, WireError> {
        self.array().map(u16::from_be_bytes)
    }

    #[inline]
    pub fn u32(&mut self) -> Result<u32, WireError> {
        self.array().map(u32::from_be_bytes)
    }

    /// Reads a one-byte length and that many bytes.
    pub fn short_bytes(&mut self) -> Result<&'a [u8], WireError> {
        let len = self.u8()?;
        self.bytes(len.into())
    }

    /// Reads a 16-bit key, a 16-bit length and that many bytes, as in EDNS options and SvcParams.
    #[inline]
    pub fn keyed_bytes(&mut self) -> Result<(u16, &'a [u8]), WireError> {
        let key = self.u16()?;
        let len = self.u16()?;
        Ok((key, self.bytes(len.into())?))
    }

    /// Reads a name that must not be compressed.
    pub fn plain_name(&mut self) -> Result<Name, WireError> {
        let name = Name::from_wire(self.rest()).ok_or(WireError::BadName)?;
        self.at += name.wire().len();
        Ok(name)
    }

    pub fn name(&mut self) -> Result<Name, WireError> {
        let mut wire = SmallVec::<[u8; 256]>::new();
        self.expand_name(&mut wire)?;
        Name::from_wire(&wire).ok_or(WireError::BadName)
    }

    /// Appends a name to `out`, uncompressed and in the case that it came in.
    pub(crate) fn expand_name(&mut self, out: &mut SmallVec<[u8; 256]>) -> Result<(), WireError> {
        let mut cursor = *self;
        let mut pointers = 0;
        let mut room = MAX_NAME_LEN;
        loop {
            // The labels up to the root or a pointer are copied in one piece.
            let run_start = cursor.at;
            cursor.skip_labels()?;
            let run_end = cursor.at;
            let is_last = cursor.message.get(run_end) == Some(&0);
            let run = &cursor.message[run_start..run_end + usize::from(is_last)];
            room = room.checked_sub(run.len()).ok_or(WireError::BadName)?;
            out.extend_from_slice(run);
            let target = cursor.end_of_name()?;
            if pointers == 0 {
                self.at = cursor.at;
            }
            let Some(target) = target else {
                return Ok(());
            };
            pointers += 1;
            if !(HEADER_LEN..run_end).contains(&target) || pointers > MAX_POINTERS {
                return Err(WireError::BadName);
            }
            cursor.at = target;
        }
    }

    /// Moves on to the byte that ends a name as it is written.
    #[inline]
    fn skip_labels(&mut self) -> Result<(), WireError> {
        while let len @ 1..=63 = *self.message.get(self.at).ok_or(WireError::Short)? {
            self.at += 1 + usize::from(len);
        }
        Ok(())
    }

    /// Reads the root label, or else a pointer, whose target it returns.
    #[inline]
    fn end_of_name(&mut self) -> Result<Option<usize>, WireError> {
        match self.u8()? {
            0 => Ok(None),
            high @ 0xc0.. => Ok(Some(u16::from_be_bytes([high & 0x3f, self.u8()?]).into())),
            _ => Err(WireError::BadName),
        }
    }

    #[inline]
    pub fn skip_name(&mut self) -> Result<(), WireError> {
        self.skip_labels()?;
        self.end_of_name().map(drop)
    }

    #[inline(always)]
    pub fn record(&mut self) -> Result<RecordView<'a>, WireError> {
        let owner_at = self.at;
        self.skip_name()?;
        let fixed: [u8; 10] = self.array()?;
        let word = |at: usize| u16::from_be_bytes([fixed[at], fixed[at + 1]]);
        let start = self.at;
        self.bytes(word(8).into())?;
        Ok(RecordView {
            message: self.message,
            owner_at,
            rtype: Rtype(word(0)),
            class: word(2),
            ttl: u32::from(word(4)) << 16 | u32::from(word(6)),
            rdata: start..self.at,
        })
    }
}

impl<'a> RecordView<'a> {
    pub fn owner(&self) -> Result<Name, WireError> {
        self.owner_reader().name()
    }

    pub(crate) fn owner_reader(&self) -> Reader<'a> {
        Reader::new(self.message, self.owner_at)
    }

    /// Returns the owner as it lies in the message, up to its end or its first pointer.
    pub(crate) fn written_owner(&self) -> &'a [u8] {
        &self.message[self.owner_at..self.rdata.start - 10]
    }

    #[inline]
    pub(crate) fn is_at_root(&self) -> bool {
        self.message[self.owner_at] == 0
    }

    /// Returns the whole record as it lies in the message.
    #[inline]
    pub fn bytes(&self) -> &'a [u8] {
        &self.message[self.owner_at..self.rdata.end]
    }

    /// Returns where the TTL starts in [`bytes`](Self::bytes).
    #[inline]
    pub fn ttl_offset(&self) -> usize {
        self.rdata.start - 6 - self.owner_at
    }

    /// Returns the RDATA, whose names may still be compressed.
    #[inline]
    pub fn data(&self) -> &'a [u8] {
        &self.message[self.rdata.clone()]
    }

    /// Returns a reader for the RDATA that cannot run past its end.
    #[inline]
    pub(crate) fn rdata_reader(&self) -> Reader<'a> {
        Reader::new(&self.message[..self.rdata.end], self.rdata.start)
    }
}

/// Iterates over the records of a message, and stops at the first malformed one.
#[inline]
pub fn records(message: &[u8]) -> impl Iterator<Item = RecordView<'_>> {
    let header = Header::parse(message).unwrap_or_default();
    let mut reader = Reader::new(message, HEADER_LEN);
    let has_question =
        (0..header.questions).all(|_| reader.skip_name().is_ok() && reader.bytes(4).is_ok());
    let count = [header.answers, header.authorities, header.additionals]
        .map(usize::from)
        .iter()
        .sum();
    (0..if has_question { count } else { 0 }).map_while(move |_| reader.record().ok())
}
