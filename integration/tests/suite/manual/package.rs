//! Tests the Debian package, unpacked outside the checkout.

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use blksight_vm_images::{host, timeout};

use super::commands::subcommands;
use super::stage::{Stage, read_block};

#[test]
fn package_has_man_pages_and_its_unit_serves_a_disk() -> Result<()> {
    let stage = Stage::new()?;
    let program = fs::read_link(stage.path("bin/blksight"))?;
    let package = blksight_packaging::build(&program, &stage.path("out"))?;
    let root = stage.path("");
    let mut dpkg = host::command("dpkg-deb")?;
    host::bytes(dpkg.arg("--extract").args([&package, &root]))?;
    let mut dpkg = host::command("dpkg-deb")?;
    let depends = host::text(dpkg.arg("--field").arg(&package).arg("Depends"))?;
    ensure!(depends.contains("libc6 (>="), "{depends}");
    let mut dpkg = host::command("dpkg-deb")?;
    let maintainer = host::text(dpkg.arg("--field").arg(&package).arg("Maintainer"))?;
    ensure!(maintainer.ends_with(">\n"), "{maintainer}");

    check_manual(&root.join("usr/share"))?;
    let unit = fs::read_to_string(root.join("lib/systemd/system/blksight.service"))?;
    let unit = unit.replace("=/usr/bin/", &format!("={}usr/bin/", root.display()));
    check_unit(&stage, &unit)?;
    serve(&stage, &unit)
}

fn check_manual(share: &Path) -> Result<()> {
    let completions = [
        "bash-completion/completions/blksight",
        "fish/vendor_completions.d/blksight.fish",
        "zsh/vendor-completions/_blksight",
    ];
    for name in subcommands()? {
        for file in completions {
            ensure!(fs::read_to_string(share.join(file))?.contains(&name));
        }
        let page = share.join(format!("man/man1/blksight-{name}.1.gz"));
        let page = host::text(host::command("man")?.arg("-l").arg(page))?;
        ensure!(page.contains("Example"), "{page}");
    }
    let mut bash = host::command("bash")?;
    host::bytes(bash.arg("-n").arg(share.join(completions[0]))).map(drop)
}

fn check_unit(stage: &Stage, unit: &str) -> Result<()> {
    let file = stage.path("blksight.service");
    fs::write(&file, unit)?;
    let mut verify = host::command("systemd-analyze")?;
    let output = verify.args(["verify", "--man=no"]).arg(&file).output()?;
    let has_warning = String::from_utf8_lossy(&output.stderr).contains("blksight.service");
    ensure!(output.status.success() && !has_warning, "{output:?}");
    // The exposure score is out of 100. A unit without hardening scores 96.
    let mut security = host::command("systemd-analyze")?;
    security.args(["security", "--offline=true", "--threshold=25"]);
    host::bytes(security.arg(file)).map(drop)
}

/// Runs the unit's command on the packaged configuration, with its example disk.
fn serve(stage: &Stage, unit: &str) -> Result<()> {
    let (file, root) = (stage.path("etc/blksight/blksight.toml"), stage.path(""));
    let mut config = fs::read_to_string(&file)?;
    for key in ["[disk.", "image", "socket"] {
        config = config.replace(&format!("#{key}"), key);
    }
    let config = config.replace("\"/", &format!("\"{}", root.display()));
    fs::write(file, config)?;
    fs::create_dir_all(stage.path("var/log/blksight"))?;
    fs::write(stage.path("srv/vm/web1.raw"), vec![0x5a; 1 << 20])?;

    let manager = UnixDatagram::bind(stage.path("notify"))?;
    manager.set_read_timeout(Some(timeout()))?;
    let command = unit.lines().find_map(|it| it.strip_prefix("ExecStart="));
    let command = command.context("no ExecStart")?;
    let daemon = stage.start(&format!("env NOTIFY_SOCKET=notify {command}"))?;
    let mut message = [0; 64];
    let len = manager.recv(&mut message);
    ensure!(&message[..len.with_context(|| daemon.health().report())?] == b"READY=1");

    ensure!(read_block(stage)? == [0x5a; 4096]);
    ensure!(daemon.terminate()?.success());
    Ok(())
}
