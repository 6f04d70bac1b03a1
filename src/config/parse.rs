//! From the bytes that an editor saved to values, or to a message that names the line and the cause.

use anyhow::{Result, anyhow, bail};
use serde::de::DeserializeOwned;

pub(super) fn parse<T: DeserializeOwned>(name: &str, bytes: &[u8]) -> Result<T> {
    if bytes.starts_with(b"\xff\xfe")
        || bytes.starts_with(b"\xfe\xff")
        || bytes.iter().take(2).any(|byte| *byte == 0)
    {
        bail!("{name}: it is saved as UTF-16; save it as UTF-8");
    }
    let line_of = |at: usize| bytes.iter().take(at).filter(|byte| **byte == b'\n').count() + 1;
    let text = str::from_utf8(bytes).map_err(|error| {
        anyhow!(
            "{name}:{}: it is not UTF-8; save it as UTF-8",
            line_of(error.valid_up_to())
        )
    })?;
    let text = text
        .trim_start_matches('\u{feff}')
        .replace("\r\n", "\n")
        .replace('\r', "\n");
    toml::from_str(&text).map_err(|error| {
        let at = error.span().map_or(0, |span| span.start);
        let number = text.bytes().take(at).filter(|byte| *byte == b'\n').count();
        let line = text.lines().nth(number).unwrap_or_default();
        anyhow!(
            "{name}:{}: {}",
            number + 1,
            explain(error.message().trim(), line)
        )
    })
}

fn explain(message: &str, line: &str) -> String {
    // The message quotes the name that was given, and then each that would have been right.
    let mut names = message.split('`').skip(1).step_by(2);
    let (given, valid) = (names.next().unwrap_or_default(), names.collect::<Vec<_>>());
    let nearest = valid
        .iter()
        .min_by_key(|name| strsim::damerau_levenshtein(&given.to_lowercase(), name));
    if let Some(nearest) = nearest.filter(|_| message.starts_with("unknown field")) {
        return format!("unknown key `{given}`; the nearest valid key is `{nearest}`");
    }
    if message.starts_with("unknown variant") {
        return format!("unknown value `{given}`; write one of {}", valid.join(", "));
    }
    let hints = [
        ("“”‘’„", "use straight quotes"),
        (
            "\u{a0}\u{200b}\u{feff}\u{1a}",
            "the line has an invisible character, such as a no-break space",
        ),
        (
            "\\",
            "a backslash needs another before it, or single quotes around the text",
        ),
    ];
    let message = message
        .replace("missing field", "missing key")
        .replace('\n', "; ");
    match hints
        .into_iter()
        .find(|(marks, _)| line.contains(|c| marks.contains(c)))
    {
        Some((_, hint)) => format!("{message}; {hint}"),
        None => message,
    }
}
