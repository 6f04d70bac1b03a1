//! Prints the differences between text files as unified diffs, which `patch -p1` applies.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::time::Duration;

use blksight_introspect::{
    Action, Difference, File, FileOperation, FilePath, FileReader, Kind, LastSymlink, Result,
};
use similar::TextDiff;

use crate::commands::file_volume::is_valid_name;

/// A larger file is treated as binary.
const MAX_TEXT: usize = 16 << 20;
/// After this long on one file, the diff is still correct but may not be the shortest.
const SEARCH_TIME: Duration = Duration::from_secs(2);

/// What a path is on one side.
#[derive(PartialEq, Eq)]
enum Version {
    /// It does not exist, or is not a regular file.
    Absent,
    Text(Vec<u8>),
    Binary,
}

/// A file that cannot be read is added to the errors of `difference`.
pub(super) fn write(
    sides: [&FileReader<'_>; 2],
    difference: &mut Difference,
    output: &mut impl Write,
) -> io::Result<()> {
    for (bytes, path) in changed_paths(sides, &difference.operations) {
        match sides.map(|files| version(files, &bytes)) {
            [Ok(old), Ok(new)] => write_file(&bytes, [old, new], output)?,
            [Err(error), _] | [_, Err(error)] => difference.errors.push((path, error)),
        }
    }
    Ok(())
}

/// A patch has no renames, so it removes each old path of a renamed file and adds each new one.
fn changed_paths(
    [old, new]: [&FileReader<'_>; 2],
    operations: &[FileOperation],
) -> BTreeMap<Vec<u8>, FilePath> {
    let mut paths = Vec::new();
    for operation in operations {
        match &operation.action {
            Action::Attr { .. } => {}
            Action::Rename { old_path, .. } => {
                for (files, path) in [(old, old_path), (new, &operation.path)] {
                    paths.push(path.clone());
                    if let Ok(Some(dir)) = find(files, &path.to_bytes()) {
                        paths.extend(files.walk(&dir).map(|listed| listed.path));
                    }
                }
            }
            _ => paths.extend_from_slice(operation.changed_paths()),
        }
    }
    paths.retain(|path| path.components().all(is_valid_name));
    paths.into_iter().map(|it| (it.to_bytes(), it)).collect()
}

/// The file at exactly this path, and not one that a symlink in it leads to.
fn find(files: &FileReader<'_>, path: &[u8]) -> Result<Option<File>> {
    let file = files.resolve(path, LastSymlink::Keep)?.file;
    Ok(file.filter(|file| file.path.to_bytes() == path))
}

fn version(files: &FileReader<'_>, path: &[u8]) -> Result<Version> {
    let Some(file) = find(files, path)?.filter(|file| file.stat.kind == Kind::File) else {
        return Ok(Version::Absent);
    };
    let Ok(size @ ..=MAX_TEXT) = usize::try_from(file.stat.size) else {
        return Ok(Version::Binary);
    };
    let mut content = vec![0; size];
    files.read_at(file.id, &mut content, 0)?;
    Ok(match content.contains(&0) {
        true => Version::Binary,
        false => Version::Text(content),
    })
}

/// Quotes a name as C does, if it has any character that `patch` or a terminal could misread.
fn label(prefix: &str, path: &[u8], version: &Version) -> String {
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b"\"\\".contains(byte);
    let escape = |byte: &u8| match is_plain(byte) || *byte == b' ' {
        true => char::from(*byte).to_string(),
        false => format!("\\{byte:03o}"),
    };
    let escaped: String = path.iter().map(escape).collect();
    match version {
        Version::Absent => "/dev/null".into(),
        _ if path.iter().all(is_plain) => format!("{prefix}{escaped}"),
        _ => format!("\"{prefix}{escaped}\""),
    }
}

fn write_file(path: &[u8], versions: [Version; 2], output: &mut impl Write) -> io::Result<()> {
    let (from, to) = (
        label("a", path, &versions[0]),
        label("b", path, &versions[1]),
    );
    let [Some(old), Some(new)] = versions.each_ref().map(|version| match version {
        Version::Absent => Some(&[][..]),
        Version::Text(text) => Some(&text[..]),
        Version::Binary => None,
    }) else {
        return writeln!(output, "No patch for the binary files {from} and {to}");
    };
    if old == new {
        return Ok(());
    }
    // Only a line feed ends a line for `patch`, though the crate would also split at a carriage return.
    let [old, new] = [old, new].map(|text| Vec::from_iter(text.split_inclusive(|it| *it == b'\n')));
    let diff = TextDiff::configure()
        .timeout(SEARCH_TIME)
        .diff_slices(&old, &new);
    writeln!(output, "--- {from}\n+++ {to}")?;
    for hunk in diff.unified_diff().iter_hunks() {
        writeln!(output, "{}", hunk.header())?;
        for change in hunk.iter_changes() {
            write!(output, "{}", change.tag())?;
            output.write_all(change.value())?;
            if !change.value().ends_with(b"\n") {
                output.write_all(b"\n\\ No newline at end of file\n")?;
            }
        }
    }
    Ok(())
}
