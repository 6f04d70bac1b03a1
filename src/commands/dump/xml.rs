//! A dump as one XML document, with a line for each structure.
//!
//! Elements are named as in the headers, and a C identifier is always a valid XML name.

use blksight_introspect::{Error, FieldGroup, FieldValue, Printer, StructureHeader};
use blksight_policies::is_printable;

use super::Document;
use super::stream::{Stream, VERSION, header_numbers, needs_no_escaping, unpadded};

pub(super) struct Xml(Stream);

/// Whether `c` is written as itself. XML 1.0 cannot represent most other characters, even escaped.
fn is_allowed(c: char) -> bool {
    is_printable(c) && !matches!(c, '\u{fffe}' | '\u{ffff}')
}

fn escape(c: char, out: &mut Stream) {
    match c {
        '"' => out.put(["&quot;"]),
        '&' => out.put(["&amp;"]),
        '<' => out.put(["&lt;"]),
        '>' => out.put(["&gt;"]),
        c if is_allowed(c) => out.char(c),
        c => c.escape_default().for_each(|c| out.char(c)),
    }
}

impl Xml {
    pub(super) fn new() -> Self {
        let mut out = Stream::default();
        out.put(["<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n"]);
        out.put(["<dump version=\"", VERSION, "\">\n"]);
        Self(out)
    }

    fn attribute(&mut self, name: &str, number: u64) {
        self.0.put([" ", name, "=\""]);
        self.0.int(number.into());
        self.0.put(["\""]);
    }

    fn header(&mut self, element: &str, header: &StructureHeader) {
        self.0.put(["<", element, " type=\"", header.ty, "\""]);
        header_numbers(header).for_each(|(name, number)| self.attribute(name, number));
        self.0.put([">"]);
    }

    /// Ends the open start tag and writes `text`. Adds a `hex` attribute if XML cannot represent it.
    fn text(&mut self, text: &[u8]) {
        if needs_no_escaping(text) {
            self.0.put([">"]);
            return self.0.raw(text);
        }
        if !str::from_utf8(text).is_ok_and(|text| text.chars().all(is_allowed)) {
            self.0.put([" hex=\""]);
            self.0.hex(text);
            self.0.put(["\""]);
        }
        self.0.put([">"]);
        self.0.escaped(text, escape);
    }
}

impl Document for Xml {
    fn begin_volume(&mut self, name: &str, fs: &str) {
        self.0.put(["<volume name=\""]);
        self.0.escaped(name.as_bytes(), escape);
        self.0.put(["\" fs=\"", fs, "\">\n"]);
    }

    fn end_volume(&mut self) {
        self.0.put(["</volume>\n"]);
    }

    fn stream(&mut self) -> &mut Stream {
        &mut self.0
    }

    fn finish(mut self) -> Stream {
        self.0.put(["</dump>\n"]);
        self.0
    }
}

impl Printer for Xml {
    fn begin(&mut self, header: &StructureHeader) {
        self.0.structures += 1;
        self.header("structure", header);
    }

    fn end(&mut self) {
        self.0.put(["</structure>\n"]);
        self.0.write_if_full();
    }

    #[inline(always)]
    fn field(&mut self, name: &'static str, value: FieldValue<'_>) {
        self.0.put(["<", name]);
        match value {
            FieldValue::Int(value) => {
                self.0.put([">"]);
                self.0.int(value);
            }
            FieldValue::Named(value, names) => {
                let attribute = if names.are_flags() { "names" } else { "name" };
                self.0.put([" ", attribute, "=\""]);
                names.each(value, |name| self.0.put([name, " "]));
                self.0.strip_last(b' ');
                self.0.put(["\">"]);
                self.0.int(value.into());
            }
            FieldValue::Text(text) => self.text(unpadded(text)),
            FieldValue::Bytes(bytes) => {
                self.0.put([">"]);
                self.0.hex(bytes);
            }
            FieldValue::Ints(ints) => {
                self.0.put([">"]);
                self.0.ints(ints, b' ');
            }
            FieldValue::Withheld(len) => {
                self.attribute("withheld", len as u64);
                self.0.put([">"]);
            }
            _ => {
                self.0.unread += 1;
                self.0.put([">"]);
            }
        }
        self.0.put(["</", name, ">"]);
    }

    #[inline]
    fn open(&mut self, group: FieldGroup) {
        self.0.write_if_full();
        match group {
            FieldGroup::Member { name, ty } => self.0.put(["<", name, " type=\"", ty, "\">"]),
            FieldGroup::List(name) => self.0.put(["<", name, ">"]),
            FieldGroup::Element { ty, index } => {
                self.0.put(["<", ty]);
                self.attribute("index", index);
                self.0.put([">"]);
            }
        }
    }

    #[inline]
    fn close(&mut self, group: FieldGroup) {
        let (FieldGroup::Member { name, .. }
        | FieldGroup::List(name)
        | FieldGroup::Element { ty: name, .. }) = group;
        self.0.put(["</", name, ">"]);
    }

    fn damage(&mut self, header: &StructureHeader, error: &Error) {
        self.0.count_error(error);
        self.header("damage", header);
        self.0.escaped(error.to_string().as_bytes(), escape);
        self.0.put(["</damage>\n"]);
        self.0.write_if_full();
    }

    fn has_stopped(&self) -> bool {
        self.0.has_failed()
    }
}
