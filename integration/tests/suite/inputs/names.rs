//! Control and bidirectional characters in names, in every kind of output.

use std::fs;

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use super::{run, sh};
use crate::fleet::{Fleet, disk};
use crate::rig::scratch;

/// C0, DEL, C1, the separators of lines, and all that has Unicode's property Bidi_Control.
const HOSTILE: &str = "\x07\r\x1b\x7f\u{80}\u{85}\u{9b}\u{9f}\u{2028}\u{2029}\u{61c}\u{200e}\u{200f}\
    \u{202a}\u{202b}\u{202c}\u{202d}\u{202e}\u{2066}\u{2067}\u{2068}\u{2069}";

/// The name must be there, with only its plain ends as they are.
fn expect_escaped(output: &str) -> Result<()> {
    ensure!(
        output.contains("début") && output.contains("終"),
        "{output:.2000?}"
    );
    ensure!(!output.contains(|c| HOSTILE.contains(c)), "{output:.2000?}");
    Ok(())
}

#[test]
fn offline_commands_escape_names() -> Result<()> {
    let (dir, name) = (scratch()?, format!("début{HOSTILE}終"));
    let dir = dir.path();
    fs::create_dir(dir.join("tree"))?;
    fs::write(dir.join("tree").join(&name), [1; 4096])?;
    let label = "début\u{9b}\u{202e}終";
    sh(
        dir,
        &format!("mke2fs -qt ext4 -b 4096 -L '{label}' -d tree raw 8M"),
    )?;
    let block: u64 = sh(dir, "debugfs -R 'bmap <12> 0' raw")?.trim().parse()?;
    let listing = run(dir, "ls raw --json")?.out;
    let first: Value = serde_json::from_str(listing.lines().next().unwrap_or_default())?;
    assert_eq!(first["path"], format!("/{name}"));

    sh(
        dir,
        "cp raw bad; debugfs -w -R 'sif <12> links_count 2' bad",
    )?;
    sh(
        dir,
        "cp raw big; debugfs -w -R 'sif <12> size 0x40000000000' big",
    )?;
    for command in [
        "ls raw",
        "inspect raw",
        &format!("owner raw {}", block * 4096),
        "check bad",
        "convert big --to f2fs --dry-run",
    ] {
        for style in ["", " --json"] {
            let run = run(dir, &format!("{command}{style}"))?;
            expect_escaped(&(run.out + &run.err))?;
        }
    }
    for syntax in ["json", "xml"] {
        expect_escaped(&run(dir, &format!("dump raw --output {syntax}"))?.out)?;
    }
    Ok(())
}

#[test]
fn daemon_escapes_its_events_its_answers_and_its_log() -> Result<()> {
    let (dir, label) = (scratch()?, "début\u{9b}\u{202e}終");
    sh(
        dir.path(),
        &format!("mke2fs -qt ext4 -L '{label}' '{label}' 2M"),
    )?;
    let fleet = Fleet::start(&disk("a", &dir.path().join(label), ""))?;
    fleet.wait_for("events", &json!({"event": "fs.attach", "label": label}))?;
    expect_escaped(&fs::read_to_string(fleet.path("events"))?)?;
    expect_escaped(&fleet.run("status")?.1)?;
    expect_escaped(&fleet.run("status --json")?.1)?;
    expect_escaped(&fleet.process.health().log())
}
