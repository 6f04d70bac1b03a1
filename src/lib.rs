//! The `blksight` command: arguments, configuration, output, and the process that starts, reloads
//! and sandboxes the disks.
//!
//! To build the daemon with a policy of your own, start at [`policy`].

mod client;
mod commands;
mod config;
mod daemon;
mod event_text;
mod extension;
mod image;
mod output;
mod point;
pub mod policy;
mod sandbox;
mod source;
mod verification;

use std::io;
use std::process::ExitCode;

use blksight_vhost_blk::CountingAllocator;
use clap::Parser;
use tracing::Level;
use tracing_subscriber::field::MakeExt;
use tracing_subscriber::fmt::format::debug_fn;

use commands::{Command, Outcome};
pub use extension::{Extension, main_with};

#[cfg(feature = "global-allocator")]
#[global_allocator]
static ALLOCATOR: CountingAllocator = CountingAllocator;

/// Serves VM disks over vhost-user-blk, and understands the file systems inside them.
#[derive(Parser)]
#[command(
    name = "blksight",
    version,
    after_help = "Example:\n  blksight serve web1.raw --socket /run/web1.sock\n\n\
                  Exit status: 0 success, 1 problems found, 2 error.\n\
                  BLKSIGHT_LOG sets the log level: error, warn, info or debug."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

/// Runs the command line of this process.
pub fn main() -> ExitCode {
    CountingAllocator::handle_exhaustion();
    let cli = Cli::parse();
    let level = std::env::var("BLKSIGHT_LOG")
        .ok()
        .and_then(|level| level.parse().ok());
    let log = tracing_subscriber::fmt().with_max_level(level.unwrap_or(Level::INFO));
    // A message may quote a guest's names.
    let fields = debug_fn(|line, field, value| {
        let value = output::Printable(format_args!("{value:?}"));
        match field.name() {
            "message" => write!(line, "{value}"),
            name => write!(line, "{name}={value}"),
        }
    });
    // A closed standard error must not stop the daemon.
    let _ = log
        .fmt_fields(fields.delimited(" "))
        .with_writer(io::stderr)
        .with_target(false)
        .log_internal_errors(false)
        .try_init();

    match cli.command.run() {
        Ok(Outcome::Success) => ExitCode::SUCCESS,
        Ok(Outcome::Findings) => ExitCode::from(1),
        Ok(Outcome::Incomplete) => ExitCode::from(2),
        Err(error) if output::is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            output::print_error(&error);
            ExitCode::from(2)
        }
    }
}
