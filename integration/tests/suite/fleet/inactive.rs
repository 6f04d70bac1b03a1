//! A policy that cannot work is reported.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use blksight_integration::Event;
use blksight_vm_images::{host, wait_until};
use serde_json::{Value, json};

use super::operation::metrics;
use super::{Fleet, disk};
use crate::rig::scratch;

/// As Fedora lays out its Btrfs.
const FILES: [&str; 3] = ["root/usr/bin/ls", "root/srv/keys/a", "@home/ann/.ssh/id"];
const BTRFS: (u64, &str) = (128, "mkfs.btrfs -q --rootdir tree");
const EFI: (u64, &str) = (8, "mkfs.fat");
const SWAP: (u64, &str) = (8, "mkswap");
const BIOS_BOOT: (u64, &str) = (1, "true");

/// A disk with a partition of so many MiB for each `mkfs`.
fn partitioned(dir: &Path, parts: &[(u64, &str)]) -> Result<PathBuf> {
    for file in FILES.map(|it| dir.join("tree").join(it)) {
        fs::create_dir_all(file.parent().unwrap_or(dir))?;
        fs::write(file, "content")?;
    }
    let (mut script, mut table, mut start) = (String::new(), String::new(), 1);
    for (mib, mkfs) in parts {
        script += &format!(
            "rm -f part; truncate -s {mib}M part; {mkfs} part
            dd if=part of=disk bs=64k seek={} conv=sparse,notrunc\n",
            start * 16
        );
        table += &format!("{start}M,{mib}M\n");
        start += mib;
    }
    File::create(dir.join("disk"))?.set_len((start + 1) << 20)?;
    script += &format!("printf '{table}' | sfdisk -q --label gpt disk");
    host::bytes(host::shell(&script)?.current_dir(dir))?;
    Ok(dir.join("disk"))
}

/// The policies that are inactive once the volumes are scanned, each with its volume or pattern.
fn inactive(fleet: &Fleet) -> Result<Vec<String>> {
    wait_until("the scans", || {
        let volumes = fleet.status("a")?["volumes"].to_string();
        Ok((!volumes.contains("attaching")).then_some(()))
    })?;
    // A reload waits for the interpreter, and must itself change nothing.
    fleet.run("reload")?;
    let describe = |it: &Value| {
        let what = it["volume"].as_str().or(it["pattern"].as_str());
        format!(
            "{} {}",
            it["policy"].as_str().unwrap_or_default(),
            what.unwrap_or_default()
        )
    };
    let status = fleet.status("a")?;
    let all: Vec<_> = status["inactive"]
        .as_array()
        .into_iter()
        .flatten()
        .map(describe)
        .collect();
    let needs_attention = !all.is_empty() || status["volumes"].to_string().contains("blind");
    let (checked, _) = fleet.run("status --check")?;
    assert_eq!(checked, i32::from(needs_attention), "{status}");
    assert_eq!(fleet.run("status")?.0, 0);
    Ok(all)
}

fn stop(fleet: &Fleet) -> Result<Vec<Event>> {
    ensure!(fleet.process.terminate()?.success());
    let mut events = Event::parse_all(&fs::read(fleet.path("events"))?)?;
    events.retain(|it| it.name().starts_with("policy."));
    Ok(events)
}

#[test]
fn ordinary_layout_has_no_inactive_policy() -> Result<()> {
    let dir = scratch()?;
    let image = partitioned(
        dir.path(),
        &[BIOS_BOOT, EFI, (16, "mkfs.ext4 -q"), SWAP, BTRFS],
    )?;
    let policies = "verify = 'enforce'\nreclaim = true\nwatch = ['/root/srv']
        protect = ['/root//usr/./lib/../bin/**']\nshred = ['**/.ssh/*']";
    let fleet = Fleet::start(&disk("a", &image, policies))?;
    assert_eq!(inactive(&fleet)?, [""; 0]);
    let events = stop(&fleet)?;
    ensure!(events.is_empty(), "{events:?}");
    Ok(())
}

#[test]
fn pattern_that_matches_nothing_is_reported_with_the_likely_one() -> Result<()> {
    let dir = scratch()?;
    let image = partitioned(dir.path(), &[EFI, BTRFS])?;
    let cases = [
        ("/usr/**", "; did you mean /root/usr/**?"),
        ("/bin/*", "; did you mean /root/usr/bin/*?"),
        ("/home/*/.ssh/**", "; did you mean /@home/*/.ssh/**?"),
        ("/root/srv/keys", "; did you mean /root/srv/keys/**?"),
        ("/mnt/root/srv/**", "; did you mean /root/srv/**?"),
        ("/nowhere/**", ""),
    ];
    let config = |more: &str| format!("metrics = '127.0.0.1:0'\n{}", disk("a", &image, more));
    let fleet = Fleet::start(&config(&format!("protect = {:?}", cases.map(|it| it.0))))?;
    assert_eq!(inactive(&fleet)?.len(), cases.len());
    let (said, page) = (fleet.run("status")?.1, metrics(&fleet)?);
    ensure!(page.contains("blksight_policies_inactive{disk=\"a\",policy=\"protect\"} 6\n"));
    for (pattern, advice) in cases {
        let reason = format!("{pattern} matches no file{advice}");
        ensure!(said.contains(&reason), "{said}");
        let event = json!({ "event": "policy.inactive", "pattern": pattern, "reason": reason });
        fleet.wait_for("events", &event)?;
    }

    let mended = "protect = ['/root/usr/**', '/nowhere/**']\naccept_inactive = ['/nowhere/**']";
    fleet.write_config(&config(mended))?;
    assert_eq!(inactive(&fleet)?, [""; 0]);
    let events = stop(&fleet)?;
    let active = events.iter().filter(|it| it.name() == "policy.active");
    assert_eq!(
        [active.count(), events.len()],
        [cases.len(), 2 * cases.len()]
    );
    Ok(())
}

#[test]
fn volume_on_which_a_policy_cannot_work_is_reported() -> Result<()> {
    let policies = "verify = 'enforce'\nreclaim = true\nprotect = ['/**']\nshred = ['/**']";
    let (ext2, xfs) = (
        (16, "mkfs.ext2 -q -d tree"),
        (300, "mkfs.xfs -q -l size=64m"),
    );
    let too_new = (
        16,
        "f() { mkfs.ext4 -q $1; debugfs -wR 'feature compression' $1; }; f",
    );
    for (parts, volume) in [
        (&[EFI, SWAP, xfs][..], "3"),
        (&[ext2, BTRFS], "1"),
        (&[EFI, too_new], "2"),
        (&[EFI], "1"),
    ] {
        let dir = scratch()?;
        let image = partitioned(dir.path(), parts)?;
        let fleet = Fleet::start(&disk("a", &image, policies))?;
        let expected =
            ["enforce", "protect", "reclaim", "shred"].map(|it| format!("{it} {volume}"));
        assert_eq!(inactive(&fleet)?, expected, "{parts:?}");

        fleet.write_config(&disk(
            "a",
            &image,
            &format!("{policies}\naccept_inactive = ['{volume}']"),
        ))?;
        assert_eq!(inactive(&fleet)?, [""; 0]);
        assert_eq!(stop(&fleet)?.len(), 2 * expected.len());
    }
    Ok(())
}
