//! The EDNS padding option (RFC 7830), with the block sizes of RFC 8467.

use crate::codes::edns::OPTION_PADDING;
use crate::{Edns, HEADER_LEN, Header, Reader, RecordView, Rtype};

pub const QUERY_BLOCK: usize = 128;
pub const REPLY_BLOCK: usize = 468;
const OPTION_HEADER_LEN: usize = 4;

/// All records of a message, as far as they are well formed.
pub fn records(message: &[u8]) -> impl Iterator<Item = RecordView<'_>> {
    let header = Header::parse(message).unwrap_or_default();
    let mut reader = Reader::new(message, HEADER_LEN);
    let has_question = (0..header.questions).all(|_| reader.skip_name().is_ok() && reader.bytes(4).is_ok());
    let count = [header.answers, header.authorities, header.additionals].map(usize::from).iter().sum();
    (0..if has_question { count } else { 0 }).map_while(move |_| reader.record().ok())
}

pub fn is_padded(message: &[u8]) -> bool {
    let mut is_found = false;
    for record in records(message).filter(|record| record.rtype == Rtype::OPT) {
        _ = Edns::parse(&record, |option, _| is_found |= option == OPTION_PADDING);
    }
    is_found
}

/// Fills the message up to a multiple of `block`, if it ends with an OPT record and has the room.
pub fn pad(message: &mut Vec<u8>, block: usize) {
    let padded_len = (message.len() + OPTION_HEADER_LEN).next_multiple_of(block);
    let opt = records(message).last().filter(|record| record.rtype == Rtype::OPT && record.rdata.end == message.len());
    if let Some(start) = opt.map(|record| record.rdata.start).filter(|_| padded_len <= u16::MAX.into()) {
        let filling = padded_len - message.len() - OPTION_HEADER_LEN;
        message[start - 2..start].copy_from_slice(&((padded_len - start) as u16).to_be_bytes());
        message.extend([OPTION_PADDING, filling as u16].map(u16::to_be_bytes).as_flattened());
        message.resize(padded_len, 0);
    }
}
