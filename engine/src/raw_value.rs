//! How a value of the `raw` table is stored: the user's bytes, then a trailer.
//!
//! The trailer is a zero byte, or the expiry in Unix milliseconds (8 bytes, big-endian) and a one.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::{BufMut, Bytes};
use flotilla_proto::Malformed;

const FOREVER: u8 = 0;
const EXPIRES: u8 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RawValue<'a> {
    pub value: &'a [u8],
    pub expires_at: Option<SystemTime>,
}

impl<'a> RawValue<'a> {
    pub fn encode(&self) -> Bytes {
        let mut stored = Vec::with_capacity(self.value.len() + if self.expires_at.is_some() { 9 } else { 1 });
        stored.put_slice(self.value);
        if let Some(expiry) = self.expires_at {
            let millis = expiry.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis();
            stored.put_u64(millis.try_into().unwrap_or(u64::MAX));
        }
        stored.put_u8(if self.expires_at.is_some() { EXPIRES } else { FOREVER });
        stored.into()
    }

    pub fn decode(stored: &'a [u8]) -> Result<Self, Malformed> {
        let malformed = Malformed("a raw value has an unknown trailer");
        match stored.split_last() {
            Some((&FOREVER, value)) => Ok(Self { value, expires_at: None }),
            Some((&EXPIRES, rest)) => {
                let (value, millis) = rest.split_last_chunk().ok_or(malformed)?;
                let expires_at = UNIX_EPOCH.checked_add(Duration::from_millis(u64::from_be_bytes(*millis)));
                Ok(Self { value, expires_at })
            }
            _ => Err(malformed),
        }
    }

    pub fn is_live_at(&self, now: SystemTime) -> bool {
        self.expires_at.is_none_or(|expiry| now < expiry)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_come_back_with_their_expiry() {
        for expires_at in [None, Some(UNIX_EPOCH + Duration::from_millis(1_800_000_000_123))] {
            for value in [&b""[..], b"\x01", b"hello"] {
                let original = RawValue { value, expires_at };
                assert_eq!(RawValue::decode(&original.encode()), Ok(original));
            }
        }
    }

    #[test]
    fn damaged_trailers_are_errors() {
        for stored in [&b""[..], b"short\x01", b"value\x02"] {
            assert!(RawValue::decode(stored).is_err());
        }
    }
}
