//! `ls PATH`, `cat`, `extract`, `mount` and `diff`.

mod damage;
mod guest;
mod hostile;
mod paths;
mod signals;

use std::path::Path;
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use blksight_vm_images::{Process, host, wait_until};

use crate::rig::blksight;

/// Runs a script that must succeed, in `dir`. It has the command `blksight`, and `exits N COMMAND`,
/// which fails unless the command has that status, and leaves its standard error in the file `errors`.
fn sh(dir: &Path, script: &str) -> Result<String> {
    let prelude = r#"program=$1; export LC_ALL=C
        blksight() { "$program" "$@"; }
        exits() {
            set +x; want=$1 got=0; shift; "$@" 2>errors || got=$?
            cat errors >&2; set -x; [ $got = $want ]
        }
        set -x"#;
    let mut shell = host::shell(&format!("{prelude}\n{script}"))?;
    shell.arg(blksight().command("help")?.get_program());
    Ok(String::from_utf8_lossy(&host::bytes(shell.current_dir(dir))?).into_owned())
}

/// Calls `work` while `image` is mounted on `dir/mnt`. Then sends SIGTERM, unless `work` has unmounted
/// it, and returns the exit status.
fn mounted(dir: &Path, image: &Path, work: impl FnOnce() -> Result<()>) -> Result<i32> {
    let (point, mut mount) = (dir.join("mnt"), blksight().command("mount")?);
    std::fs::create_dir_all(&point)?;
    let process = Process::spawn(
        mount.arg(image).arg(&point),
        Stdio::null(),
        &dir.join("log"),
    )?;
    wait_until("the mount", || {
        process.health().check()?;
        Ok(process.health().log().contains("is mounted").then_some(()))
    })?;
    let is_mounted = || {
        let mounts = std::fs::read_to_string("/proc/mounts")?;
        anyhow::Ok(mounts.contains(&*point.to_string_lossy()))
    };
    let worked = work();
    let status = match is_mounted()? {
        true => process.terminate()?,
        false => process.wait()?,
    };
    worked.with_context(|| process.health().report())?;
    ensure!(!is_mounted()?, "it is still mounted");
    status.code().context("a signal killed it")
}
