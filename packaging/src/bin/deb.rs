//! `make deb`

use std::path::PathBuf;

use anyhow::Result;
use clap::Parser;

/// Builds the Debian package of a blksight program
#[derive(Parser)]
struct Options {
    /// The program, such as target/release/blksight
    program: PathBuf,
    /// Where to put the package
    directory: PathBuf,
}

fn main() -> Result<()> {
    let Options { program, directory } = Options::parse();
    let package = blksight_packaging::build(&program, &directory)?;
    println!("{}", package.display());
    Ok(())
}
