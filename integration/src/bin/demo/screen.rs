//! Two columns: the guest's commands, and the host's events.

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use blksight_integration::Event;
use serde_json::Value;

const LEFT: usize = 42;
const RIGHT: usize = 56;

const BOLD: u8 = 1;
const DIM: u8 = 2;
const RED: u8 = 31;
const GREEN: u8 = 32;
const YELLOW: u8 = 33;
const CYAN: u8 = 36;

pub(crate) struct Screen {
    watched: bool,
    colour: bool,
}

impl Screen {
    pub(crate) fn new() -> Self {
        let watched = io::stdout().is_terminal();
        Self {
            watched,
            colour: watched && std::env::var_os("NO_COLOR").is_none(),
        }
    }

    pub(crate) fn act(&self, title: &str) {
        println!("\n{}", self.paint(BOLD, title));
        let titles = format!("{:LEFT$}│ On the host", "In the guest");
        println!("\n{}", self.paint(DIM, &titles));
        println!("{:─<LEFT$}┼{:─<RIGHT$}", "", "");
    }

    pub(crate) fn heading(&self, text: &str) {
        println!("{:LEFT$}│", "");
        println!(
            "{}│",
            self.paint(DIM, &format!("{:LEFT$}", format!("# {text}")))
        );
    }

    /// Starts a row, which [`events`](Self::events) completes.
    pub(crate) fn command(&self, command: &str) -> io::Result<()> {
        print!("{:LEFT$}│ ", format!("$ {command}"));
        io::stdout().flush()
    }

    pub(crate) fn events<'a>(&self, events: impl Iterator<Item = &'a Event>) {
        let lines: Vec<_> = events.map(|event| self.describe(event)).collect();
        self.host(&lines);
    }

    /// Starts a row in which the guest does nothing.
    pub(crate) fn skip_guest(&self) -> io::Result<()> {
        write!(io::stdout(), "{:LEFT$}│ ", "")
    }

    /// Completes a row with these lines.
    pub(crate) fn host(&self, lines: &[String]) {
        println!("{}", lines.join(&format!("\n{:LEFT$}│ ", "")));
    }

    /// Completes a row with nothing, and shows what the guest printed.
    pub(crate) fn answer(&self, output: &str) {
        println!("\n{output:LEFT$}│");
    }

    /// Completes a row with a bar.
    pub(crate) fn hits(&self, hits: u64, misses: u64) {
        let percent = (100 * hits).checked_div(hits + misses).unwrap_or(0);
        let bar = (0..25).map(|cell| if 4 * cell < percent { '█' } else { '·' });
        let bar = self.paint(GREEN, &bar.collect::<String>());
        println!("{bar} {percent:3}% from the cache");
    }

    /// Completes a row with the event and its whole message.
    pub(crate) fn violation(&self, event: &Event) {
        let text = |field| event.text(field).unwrap_or_default();
        let title = format!("violation   {}: {}", text("action"), text("rule"));
        let mut lines = vec![self.paint(RED, &title), String::new()];
        for word in text("message").split(' ') {
            match lines.last_mut() {
                Some(line) if line.len() + word.len() < RIGHT => *line += &format!("{word} "),
                _ => lines.push(format!("{word} ")),
            }
        }
        self.host(&lines);
    }

    /// Lets a commit's last events arrive, and a person follow.
    pub(crate) fn pause(&self) {
        let milliseconds = if self.watched { 700 } else { 100 };
        std::thread::sleep(Duration::from_millis(milliseconds));
    }

    fn describe(&self, event: &Event) -> String {
        let text = |field| event.text(field).unwrap_or_default();
        let (colour, detail) = match event.name() {
            "file.create" if event["kind"] == "dir" => (GREEN, "directory".into()),
            "file.create" => (GREEN, format!("{} bytes", event["size"])),
            "file.delete" | "file.unlink" => (RED, String::new()),
            "file.rename" => (CYAN, format!("was {}", text("old_path"))),
            "file.write" => (
                YELLOW,
                format!("{} → {} bytes", event["old_size"], event["size"]),
            ),
            "file.attr" => (YELLOW, changes(&event["changes"])),
            _ => (GREEN, String::new()),
        };
        let name = self.paint(colour, &format!("{:11}", event.name()));
        let line = format!("{name} {}  {}", text("path"), self.paint(DIM, &detail));
        line.trim_end().into()
    }

    fn paint(&self, style: u8, text: &str) -> String {
        match self.colour {
            true => format!("\x1b[{style}m{text}\x1b[0m"),
            false => text.into(),
        }
    }
}

fn changes(changes: &Value) -> String {
    let describe = |(field, change): (&String, &Value)| match [0, 1].map(|at| change[at].as_u64()) {
        [Some(old), Some(new)] if field == "mode" => format!("mode {old:o} → {new:o}"),
        _ => format!("{field} {} → {}", change[0], change[1]),
    };
    let changes = changes.as_object().into_iter().flatten();
    changes.map(describe).collect::<Vec<_>>().join(", ")
}
