//! What a confined daemon can and cannot do. The tests in `privileged` need root.

use std::fs;
use std::os::unix::net::UnixListener;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use blksight_vm_images::wait_until;
use serde_json::json;

use super::commits::Sample;
use super::run;
use crate::driver::BLOCK;
use crate::fleet::{Fleet, disk};
use crate::rig::scratch;

/// The accesses that an interpreter can make in a directory that the configuration does not name.
fn trespass(keys: &str) -> Result<(Fleet, String)> {
    let (sample, outside) = (Sample::small()?, tempfile::tempdir()?);
    fs::write(outside.path().join("file"), "")?;
    fs::write(outside.path().join("spare"), "")?;
    let _listener = UnixListener::bind(outside.path().join("socket"))?;
    let config = format!("{keys}\n{}", disk("a", &sample.image("a")?, ""));
    let name = outside.path().display().to_string();
    let fleet = Fleet::start_under("", &config, |dir| {
        Ok(fs::write(dir.join("a.trespass"), name)?)
    })?;
    fleet.wait_for("events", &json!({"event": "fs.attach"}))?;
    let log = fleet.process.health().log();
    let done = log.lines().find_map(|it| it.strip_prefix("trespassed: "));
    let done = done.context("nothing was tried")?.to_owned();
    Ok((fleet, done))
}

#[test]
fn interpreter_reaches_nothing_outside_and_the_disk_goes_on() -> Result<()> {
    let (fleet, done) = trespass("metrics = '127.0.0.1:0'\n[sandbox]\nmode = 'require'")?;
    assert_eq!(done, "[]");
    assert_eq!(
        fleet.status("a")?["sandbox"],
        json!(["seccomp", "landlock"])
    );
    let mut driver = fleet.driver("a")?;
    driver.read(0)?;
    for thread in fs::read_dir(format!("/proc/{}/task", fleet.process.id()))? {
        // A thread may have ended meanwhile.
        if let Ok(status) = fs::read_to_string(thread?.path().join("status")) {
            ensure!(status.contains("Seccomp:\t2"), "{status}");
        }
    }
    Ok(())
}

#[test]
fn without_the_sandbox_it_reaches_everything() -> Result<()> {
    let (fleet, done) = trespass("[sandbox]\nmode = 'off'")?;
    let all = r#"["read", "create", "remove", "connect", "tcp", "udp", "run"]"#;
    assert_eq!(done, all);
    assert_eq!(fleet.status("a")?["sandbox"], json!([]));
    Ok(())
}

fn overlay(path: &Path, backing: &Path) -> Result<()> {
    let (path, backing) = (path.display(), backing.display());
    run(&format!(
        "qemu-img create -f qcow2 -F raw -b {backing} {path}"
    ))
    .map(drop)
}

/// As editors and deployment tools save.
fn replace_config(fleet: &Fleet, config: &str) -> Result<(i32, String)> {
    fs::remove_file(fleet.path("config"))?;
    fleet.write_config(config)?;
    fs::copy(fleet.path("config"), fleet.path("config.new"))?;
    fs::rename(fleet.path("config.new"), fleet.path("config"))?;
    fleet.run("reload")
}

