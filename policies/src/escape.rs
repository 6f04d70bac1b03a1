//! Escapes guest-chosen names, so that they cannot control a terminal or a log viewer.

use std::io::{self, Write};

use serde::Serialize;
use serde_json::ser::{Formatter, Serializer};

/// False for control characters, line separators, and the characters that set the direction of
/// text, which can make one name look like another. Every kind of output escapes these.
pub fn is_printable(c: char) -> bool {
    let is_bidi_control = matches!(
        c,
        '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}'
    );
    !(c.is_control() || is_bidi_control || matches!(c, '\u{2028}' | '\u{2029}'))
}

/// Writes one line of JSON, escaping every character that is not [printable](is_printable).
pub fn write_json_line(output: &mut impl Write, value: &impl Serialize) -> io::Result<()> {
    value.serialize(&mut Serializer::with_formatter(&mut *output, Escaping))?;
    output.write_all(b"\n")
}

struct Escaping;

impl Formatter for Escaping {
    /// A fragment has none of the characters that JSON requires to be escaped.
    fn write_string_fragment<W: Write + ?Sized>(
        &mut self,
        output: &mut W,
        fragment: &str,
    ) -> io::Result<()> {
        let mut rest = fragment;
        while let Some((at, c)) = rest.char_indices().find(|(_, c)| !is_printable(*c)) {
            write!(output, "{}\\u{:04x}", &rest[..at], u32::from(c))?;
            rest = &rest[at + c.len_utf8()..];
        }
        output.write_all(rest.as_bytes())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn every_character_reads_back_in_keys_and_values() -> io::Result<()> {
        let all: String = (char::MIN..=char::MAX).collect();
        let (value, mut line) = (json!({ &all: all }), Vec::new());
        write_json_line(&mut line, &value)?;
        assert!(serde_json::from_slice::<Value>(&line)? == value);
        let text = String::from_utf8_lossy(&line);
        let unescaped: String = text.chars().filter(|c| !is_printable(*c)).collect();
        assert_eq!(unescaped, "\n");
        Ok(())
    }
}
