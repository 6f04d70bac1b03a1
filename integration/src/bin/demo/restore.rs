//! A directory that the guest deletes, and that the host gets back.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use blksight_integration::Daemon;
use blksight_vm_images::{Guest, host};

use crate::screen::Screen;

pub(crate) const CONFIG: &str = "history = 'history'\nhistory_interval = '0s'";

pub(crate) fn play(screen: &Screen, guest: &mut Guest, daemon: &Daemon, dir: &Path) -> Result<()> {
    screen.act("2. History: any file from any moment");
    screen.heading("A directory is deleted");
    let mut checksum = String::new();
    for command in [
        "mkdir books",
        "seq 50000 > books/2026",
        "md5sum < books/2026",
        "rm -r books",
    ] {
        screen.command(command)?;
        let output = guest.sh(&format!("cd /mnt; {command}; sync"))?;
        match output.is_empty() {
            true => screen.host(&[]),
            false => screen.answer(&output),
        }
        checksum += &output;
        screen.pause();
    }

    screen.heading("The host gets it back");
    let log = daemon.lines("log", &["demo", "/books/2026"])?;
    let describe = |it: &serde_json::Value| {
        format!(
            "  point {}: {}, {} bytes",
            it["point"],
            it["event"].as_str().unwrap_or_default(),
            it["size"]
        )
    };
    let mut lines = vec!["$ blksight log demo /books/2026".to_owned()];
    lines.extend(log.iter().map(describe));
    let deleted = log
        .last()
        .and_then(|it| it["point"].as_u64())
        .context("the log is empty")?;
    let source = format!("demo@{}", deleted - 1);
    host::bytes(
        daemon
            .command("extract")?
            .args([&source, "/books", "--to"])
            .arg(dir),
    )?;
    let restored =
        host::text(host::command("md5sum")?.stdin(fs::File::open(dir.join("books/2026"))?))?;
    ensure!(restored.trim() == checksum, "the restored file differs");
    lines.push(format!("$ blksight extract {source} /books --to ."));
    lines.extend([
        "$ md5sum < books/2026".into(),
        format!("  {}", restored.trim()),
    ]);
    screen.skip_guest()?;
    screen.host(&lines);
    screen.pause();
    Ok(())
}
