//! Results on standard output, and errors on standard error.

mod errors;

use std::fmt::{self, Display, Write as _};
use std::fs::File;
use std::io::{self, BufWriter, StdoutLock, Write};
use std::os::fd::AsFd;

use anyhow::{Result, anyhow};
use blksight_policies::{is_printable, write_json_line};
use clap::Args;
use serde::Serialize;

pub(crate) use blksight_pipeline::Size;

pub(crate) use self::errors::{Help, describe_error, print_error};

/// How to print results.
#[derive(Args, Clone, Copy)]
pub(crate) struct Style {
    /// Print JSON Lines.
    #[arg(long)]
    pub(crate) json: bool,
}

pub(crate) struct Output {
    stdout: BufWriter<StdoutLock<'static>>,
    json: bool,
}

impl Output {
    pub(crate) fn new(style: Style) -> Self {
        Self {
            stdout: BufWriter::new(io::stdout().lock()),
            json: style.json,
        }
    }

    /// Prints one result, as one JSON object or as human-readable text.
    pub(crate) fn print(&mut self, result: &(impl Serialize + Display)) -> io::Result<()> {
        if self.json {
            write_json_line(&mut self.stdout, result)
        } else {
            writeln!(self.stdout, "{result}")
        }
    }

    /// Prints a line of text, unless the output is JSON.
    pub(crate) fn heading(&mut self, text: impl Display) -> io::Result<()> {
        if self.json {
            Ok(())
        } else {
            writeln!(self.stdout, "{text}")
        }
    }

    pub(crate) fn finish(mut self) -> Result<()> {
        Ok(self.stdout.flush()?)
    }
}

/// Standard output without its line buffer, for bytes that are not text.
pub(crate) fn raw_stdout() -> io::Result<File> {
    Ok(io::stdout().as_fd().try_clone_to_owned()?.into())
}

/// Prints `results` and flushes standard output.
pub(crate) fn print_all(style: Style, results: &[impl Serialize + Display]) -> Result<()> {
    let mut output = Output::new(style);
    results.iter().try_for_each(|result| output.print(result))?;
    output.finish()
}

/// Asks the operator, and fails unless the answer is yes.
pub(crate) fn confirm(question: impl Display) -> Result<()> {
    let mut answer = String::new();
    // If the prompt cannot be shown, the answer is no.
    let asked = write!(io::stderr(), "{question} [y/N] ");
    if asked.is_ok() && io::stdin().read_line(&mut answer)? == 0 {
        drop(writeln!(io::stderr()));
    }
    match answer.trim().to_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => Err(anyhow!("it was not confirmed, and nothing was written")
            .context(Help("answer y, or pass --yes"))),
    }
}

/// Escapes unprintable characters, so that guest-controlled text is safe on a terminal.
pub(crate) struct Printable<T>(pub(crate) T);

impl<T: Display> Display for Printable<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.to_string().chars().try_for_each(|c| match c {
            c if is_printable(c) => f.write_char(c),
            c => write!(f, "{}", c.escape_default()),
        })
    }
}

/// For a command whose exit status reports findings, and so must not change if its reader exits.
pub(crate) fn ignore_closed_pipe(printed: Result<()>) -> Result<()> {
    match printed {
        Err(error) if is_closed_pipe(&error) => Ok(()),
        other => other,
    }
}

pub(crate) fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error
        .downcast_ref::<io::Error>()
        .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}
