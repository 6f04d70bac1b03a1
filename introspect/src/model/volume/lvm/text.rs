//! Parses LVM's text metadata: sections in braces, and `key = value`.

/// LVM itself nests five deep.
const MAX_DEPTH: usize = 16;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Value<'a> {
    /// A number, as it is written.
    Word(&'a str),
    /// A string without its quotes. Escapes are kept, since no value that is used here has any.
    Text(&'a str),
    List(Vec<Value<'a>>),
    Section(Section<'a>),
}

impl<'a> Value<'a> {
    pub(super) fn number(&self) -> Option<u64> {
        match self {
            Self::Word(digits) => digits.parse().ok(),
            _ => None,
        }
    }

    pub(super) fn text(&self) -> Option<&'a str> {
        match self {
            Self::Text(text) => Some(text),
            _ => None,
        }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Section<'a>(Vec<(&'a str, Value<'a>)>);

impl<'a> Section<'a> {
    /// `None` if the text is malformed.
    pub(super) fn parse(text: &'a str) -> Option<Self> {
        let mut parser = Parser(text.split('\0').next()?);
        let section = parser.section(0)?;
        parser.0.is_empty().then_some(section)
    }

    fn get(&self, key: &str) -> Option<&Value<'a>> {
        let (_, value) = self.0.iter().find(|(name, _)| *name == key)?;
        Some(value)
    }

    pub(super) fn number(&self, key: &str) -> Option<u64> {
        self.get(key)?.number()
    }

    pub(super) fn text(&self, key: &str) -> Option<&'a str> {
        self.get(key)?.text()
    }

    /// A single value is a list of one, and a missing one an empty list.
    pub(super) fn list(&self, key: &str) -> &[Value<'a>] {
        match self.get(key) {
            Some(Value::List(values)) => values,
            other => other.map_or(&[], std::slice::from_ref),
        }
    }

    /// The sections directly within it, with their names.
    pub(super) fn sections(&self) -> impl Iterator<Item = (&'a str, &Self)> {
        self.0.iter().filter_map(|(name, value)| match value {
            Value::Section(section) => Some((*name, section)),
            _ => None,
        })
    }

    /// The sections within the one called `key`.
    pub(super) fn sections_of(&self, key: &str) -> impl Iterator<Item = (&'a str, &Self)> {
        let found = self.sections().find(|(name, _)| *name == key);
        found
            .into_iter()
            .flat_map(|(_, section)| section.sections())
    }
}

/// The text that remains to be parsed.
struct Parser<'a>(&'a str);

impl<'a> Parser<'a> {
    /// Reads items until the next thing is not a key.
    fn section(&mut self, depth: usize) -> Option<Section<'a>> {
        let mut items = Vec::new();
        while let Some(key) = self.word() {
            let value = if self.eat('=') {
                self.value()?
            } else if depth < MAX_DEPTH && self.eat('{') {
                let section = self.section(depth + 1)?;
                self.eat('}').then_some(Value::Section(section))?
            } else {
                return None;
            };
            items.push((key, value));
        }
        Some(Section(items))
    }

    fn value(&mut self) -> Option<Value<'a>> {
        if !self.eat('[') {
            return self.scalar();
        }
        let mut values = Vec::new();
        while !self.eat(']') {
            values.push(self.scalar()?);
            self.eat(',');
        }
        Some(Value::List(values))
    }

    fn scalar(&mut self) -> Option<Value<'a>> {
        if !self.eat('"') {
            return self.word().map(Value::Word);
        }
        let mut is_escaped = false;
        let (text, rest) = self.0.split_once(|c| {
            let ends = c == '"' && !is_escaped;
            is_escaped = c == '\\' && !is_escaped;
            ends
        })?;
        self.0 = rest;
        Some(Value::Text(text))
    }

    /// Reads a word of the characters that LVM allows in a name.
    fn word(&mut self) -> Option<&'a str> {
        self.skip_blanks();
        let is_in_name = |c: char| c.is_ascii_alphanumeric() || "+-._".contains(c);
        let end = self.0.find(|c| !is_in_name(c));
        let (word, rest) = self.0.split_at(end.unwrap_or(self.0.len()));
        self.0 = rest;
        (!word.is_empty()).then_some(word)
    }

    fn eat(&mut self, mark: char) -> bool {
        self.skip_blanks();
        let rest = self.0.strip_prefix(mark);
        self.0 = rest.unwrap_or(self.0);
        rest.is_some()
    }

    fn skip_blanks(&mut self) {
        self.0 = self.0.trim_ascii_start();
        while self.0.starts_with('#') {
            let (_, rest) = self.0.split_once('\n').unwrap_or_default();
            self.0 = rest.trim_ascii_start();
        }
    }
}
