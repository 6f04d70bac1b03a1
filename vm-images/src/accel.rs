//! Chooses between KVM and emulation.

use std::fs::{self, File};
use std::time::Duration;

use anyhow::{Result, bail};

use crate::{Kernel, Vm, cache};

#[derive(Clone, Copy)]
pub(crate) enum Accel {
    Kvm,
    Tcg,
}

impl Accel {
    /// Chooses KVM if it can boot `kernel`. Inside some VMs /dev/kvm opens and the guest then
    /// hangs, so this boots a trial guest. The result is cached until the host reboots.
    pub(crate) fn choose(kernel: Kernel) -> Result<Self> {
        match std::env::var("BLKSIGHT_ACCEL").as_deref() {
            Ok("kvm") => return Ok(Self::Kvm),
            Ok("tcg") => return Ok(Self::Tcg),
            Ok(other) => bail!("BLKSIGHT_ACCEL must be kvm or tcg, not {other}"),
            Err(_) => {}
        }
        if !kvm_is_available() {
            return Ok(Self::Tcg);
        }
        let boot_id = fs::read_to_string("/proc/sys/kernel/random/boot_id")?;
        let trial = cache::entry(&format!("kvm-{}", boot_id.trim()), |dir| {
            if Vm::new(kernel)
                .start(Self::Kvm, Duration::from_secs(20))
                .is_ok()
            {
                File::create(dir.join("works"))?;
            }
            Ok(())
        })?;
        let works = trial.join("works").exists();
        Ok(if works { Self::Kvm } else { Self::Tcg })
    }
}

fn kvm_is_available() -> bool {
    let cpu = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    cpu.split_whitespace()
        .any(|flag| matches!(flag, "vmx" | "svm"))
        && File::options()
            .read(true)
            .write(true)
            .open("/dev/kvm")
            .is_ok()
}
