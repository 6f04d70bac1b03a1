//! A dump as JSON Lines.
//!
//! Every value is followed by a comma, and closing an object or array removes the last one.

use blksight_introspect::{Error, FieldGroup, FieldValue, Printer, StructureHeader};
use blksight_policies::is_printable;
use serde_json::Value;

use super::Document;
use super::stream::{Stream, VERSION, header_numbers, needs_no_escaping, unpadded};

#[derive(Default)]
pub(super) struct Json {
    out: Stream,
    /// The start of every line for the current volume.
    prefix: String,
}

fn escape(c: char, out: &mut Stream) {
    match c {
        '"' => out.put(["\\\""]),
        '\\' => out.put(["\\\\"]),
        c if is_printable(c) => out.char(c),
        c => out.put([&format!("\\u{:04x}", u32::from(c))]),
    }
}

impl Json {
    fn header(&mut self, header: &StructureHeader) {
        self.out.put([&self.prefix, header.ty, "\","]);
        for (name, number) in header_numbers(header) {
            self.field(name, FieldValue::Int(number.into()));
        }
    }

    fn text(&mut self, name: &str, text: &[u8]) {
        self.out.put(["\""]);
        if needs_no_escaping(text) {
            self.out.raw(text);
        } else {
            self.out.escaped(text, escape);
            if str::from_utf8(text).is_err() {
                self.out.put(["\",\"", name, "_hex\":\""]);
                self.out.hex(text);
            }
        }
        self.out.put(["\""]);
    }

    #[inline]
    fn close_with(&mut self, closer: &str) {
        self.out.strip_last(b',');
        self.out.put([closer]);
    }
}

impl Document for Json {
    fn begin_volume(&mut self, name: &str, fs: &str) {
        let name = Value::from(name);
        self.prefix = format!(r#"{{"v":{VERSION},"volume":{name},"fs":"{fs}","type":""#);
    }

    fn end_volume(&mut self) {}

    fn stream(&mut self) -> &mut Stream {
        &mut self.out
    }

    fn finish(self) -> Stream {
        self.out
    }
}

impl Printer for Json {
    fn begin(&mut self, header: &StructureHeader) {
        self.out.structures += 1;
        self.header(header);
        self.out.put(["\"fields\":{"]);
    }

    fn end(&mut self) {
        self.close_with("}}\n");
        self.out.write_if_full();
    }

    #[inline(always)]
    fn field(&mut self, name: &'static str, value: FieldValue<'_>) {
        self.out.put(["\"", name, "\":"]);
        match value {
            FieldValue::Int(value) => self.out.int(value),
            FieldValue::Named(value, names) => {
                self.out.put(["{\"value\":"]);
                self.out.int(value.into());
                let (key, closer) = match names.are_flags() {
                    true => (",\"names\":[", "]}"),
                    false => (",\"name\":", "}"),
                };
                self.out.put([key]);
                names.each(value, |name| self.out.put(["\"", name, "\","]));
                self.close_with(closer);
            }
            FieldValue::Text(text) => self.text(name, unpadded(text)),
            FieldValue::Bytes(bytes) => {
                self.out.put(["\""]);
                self.out.hex(bytes);
                self.out.put(["\""]);
            }
            FieldValue::Ints(ints) => {
                self.out.put(["["]);
                self.out.ints(ints, b',');
                self.out.put(["]"]);
            }
            FieldValue::Withheld(len) => {
                self.out.put(["{\"withheld\":"]);
                self.out.int(len as i128);
                self.out.put(["}"]);
            }
            _ => {
                self.out.unread += 1;
                self.out.put(["null"]);
            }
        }
        self.out.put([","]);
    }

    #[inline]
    fn open(&mut self, group: FieldGroup) {
        self.out.write_if_full();
        match group {
            FieldGroup::Member { name, ty } => {
                self.out.put(["\"", name, "\":{\"_type\":\"", ty, "\","])
            }
            FieldGroup::List(name) => self.out.put(["\"", name, "\":["]),
            FieldGroup::Element { ty, index } => {
                self.out.put(["{\"_type\":\"", ty, "\",\"_index\":"]);
                self.out.int(index.into());
                self.out.put([","]);
            }
        }
    }

    #[inline]
    fn close(&mut self, group: FieldGroup) {
        match group {
            FieldGroup::List(_) => self.close_with("],"),
            _ => self.close_with("},"),
        }
    }

    fn damage(&mut self, header: &StructureHeader, error: &Error) {
        self.out.count_error(error);
        self.header(header);
        self.field("damage", FieldValue::Text(error.to_string().as_bytes()));
        self.close_with("}\n");
        self.out.write_if_full();
    }

    fn has_stopped(&self) -> bool {
        self.out.has_failed()
    }
}
