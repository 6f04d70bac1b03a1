//! What stops the eraser, what does not, and how it resumes.

use std::fs;
use std::time::Duration;

use anyhow::{Result, ensure};
use blksight_integration::Event;
use blksight_introspect::Condition;
use blksight_policies::Erasure;
use serde_json::json;

use super::super::commits::Sample;
use super::{BLOCKS, SHRED, follow_with, sample, secrets, serve, submit};
use crate::driver::BLOCK;
use crate::rig::scratch;

#[test]
fn alert_or_protect_violation_does_not_stop_it() -> Result<()> {
    let sample = sample("sif other mode 044755\nwrite /dev/null tool\nsif tool mode 0104755")?;
    let setuid = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../policies/rules/examples/setuid.dl"
    );
    for more in [format!("rules = ['{setuid}']"), "protect = ['/**']".into()] {
        let image = sample.image("a")?;
        let (fleet, mut driver) = serve(&image, &format!("{SHRED}\n{more}"))?;
        driver.write(&sample.synced())?;
        fleet.wait_for("events", &json!({ "event": "violation" }))?;
        let done = json!({ "event": "shred.done", "remaining": 0 });
        let events = fleet.wait_for("events", &done)?;
        ensure!(events.iter().all(|it| it.name() != "policy.inactive"));
        ensure!(secrets(&image)?.is_empty(), "with {more}");
    }
    Ok(())
}

/// The damage is there from the start, where no commit shows it, or comes with one.
#[test]
fn damage_stops_it_until_a_check_is_clean() -> Result<()> {
    const DAMAGE: &str = "sif other links_count 9";
    let dir = scratch()?;
    let content = dir.path().join("content");
    fs::write(&content, [b'S'; BLOCKS * BLOCK])?;
    let files = format!(
        "write {0} first\nwrite {0} second\nmkdir other",
        content.display()
    );
    for (verify, old, new) in [
        ("alarm", "", DAMAGE),
        ("off", "", DAMAGE),
        ("enforce", DAMAGE, ""),
    ] {
        let (before, change) = (format!("{files}\n{old}"), format!("rm first\n{new}"));
        let mut sample = Sample::new(16, "", &before, &change)?;
        let image = sample.image("a")?;
        let (fleet, mut driver) = serve(&image, &format!("reclaim = true\nverify = '{verify}'"))?;
        driver.write(&sample.synced())?;
        let stopped = json!({ "event": "policy.inactive", "policy": "reclaim", "volume": "0" });
        fleet.wait_for("events", &stopped)?;
        let (status, said) = fleet.run("status --check")?;
        ensure!(
            status == 1 && said.contains("until the file system is repaired"),
            "{said}"
        );

        sample.next_commit("sif other links_count 2")?;
        driver.write(&sample.synced())?;
        fleet.wait_for("events", &json!({ "event": "policy.active" }))?;
        sample.next_commit("rm second")?;
        driver.write(&sample.synced())?;
        ensure!(fleet.process.terminate()?.success());
        assert_eq!(secrets(&image)?.len(), BLOCKS, "with {verify}");

        let events = Event::parse_all(&fs::read(fleet.path("events"))?)?;
        let count = |prefix| {
            events
                .iter()
                .filter(|it| it.name().starts_with(prefix))
                .count()
        };
        assert_eq!(count("policy."), 2, "{events:?}");
        ensure!(verify != "off" || count("violation") + count("fs.damage") == 0);
    }
    Ok(())
}

#[test]
fn check_that_does_not_finish_blinds_nothing_and_erases_nothing() -> Result<()> {
    for more in ["", "sif other links_count 9"] {
        let (sample, mut erasure) = (sample(more)?, Erasure::default());
        let image = sample.image("a")?;
        erasure.check_limit = Duration::ZERO;
        let (mut tracker, disk, eraser, control) = follow_with(&image, erasure)?;
        drop(control);
        submit(&mut tracker, &disk, &sample.synced());
        assert_eq!(tracker.gate().volumes()[0].condition, Condition::Attached);
        drop(eraser);
        let first = |place| disk.with(place, 1, |bytes| bytes[0]);
        let left: Vec<_> = secrets(&image)?.into_iter().map(first).collect();
        assert_eq!(left, [b'S'; BLOCKS]);
    }
    Ok(())
}

#[test]
fn pattern_is_active_from_its_first_file_on() -> Result<()> {
    let mut sample = Sample::new(16, "", "", "mkdir root\ncd root\nwrite /dev/null key")?;
    let (fleet, mut driver) = serve(&sample.image("a")?, "shred = ['/key']")?;
    let inactive = |reason| json!({ "event": "policy.inactive", "reason": reason });
    fleet.wait_for("events", &inactive("/key matches no file"))?;
    driver.write(sample.all())?;
    fleet.wait_for(
        "events",
        &inactive("/key matches no file; did you mean /root/key?"),
    )?;
    for change in [
        "write /dev/null key",
        "rm key",
        "write /dev/null key",
        "rm key",
    ] {
        sample.next_commit(change)?;
        driver.write(sample.all())?;
    }
    ensure!(fleet.process.terminate()?.success());
    let events = Event::parse_all(&fs::read(fleet.path("events"))?)?;
    let events = events.iter().filter(|it| it["pattern"] == "/key");
    let said: Vec<_> = events.map(Event::name).collect();
    assert_eq!(
        said,
        ["policy.inactive", "policy.inactive", "policy.active"]
    );
    Ok(())
}

/// The check that sees the repair is not due until a second after the one that saw the damage.
#[test]
fn secret_that_is_freed_right_after_a_repair_is_shredded() -> Result<()> {
    let dir = scratch()?;
    let content = dir.path().join("content");
    fs::write(&content, [b'S'; BLOCKS * BLOCK])?;
    let before = format!("write {} secret\nmkdir other", content.display());
    let mut sample = Sample::new(16, "", &before, "sif other links_count 9")?;
    let (image, mut writes) = (sample.image("a")?, sample.synced());
    for change in ["sif other links_count 2", "rm secret"] {
        sample.next_commit(change)?;
        writes.extend(sample.synced());
    }
    let (fleet, mut driver) = serve(&image, SHRED)?;
    driver.write(&writes)?;
    fleet.wait_for("events", &json!({ "event": "shred.done", "remaining": 0 }))?;
    ensure!(secrets(&image)?.is_empty());
    Ok(())
}
