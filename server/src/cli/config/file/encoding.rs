//! From a file's bytes to text whose lines end in `\n`.

use std::char::REPLACEMENT_CHARACTER;

/// What cannot be decoded becomes U+FFFD, which does no harm in a comment and is refused elsewhere.
pub fn text(bytes: &[u8]) -> String {
    // TOML has no NUL and starts with ASCII, so zero bytes give away a wide encoding that lacks its mark.
    let text: String = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [1..=0x7f, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=0x7f, ..] => utf32(bytes, u32::from_be_bytes),
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    // Some tools of Windows end a file with Ctrl-Z, and some convert its line ends twice.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\x1a');
    text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n")
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let (units, rest) = bytes.as_chunks();
    let decoded = char::decode_utf16(units.iter().copied().map(unit)).map(Result::ok);
    or_replaced(decoded, rest)
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> String {
    let (units, rest) = bytes.as_chunks();
    or_replaced(units.iter().copied().map(unit).map(char::from_u32), rest)
}

fn or_replaced(decoded: impl Iterator<Item = Option<char>>, rest: &[u8]) -> String {
    decoded.chain(rest.first().map(|_| None)).map(|c| c.unwrap_or(REPLACEMENT_CHARACTER)).collect()
}
