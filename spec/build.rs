//! Compiles each format into a Rust module.

use std::error::Error;
use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::{env, fs};

/// Each becomes the module of its file's name. Headers that these include need no entry.
const FORMATS: &[&str] = &[
    "formats/acl.h",
    "formats/btrfs.h",
    "formats/compression.h",
    "formats/conversion.h",
    "formats/ext4.h",
    "formats/f2fs.h",
    "formats/log_writes.h",
    "formats/lvm.h",
    "formats/metadump.h",
    "formats/partitions.h",
    "formats/signatures.h",
];

/// Uses every part of the language, for this crate's own tests.
const SAMPLE: &str = "src/tests/sample.h";

fn main() -> Result<(), Box<dyn Error>> {
    let out = PathBuf::from(env::var("OUT_DIR")?);
    let mut modules = String::new();
    let mut formats = String::new();
    for header in FORMATS.iter().chain([&SAMPLE]) {
        println!("cargo::rerun-if-changed={header}");
        let compiled = match blksight_spec_compiler::compile(Path::new(header)) {
            Ok(compiled) => compiled,
            Err(error) => {
                println!("cargo::error={error}");
                continue;
            }
        };
        for input in &compiled.inputs {
            println!("cargo::rerun-if-changed={}", input.display());
        }
        let name = Path::new(header).file_stem().unwrap_or_default().display();
        fs::write(out.join(format!("{name}.rs")), compiled.rust)?;
        let only_in_tests = if *header == SAMPLE {
            "#[cfg(test)]"
        } else {
            ""
        };
        writeln!(
            modules,
            "/// The structures of `{header}`.
            {only_in_tests}
            #[allow(missing_docs, unused, clippy::all, clippy::pedantic, reason = \"generated\")]
            pub mod {name} {{ include!(concat!(env!(\"OUT_DIR\"), \"/{name}.rs\")); }}"
        )?;
        writeln!(formats, "{only_in_tests} ({header:?}, &{name}::FORMAT),")?;
    }
    writeln!(
        modules,
        "#[cfg(test)] static HEADERS: &[(&str, &Format)] = &[{formats}];"
    )?;
    Ok(fs::write(out.join("formats.rs"), modules)?)
}
