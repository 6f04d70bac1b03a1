//! Parses TOML, accepting a byte order mark and any line ending. Errors name the line and the cause.

use anyhow::{Result, anyhow, bail};
use serde::de::DeserializeOwned;

pub(super) fn parse<T: DeserializeOwned>(name: &str, bytes: &[u8]) -> Result<T> {
    if bytes.starts_with(b"\xff\xfe")
        || bytes.starts_with(b"\xfe\xff")
        || bytes.iter().take(2).any(|byte| *byte == 0)
    {
        bail!("{name}: the file is saved as UTF-16; save it as UTF-8");
    }
    let text = str::from_utf8(bytes).map_err(|error| {
        let number = line_number(bytes, error.valid_up_to());
        anyhow!("{name}:{number}: it is not UTF-8; save it as UTF-8")
    })?;
    let text = text
        .trim_start_matches('\u{feff}')
        .replace("\r\n", "\n")
        .replace('\r', "\n");
    toml::from_str(&text).map_err(|error| {
        let at = error.span().map_or(0, |span| span.start);
        let number = line_number(text.as_bytes(), at);
        let line = text.lines().nth(number - 1).unwrap_or_default();
        anyhow!("{name}:{number}: {}", explain(error.message().trim(), line))
    })
}

fn line_number(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|it| **it == b'\n').count()
}

fn explain(message: &str, line: &str) -> String {
    // serde's message quotes the given name first, and then each valid name.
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
            "double the backslash, or put the text in single quotes",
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
