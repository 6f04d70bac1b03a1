//! The filters, awkward names, damage and bad input, on images that mkfs has filled.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use blksight_vm_images::{FileSystem, host, sparse_file};
use serde_json::Value;

use super::{dump, int, list, of_type, space, tool};
use crate::rig::{self, Subject, blksight, scratch};

const AWKWARD: &[u8] = b"a<b>&\"c\"\\\n\x1b[2J\xff";
const AWKWARD_HEX: &str = "613c623e262263225c0a1b5b324aff";
const SECRET: &str = "what the user wrote";
const SECRET_HEX: &str = "776861742074686520757365722077726f7465";

/// What xmllint finds in a dump, which it parses as a whole.
pub(super) fn xpath(image: &Path, options: &[&str], query: &str) -> Result<String> {
    let document = image.with_extension("xml");
    let mut command = blksight().command("dump")?;
    command.arg(image).args(["--output", "xml"]).args(options);
    command
        .stdout(File::create(&document)?)
        .stderr(Stdio::null())
        .status()?;
    Ok(tool("xmllint", &["--xpath", query], &document)?
        .trim_end()
        .into())
}

fn filled(fs: FileSystem) -> Result<Subject> {
    let tree = scratch()?;
    fs::write(tree.path().join(OsStr::from_bytes(AWKWARD)), "")?;
    fs::write(tree.path().join("small"), SECRET)?;
    fs::create_dir(tree.path().join("dir"))?;
    for number in 0..300 {
        File::create(tree.path().join(format!("dir/{number}")))?;
    }
    let source = tree.path().to_str().context("not UTF-8")?;
    let options: &[&str] = match fs {
        FileSystem::Ext4 => &["-O", "inline_data", "-d", source],
        FileSystem::Btrfs => &["--rootdir", source],
        FileSystem::F2fs => &[],
    };
    let subject = Subject::format(0, fs, 128 << 20, options)?;
    if fs == FileSystem::F2fs {
        tool("sload.f2fs", &["-f", source], &subject.image)?;
    }
    Ok(subject)
}

fn each_filled(test: impl Fn(&Subject) -> Result<()>) -> Result<()> {
    let mut all = rig::file_systems()?.into_iter();
    all.try_for_each(|fs| test(&filled(fs)?).context(fs))
}

fn inode_type(fs: FileSystem) -> &'static str {
    match fs {
        FileSystem::Ext4 => "ext4_inode",
        FileSystem::Btrfs => "btrfs_inode_item",
        FileSystem::F2fs => "f2fs_inode",
    }
}

fn inode_of(subject: &Subject, path: &str) -> Result<u64> {
    Ok(blksight().ls(&subject.image, &[])?.entries[&path.into()].inode)
}

/// The exit status, standard output and standard error.
fn run(command: &str, image: &Path, options: &[&str]) -> Result<(Option<i32>, String, String)> {
    let output = blksight()
        .command(command)?
        .arg(image)
        .args(options)
        .output()?;
    let (out, err) = (
        String::from_utf8(output.stdout)?,
        String::from_utf8(output.stderr)?,
    );
    Ok((output.status.code(), out, err))
}

#[test]
fn filters_select_and_contents_are_withheld() -> Result<()> {
    each_filled(|subject @ Subject { fs, image, .. }| {
        let (small, dir) = (inode_of(subject, "/small")?, inode_of(subject, "/dir")?);
        let options = ["--type", inode_type(*fs), "--inode", &small.to_string()];
        let [only] = &dump(image, &options)?[..] else {
            anyhow::bail!("not one inode");
        };
        ensure!(only["id"] == small && only["inode"] == small, "{only}");
        let size = int(only, "fields/size").or_else(|_| int(only, "fields/i_size"))?;
        ensure!(size == SECRET.len() as u64, "{only}");

        let of_dir = dump(image, &["--inode", &dir.to_string()])?;
        ensure!(of_dir.iter().all(|record| record["inode"] == dir));
        let text = Value::from(of_dir).to_string();
        ensure!(
            (0..300).all(|n| text.contains(&format!(":\"{n}\""))),
            "a name is missing"
        );

        ensure!(!run("dump", image, &[])?.1.contains(SECRET_HEX));
        ensure!(run("dump", image, &["--contents"])?.1.contains(SECRET_HEX));
        Ok(())
    })
}

