//! How keys are typed and shown.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use anyhow::{Result, anyhow};
use bytes::Bytes;
use clap::Args;
use flotilla_client::Table;
use serde_json::{Map, Value};

use super::escape;

#[derive(Args, Clone, Copy, Default)]
pub struct KeyForm {
    /// Read and show keys as hex; values stay as they are
    #[arg(long)]
    hex: bool,
}

impl KeyForm {
    pub fn parse(self, typed: &OsStr) -> Result<Bytes> {
        let typed = typed.as_bytes();
        if !self.hex {
            return Ok(Bytes::copy_from_slice(typed));
        }
        let digits = typed.strip_prefix(b"0x").unwrap_or(typed);
        hex::decode(digits).map(Bytes::from).map_err(|_| {
            anyhow!("\"{}\" is not hex; write two digits for each byte, like 6b6579", escape::bytes(typed))
        })
    }

    pub fn show(self, key: &[u8]) -> String {
        if self.hex { hex::encode(key) } else { escape::bytes(key) }
    }

    pub fn show_bounds(self, start: &[u8], end: &[u8]) -> [String; 2] {
        [(start, "(start)"), (end, "(end)")]
            .map(|(key, unbounded)| if key.is_empty() { unbounded.into() } else { self.show(key) })
    }

    /// `{"key": …, "value": …}`. What is not text comes as `key_hex` or `value_hex` instead.
    pub fn pair_json(self, key: &[u8], value: &[u8]) -> Map<String, Value> {
        let field = |name: &str, bytes, as_hex: bool| match str::from_utf8(bytes) {
            Ok(text) if !as_hex => (name.to_owned(), text.into()),
            _ => (format!("{name}_hex"), hex::encode(bytes).into()),
        };
        Map::from_iter([field("key", key, self.hex), field("value", value, false)])
    }

    pub fn missing_json(self, key: &[u8]) -> Map<String, Value> {
        let mut pair = self.pair_json(key, b"");
        pair.insert("value".into(), Value::Null);
        pair
    }
}

/// The key options of the commands that read and write data.
#[derive(Args)]
pub struct RawKeys {
    #[command(flatten)]
    pub form: KeyForm,
    /// The table that the keys belong to; this command serves only raw
    #[arg(long, default_value = "raw", value_parser = raw_table)]
    table: Table,
}

fn raw_table(text: &str) -> Result<Table, String> {
    match text.parse()? {
        Table::Raw => Ok(Table::Raw),
        _ => {
            Err("this command serves only the raw table; the txn table is reached through TiKV's clients"
                .into())
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const TEXT: KeyForm = KeyForm { hex: false };
    const HEX: KeyForm = KeyForm { hex: true };

    #[test]
    fn hex_keys_are_whole_bytes_in_either_case() {
        for typed in ["00ff", "00FF", "0x00ff"] {
            assert_eq!(HEX.parse(typed.as_ref()).unwrap(), [0, 0xff][..]);
        }
        for typed in ["f", "key"] {
            assert!(HEX.parse(typed.as_ref()).is_err(), "{typed}");
        }
    }

    #[test]
    fn json_loses_no_bytes() {
        assert_eq!(json!(TEXT.pair_json(b"k", b"v")), json!({"key": "k", "value": "v"}));
        assert_eq!(json!(TEXT.pair_json(b"\xff", b"\xfe")), json!({"key_hex": "ff", "value_hex": "fe"}));
        assert_eq!(json!(HEX.pair_json(b"k", b"v")), json!({"key_hex": "6b", "value": "v"}));
    }
}
