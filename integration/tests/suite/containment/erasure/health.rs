//! What stops the eraser, what does not, and how it resumes.

use std::fs;

use anyhow::{Result, ensure};
use serde_json::json;

use super::super::commits::{BLOCK, Sample};
use super::{BLOCKS, SHRED, sample, secrets, serve};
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

        sample.go_on("sif other links_count 2")?;
        driver.write(&sample.synced())?;
        fleet.wait_for("events", &json!({ "event": "policy.active" }))?;
        sample.go_on("rm second")?;
        driver.write(&sample.synced())?;
        ensure!(fleet.process.terminate()?.success());
        assert_eq!(secrets(&image)?.len(), BLOCKS, "with {verify}");

        let events = fleet.wait_for("events", &stopped)?;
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