#[test]
fn any_name_survives_both_syntaxes() -> Result<()> {
    each_filled(|Subject { image, .. }| {
        let text = Value::from(dump(image, &[])?).to_string();
        let readable = Value::from("a<b>&\"c\"\\\n\x1b[2J\\xff");
        ensure!(text.contains(&readable.to_string()) && text.contains(AWKWARD_HEX));
        let found = xpath(image, &[], &format!("string(//*[@hex='{AWKWARD_HEX}'])"))?;
        ensure!(found == r#"a<b>&"c"\\n\u{1b}[2J\xff"#, "{found}");
        for syntax in ["json", "xml"] {
            ensure!(
                !run("dump", image, &["--output", syntax])?
                    .1
                    .contains('\x1b')
            );
        }
        Ok(())
    })
}

#[test]
fn damage_is_reported_and_the_rest_is_dumped() -> Result<()> {
    each_filled(|subject @ Subject { fs, image, .. }| {
        let (ty, victim) = (inode_type(*fs), inode_of(subject, "/dir/150")?);
        let before = dump(image, &["--type", ty])?;
        let record = before.iter().find(|record| record["inode"] == victim);
        let offset = int(record.context("no such inode")?, "offset")?;
        File::options()
            .write(true)
            .open(image)?
            .write_all_at(&[0xff; 64], offset)?;

        let (status, out, err) = run("dump", image, &["--type", ty])?;
        ensure!(
            status == Some(1) && err.contains("damage"),
            "{status:?}: {err}"
        );
        let after = out
            .lines()
            .map(serde_json::from_str)
            .collect::<Result<Vec<Value>, _>>()?;
        let (damage, intact): (Vec<_>, Vec<_>) =
            after.iter().partition(|it| it["damage"].is_string());
        ensure!(damage.iter().any(|it| it["inode"] == victim), "{damage:?}");
        let changed = before.iter().filter(|record| !intact.contains(record));
        ensure!(
            changed
                .map(|record| &record["inode"])
                .eq([&Value::from(victim)])
        );
        ensure!(xpath(image, &[], "count(//damage)")? == damage.len().to_string());
        Ok(())
    })
}

/// The inodes of an F2FS are one run of containers.
#[test]
fn pointer_that_leads_nowhere_costs_only_its_target() -> Result<()> {
    let subject = filled(FileSystem::F2fs)?;
    let (image, victim) = (&subject.image, inode_of(&subject, "/dir/150")?.to_string());
    let before = of_type(&dump(image, &[])?, "f2fs_inode").count();
    let field = [
        "--type",
        "f2fs_nat_entry",
        "--field",
        "block_addr",
        "--value",
        "0x7fffffff",
    ];
    host::bytes(
        blksight()
            .command("corrupt")?
            .arg(image)
            .args(field)
            .args(["--id", &victim]),
    )?;
    let (status, out, _) = run("dump", image, &["--type", "f2fs_inode"])?;
    let (damage, intact): (Vec<_>, Vec<_>) = out.lines().partition(|it| it.contains("\"damage\""));
    ensure!(status == Some(1) && intact.len() == before - 1);
    ensure!(
        damage.len() == 1 && damage[0].contains(&format!("node {victim} ")),
        "{damage:?}"
    );
    Ok(())
}

#[test]
fn closed_pipe_ends_a_dump_quietly_and_a_full_disk_does_not() -> Result<()> {
    let subject = filled(FileSystem::Btrfs)?;
    for syntax in ["json", "xml"] {
        let mut command = blksight().command("dump")?;
        command.arg(&subject.image).args(["--output", syntax]);
        let mut child = command
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()?;
        child
            .stdout
            .take()
            .context("no pipe")?
            .read_exact(&mut [0; 10])?;
        let output = child.wait_with_output()?;
        ensure!(
            output.status.success() && output.stderr.is_empty(),
            "{output:?}"
        );

        let output = command.stdout(File::create("/dev/full")?).output()?;
        ensure!(output.status.code() == Some(2), "{output:?}");
    }
    Ok(())
}

#[test]
fn bad_input_says_what_to_do() -> Result<()> {
    let subject = Subject::format(0, FileSystem::Ext4, 16 << 20, &[])?;
    let (status, out, err) = run("dump", &subject.image, &["--type", "ext4_inodes"])?;
    ensure!(
        status == Some(2) && out.is_empty() && err.contains("nearest is ext4_inode\n"),
        "{err}"
    );
    let blank = subject.path("blank");
    sparse_file(&blank, 1 << 20)?;
    ensure!(xpath(&blank, &[], "count(/dump/*)")? == "0");
    for command in ["dump", "space"] {
        let (status, _, err) = run(command, &subject.image, &["--volume", "7"])?;
        ensure!(
            status == Some(2) && err.contains("blksight inspect"),
            "{err}"
        );
        let (status, _, err) = run(command, &blank, &[])?;
        ensure!(status == Some(2) && err.contains("no file system"), "{err}");
    }
    Ok(())
}

#[test]
fn drawing_shows_what_the_json_has() -> Result<()> {
    each_filled(|Subject { image, .. }| {
        let (report, (_, drawn, _)) = (space(image)?, run("space", image, &[])?);
        ensure!(
            drawn
                .lines()
                .all(|line| line.is_ascii() && line.len() <= 80),
            "{drawn}"
        );
        let [_, histogram, _, map, legend, ..] = drawn.split("\n\n").collect::<Vec<_>>()[..] else {
            anyhow::bail!("{drawn}");
        };
        ensure!(histogram.lines().count() == 1 + list(&report["histogram"]).len());
        let legend = legend
            .lines()
            .filter_map(|line| line.trim().split_once(' '));
        let legend: Vec<_> = legend
            .map(|(letter, rest)| (letter, rest.split(' ').next()))
            .collect();
        let letters: BTreeSet<_> = legend.iter().map(|(letter, _)| letter).collect();
        ensure!(letters.len() == list(&report["types"]).len(), "{drawn}");
        let cells = map.lines().flat_map(|row| row[13..].chars()).map(|cell| {
            let letter = cell.to_ascii_uppercase().to_string();
            legend.iter().find(|it| it.0 == letter).and_then(|it| it.1)
        });
        ensure!(
            cells.eq(list(&report["cells"]).iter().map(|it| it["type"].as_str())),
            "{drawn}"
        );
        Ok(())
    })
}
