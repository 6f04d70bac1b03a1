//! A disk that blksight cannot understand.

use std::fs;

use anyhow::{Context, Result};
use blksight_vm_images::{Kernel, Vm, host};
use serde_json::json;

use crate::rig::{blksight, scratch};

const MIB: usize = 1 << 20;

#[test]
fn disk_of_random_bytes_is_served_unharmed() -> Result<()> {
    let dir = scratch()?;
    let image = dir.path().join("random.img");
    let mut contents = vec![0; 8 * MIB];
    fastrand::Rng::with_seed(1).fill(&mut contents);
    fs::write(&image, &contents)?;
    let digest = host::text(host::command("md5sum")?.arg(&image))?;

    let volumes = blksight().inspect(&image)?;
    assert_eq!(volumes.len(), 1, "{volumes:?}");
    assert_eq!(volumes[0]["supported"], false);
    let ls = blksight().command("ls")?.arg(&image).output()?;
    assert_eq!(ls.status.code(), Some(2), "{ls:?}");

    let daemon = blksight().serve(&image, &[])?;
    let mut guest = daemon.plug_into(Vm::new(Kernel::V6_1)).boot()?;
    assert_eq!(guest.sh("md5sum </dev/vda")?[..32], digest[..32]);
    // The copy lands where partition tables and superblocks would be.
    guest.sh("dd if=/dev/vda of=/dev/vda bs=1M skip=5 count=2 conv=fsync")?;
    guest.power_off()?;
    let report = daemon.stop()?;

    contents.copy_within(5 * MIB..7 * MIB, 0);
    assert!(fs::read(&image)? == contents, "the image is damaged");

    report.check_healthy()?;
    let mut events = report
        .events
        .iter()
        .filter(|e| !e.name().starts_with("disk."));
    let event = events.next().context("the daemon said nothing")?;
    let expected = json!({"event": "fs.unsupported", "disk": "random", "volume": "0", "fs": null});
    assert!(event.matches(&expected), "{event:?}");
    assert!(
        event.text("reason")?.contains("no file system"),
        "{event:?}"
    );
    assert_eq!(events.count(), 0, "{:?}", report.events);
    Ok(())
}
