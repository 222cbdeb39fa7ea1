//! Keeps stored bytes from acting on the terminal, or the page, that shows them.

/// Control characters, and the marks that reorder the text around them.
fn acts_on_terminal(c: char) -> bool {
    c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn push_escaped(shown: &mut String, bytes: &[u8]) {
    shown.extend(bytes.escape_ascii().map(char::from));
}

fn push_inert(shown: &mut String, c: char) {
    if acts_on_terminal(c) {
        push_escaped(shown, c.encode_utf8(&mut [0; 4]).as_bytes());
    } else {
        shown.push(c);
    }
}

/// Any bytes as one line of text. Different bytes never come out the same.
pub fn bytes(bytes: impl AsRef<[u8]>) -> String {
    let mut shown = String::new();
    for chunk in bytes.as_ref().utf8_chunks() {
        for c in chunk.valid().chars() {
            if c == '\\' { shown.push_str(r"\\") } else { push_inert(&mut shown, c) }
        }
        push_escaped(&mut shown, chunk.invalid());
    }
    shown
}

/// A message that may quote anything. It keeps its line breaks.
pub fn message(message: &str) -> String {
    let mut shown = String::new();
    for c in message.chars() {
        if c == '\n' { shown.push(c) } else { push_inert(&mut shown, c) }
    }
    shown
}

/// JSON may hold DEL and the C1 controls as they are. In compact JSON they occur only inside
/// strings, where an escape means the same.
pub fn json(compact: &str) -> String {
    let mut shown = String::with_capacity(compact.len());
    for c in compact.chars() {
        if acts_on_terminal(c) { shown.push_str(&format!("\\u{:04x}", u32::from(c))) } else { shown.push(c) }
    }
    shown
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOSTILE: &str = "a\x1b[2J\n\t\x7f\u{9b}\u{202e}";

    #[test]
    fn text_stays_text() {
        assert_eq!(bytes("it's \"naïve\" 日本語 🙂"), "it's \"naïve\" 日本語 🙂");
    }

    #[test]
    fn controls_and_broken_text_are_spelled_out() {
        assert_eq!(bytes(HOSTILE), r"a\x1b[2J\n\t\x7f\xc2\x9b\xe2\x80\xae");
        assert_eq!(bytes(b"\xff\0\xc3"), r"\xff\x00\xc3");
        assert_ne!(bytes(r"\xff"), bytes(b"\xff"));
    }

    #[test]
    fn a_message_keeps_only_its_line_breaks() {
        assert_eq!(message("a\\b\n\x1b"), "a\\b\n\\x1b");
    }

    #[test]
    fn escaped_json_means_the_same() {
        let shown = json(&serde_json::to_string(HOSTILE).unwrap());
        assert!(!shown.contains(acts_on_terminal), "{shown:?}");
        assert_eq!(serde_json::from_str::<String>(&shown).unwrap(), HOSTILE);
    }
}