/// strace shows a forbidden call that the daemon has quietly done without.
#[test]
fn reload_works_within_the_named_directories_and_needs_no_forbidden_call() -> Result<()> {
    let (sample, templates, images) = (Sample::small()?, Sample::small()?, scratch()?);
    let (first, early, late) = (
        sample.image("first")?,
        Sample::small()?,
        images.path().join("late"),
    );
    let top = first.with_file_name("top");
    overlay(&top, &early.image("backing")?)?;
    let rules = templates.image("template")?.with_file_name("site.dl");
    let start = format!(
        "[cache]\nsize = '4M'\n[sandbox]\nwrite = [{:?}]\nread = [{:?}]\n{}{}",
        images.path(),
        rules.parent().context("no parent")?,
        disk("first", &first, "direct = true"),
        disk("top", &top, "format = 'qcow2'"),
    );
    let calls = images.path().join("calls");
    // `clone3` is denied on purpose.
    let tracer = format!("strace -DfZ -e trace=!clone3 -o {}", calls.display());
    let fleet = Fleet::start_under(&tracer, &start, |_| Ok(()))?;

    overlay(&late, &rules.with_file_name("template"))?;
    fs::write(&rules, r#"alert("seen", F, "") :- operation(_, F, _)."#)?;
    fs::rename(fleet.path("events"), fleet.path("events.1"))?;
    let more = disk(
        "late",
        &late,
        &format!("format = 'qcow2'\nrules = [{rules:?}]"),
    ) + &disk("near", &sample.image("near")?, "engine = 'threads'");
    let said = "kept first, top; started late, near\n";
    assert_eq!(replace_config(&fleet, &(start + &more))?, (0, said.into()));
    for (name, sample) in [("first", &sample), ("top", &early), ("late", &templates)] {
        fleet.wait_for_state(name, "attached")?;
        fleet.driver(name)?.write(sample.all())?;
        fleet.wait_for("events", &json!({"disk": name, "path": "/made"}))?;
    }
    fleet.wait_for("events", &json!({"disk": "late", "rule": "seen"}))?;
    ensure!(fleet.process.terminate()?.success() && !fleet.path("control").exists());

    let end = format!("{} +++ exited", fleet.process.id());
    let calls = wait_until("strace to end", || {
        let calls = fs::read_to_string(&calls)?;
        let has_ended = |line: &str| line.split_whitespace().take(3).eq(end.split(' '));
        Ok(calls.lines().any(has_ended).then_some(calls))
    })?;
    let is_denied = |call: &&str| call.contains("ENOSYS") || call.contains("EACCES");
    let denied: Vec<_> = calls.lines().filter(is_denied).collect();
    ensure!(denied.is_empty(), "{denied:#?}");
    Ok(())
}

#[test]
fn reload_outside_the_named_directories_says_what_to_do() -> Result<()> {
    let (sample, outside) = (Sample::small()?, Sample::small()?);
    let (image, far) = (sample.image("a")?, outside.image("far")?);
    let (top, rules) = (image.with_file_name("top"), far.with_file_name("site.dl"));
    overlay(&top, &far)?;
    fs::write(&rules, "")?;
    let (start, dir) = (disk("a", &image, ""), far.parent().context("no parent")?);
    let fleet = Fleet::start(&start)?;
    let socket = format!(
        "[disk.b]\nimage = {:?}\nsocket = {:?}",
        sample.image("b")?,
        dir.join("b")
    );
    for (more, key) in [
        (disk("b", &far, ""), "write"),
        (disk("b", &far, "read_only = true"), "read"),
        (disk("b", &top, "format = 'qcow2'"), "read"),
        (format!("rules = [{rules:?}]"), "read"),
        (socket, "write"),
    ] {
        let (status, said) = replace_config(&fleet, &format!("{start}{more}"))?;
        let advice = format!("{:?} in `{key}` of [sandbox]", dir.canonicalize()?);
        ensure!(status == 2 && said.contains(&advice), "{more}: {said}");
    }
    let (_, said) = replace_config(&fleet, &format!("{start}[sandbox]\nread = ['/']"))?;
    ensure!(said.contains("[sandbox] stays as it was"), "{said}");
    assert_eq!(fleet.driver("a")?.read(0)?, fs::read(image)?[..BLOCK]);
    Ok(())
}

mod privileged {
    use super::*;

    fn require_root() {
        assert!(
            rustix::process::geteuid().is_root(),
            "this test needs root; leave it out with `--skip privileged`"
        );
    }

    #[test]
    fn user_without_any_privilege_has_the_whole_sandbox() -> Result<()> {
        require_root();
        let sample = Sample::small()?;
        // A change of user clears the signal that ends the daemon with the test.
        let user = "setpriv --reuid 65534 --regid 65534 --clear-groups --pdeathsig KILL";
        let config = disk("a", Path::new("image"), "");
        let fleet = Fleet::start_under(user, &config, |dir| {
            fs::copy(sample.image("a")?, dir.join("image"))?;
            run(&format!("chown -R 65534 {}", dir.display())).map(drop)
        })?;
        let status = fs::read_to_string(format!("/proc/{}/status", fleet.process.id()))?;
        ensure!(status.contains("CapEff:\t0000000000000000"), "{status}");
        assert_eq!(
            fleet.status("a")?["sandbox"],
            json!(["seccomp", "landlock"])
        );
        fleet.wait_for_state("a", "attached")?;
        fleet.driver("a")?.write(sample.all())?;
        fleet.wait_for("events", &json!({"path": "/made"}))?;
        ensure!(fleet.process.terminate()?.success());
        Ok(())
    }

    struct LoopDevice(String);

    impl Drop for LoopDevice {
        fn drop(&mut self) {
            let _ = run(&format!("losetup --detach {}", self.0));
        }
    }

    #[test]
    fn block_device_does_not_bring_in_the_others() -> Result<()> {
        require_root();
        let sample = Sample::small()?;
        let attach = |name| {
            let device = run(&format!(
                "losetup -f --show {}",
                sample.image(name)?.display()
            ))?;
            anyhow::Ok(LoopDevice(device.trim().into()))
        };
        let devices = [attach("a")?, attach("b")?, attach("c")?];
        let [a, b, c] = [("a", 0), ("b", 1), ("c", 2)]
            .map(|(name, at)| disk(name, Path::new(&devices[at].0), "direct = true"));
        let start = format!("[sandbox]\nwrite = [{:?}]\n{a}", devices[1].0);
        let fleet = Fleet::start(&start)?;
        let (_, said) = replace_config(&fleet, &format!("{start}{b}{c}"))?;
        let refusal = format!(
            "started b; disk c is not served: {} is outside",
            devices[2].0
        );
        ensure!(said.contains(&refusal), "{said}");
        for name in ["a", "b"] {
            fleet.wait_for_state(name, "attached")?;
            fleet.driver(name)?.write(sample.all())?;
            fleet.wait_for("events", &json!({"disk": name, "path": "/made"}))?;
        }
        Ok(())
    }
}
