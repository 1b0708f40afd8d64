//! Stored messages: one byte of format version, then protobuf.

use bytes::{Buf, Bytes};
use prost::Message;

/// Raise this with any change that an older reader must not ignore, such as a new field that
/// affects how a command is applied.
const VERSION: u8 = 1;

#[derive(Debug, thiserror::Error)]
pub(crate) enum FormatError {
    #[error("format version {0} is newer than this build reads ({VERSION}); upgrade tercet")]
    Newer(u8),
    #[error("a stored record has no format version")]
    Unversioned,
    #[error("a stored record is damaged: {0}")]
    Damaged(#[from] prost::DecodeError),
}

pub(crate) fn encode(message: &impl Message) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(1 + message.encoded_len());
    bytes.push(VERSION);
    message.encode(&mut bytes).expect("a Vec grows as needed");
    bytes
}

pub(crate) fn decode<M: Message + Default>(mut bytes: Bytes) -> Result<M, FormatError> {
    match bytes.try_get_u8() {
        Ok(VERSION) => Ok(M::decode(bytes)?),
        Ok(0) | Err(_) => Err(FormatError::Unversioned),
        Ok(newer) => Err(FormatError::Newer(newer)),
    }
}

#[cfg(test)]
mod tests {
    use tercet_proto::internal::Horizon;

    use super::*;

    #[test]
    fn a_newer_record_is_refused() {
        let horizon = Horizon { tx: 7, scrub_tx: 2 };
        let mut bytes = encode(&horizon);
        assert_eq!(decode::<Horizon>(bytes.clone().into()).unwrap(), horizon);
        bytes[0] += 1;
        assert!(matches!(decode::<Horizon>(bytes.into()), Err(FormatError::Newer(2))));
    }
}
