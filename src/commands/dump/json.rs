//! A dump as JSON Lines.
//!
//! Every value is followed by a comma, and closing an object or array removes the last one.

use blksight_introspect::{Error, Heading, Nest, Printer, Shown};
use blksight_policies::is_printable;
use serde_json::Value;

use super::Document;
use super::stream::{Stream, VERSION, heading_numbers, needs_no_escaping, unpadded};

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
    fn heading(&mut self, heading: &Heading) {
        self.out.put([&self.prefix, heading.ty, "\","]);
        for (name, number) in heading_numbers(heading) {
            self.field(name, Shown::Int(number.into()));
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
    fn begin(&mut self, heading: &Heading) {
        self.out.structures += 1;
        self.heading(heading);
        self.out.put(["\"fields\":{"]);
    }

    fn end(&mut self) {
        self.close_with("}}\n");
        self.out.write_if_full();
    }

    #[inline(always)]
    fn field(&mut self, name: &'static str, value: Shown<'_>) {
        self.out.put(["\"", name, "\":"]);
        match value {
            Shown::Int(value) => self.out.int(value),
            Shown::Named(value, names) => {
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
            Shown::Text(text) => self.text(name, unpadded(text)),
            Shown::Bytes(bytes) => {
                self.out.put(["\""]);
                self.out.hex(bytes);
                self.out.put(["\""]);
            }
            Shown::Ints(ints) => {
                self.out.put(["["]);
                self.out.ints(ints, b',');
                self.out.put(["]"]);
            }
            Shown::Withheld(len) => {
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
    fn open(&mut self, nest: Nest) {
        self.out.write_if_full();
        match nest {
            Nest::Member { name, ty } => self.out.put(["\"", name, "\":{\"_type\":\"", ty, "\","]),
            Nest::List(name) => self.out.put(["\"", name, "\":["]),
            Nest::Element { ty, index } => {
                self.out.put(["{\"_type\":\"", ty, "\",\"_index\":"]);
                self.out.int(index.into());
                self.out.put([","]);
            }
        }
    }

    #[inline]
    fn close(&mut self, nest: Nest) {
        match nest {
            Nest::List(_) => self.close_with("],"),
            _ => self.close_with("},"),
        }
    }

    fn damage(&mut self, heading: &Heading, error: &Error) {
        self.out.count_error(error);
        self.heading(heading);
        self.field("damage", Shown::Text(error.to_string().as_bytes()));
        self.close_with("}\n");
        self.out.write_if_full();
    }

    fn has_stopped(&self) -> bool {
        self.out.has_failed()
    }
}
