//! Reloads, metrics and control commands on a running daemon.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;

use anyhow::{Context, Result, ensure};
use blksight_client::Client;
use blksight_vm_images::FileSystem::Ext4;
use blksight_vm_images::{Disk, Kernel, host, unpacked_program, wait_until};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use super::{Fleet, disk};
use crate::rig::{self, Subject};

fn subjects(count: usize) -> Result<Vec<Subject>> {
    (0..count)
        .map(|index| Subject::format(index, Ext4, 32 << 20, &["-b", "4096"]))
        .collect()
}

#[test]
fn reload_adds_and_removes_disks_and_a_bad_file_changes_nothing() -> Result<()> {
    let subjects = subjects(2)?;
    let [one, two] =
        [("one", 0), ("two", 1)].map(|(name, index)| disk(name, &subjects[index].image, ""));
    let late = subjects[0].path("late.img");
    let sandbox = format!("[sandbox]\nwrite = [{:?}]\n", subjects[1].path(""));
    let fleet = Fleet::start(&(disk("late", &late, "") + &one + &sandbox))?;
    assert_eq!(
        fs::metadata(fleet.path("control"))?.permissions().mode() & 0o777,
        0o600
    );
    fleet.wait_for("events", &json!({"event": "disk.error", "disk": "late"}))?;
    fleet.wait_for("events", &json!({"event": "fs.attach", "disk": "one"}))?;
    assert_eq!(
        (
            &fleet.status("late")?["state"],
            &fleet.status("one")?["state"]
        ),
        (&json!("failed"), &json!("waiting"))
    );

    fleet.write_config(&format!("{two}verify = 'strict'"))?;
    let (status, said) = fleet.run("reload")?;
    ensure!(
        status == 2 && said.contains("config:7: unknown value `strict`"),
        "{said}"
    );
    ensure!(fleet.path("one").exists() && !fleet.path("two").exists());

    // logrotate renames the file, and sends no signal.
    fs::rename(fleet.path("events"), fleet.path("events.1"))?;
    fs::copy(&subjects[0].pristine, &late)?;
    fleet.write_config(&(disk("late", &late, "") + &two + &sandbox))?;
    assert_eq!(
        fleet.run("reload")?,
        (0, "stopped one; started late, two\n".into())
    );
    fleet.wait_for("events", &json!({"event": "fs.attach", "disk": "two"}))?;
    ensure!(!fleet.path("one").exists() && fleet.status("one")?.is_null());
    // The image of a disk that was removed is no longer locked.
    host::bytes(
        host::command("qemu-img")?
            .args(["resize", "-f", "raw"])
            .arg(&subjects[0].image)
            .arg("+1M"),
    )?;

    fleet.write_config(&one)?;
    kill_process(
        Pid::from_raw(fleet.process.id().try_into()?).context("no id")?,
        Signal::HUP,
    )?;
    wait_until("SIGHUP to take effect", || {
        Ok((fleet.path("one").exists() && !fleet.path("two").exists()).then_some(()))
    })?;
    ensure!(
        fleet.process.terminate()?.success()
            && !fleet.path("control").exists()
            && !fleet.path("one").exists()
    );
    Ok(())
}

/// The limiter's unit tests check the rate. At the rate here, the reads would take over a minute.
#[test]
fn reload_sets_and_lifts_the_iops_limit_of_a_connected_disk() -> Result<()> {
    const READS: usize = 80;
    let subjects = subjects(1)?;
    let config = |keys| {
        format!(
            "[cache]\nsize = '4M'\n{}",
            disk("a", &subjects[0].image, keys)
        )
    };
    let fleet = Fleet::start(&config(""))?;
    let reload = |keys| {
        fleet.write_config(&config(keys))?;
        let (status, said) = fleet.run("reload")?;
        ensure!(status == 0, "{said}");
        Ok(())
    };
    let (mut client, mut done) = (Client::connect(&fleet.path("a"), READS, 4096)?, Vec::new());

    reload("iops_limit = 1")?;
    (0..READS).for_each(|slot| client.read(slot, 0));
    client.send()?;
    let mut wait_for_reads = |count| {
        wait_until("reads to complete", || {
            client.poll(&mut done)?;
            Ok((done.len() >= count).then_some(done.len()))
        })
    };
    // Without a limit, the queue would have taken all the reads in one batch with these two.
    wait_for_reads(2)?;
    let status = fleet.status("a")?;
    let served = status["io"]["read"]["requests"].as_u64();
    ensure!(served.is_some_and(|it| it < READS as u64), "{status}");
    ensure!(wait_for_reads(0)? < READS, "the limit has no effect");

    reload("")?;
    wait_for_reads(READS).map(drop)
}

/// The daemon's own metrics, from the port that it was left to choose.
pub(super) fn metrics(fleet: &Fleet) -> Result<String> {
    let log = fleet.process.health().log();
    let address = log
        .split_once("metrics are at http://")
        .and_then(|(_, rest)| rest.split('/').next());
    let mut server = TcpStream::connect(address.context("the log gives no address")?)?;
    server.write_all(b"GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n")?;
    let mut reply = String::new();
    server.read_to_string(&mut reply)?;
    let page = reply.split_once("\r\n\r\n").context("no body")?.1;
    fs::write(fleet.path("page"), page)?;
    let mut promtool = host::command(unpacked_program("prometheus", "promtool")?)?;
    host::bytes(
        promtool
            .args(["check", "metrics"])
            .stdin(fs::File::open(fleet.path("page"))?),
    )?;
    for rest in include_str!("../../../../docs/alerts.yml")
        .split("blksight_")
        .skip(1)
    {
        let name = rest.split([' ', '[', '{', ')']).next().unwrap_or_default();
        let is_served = page.contains(&format!("# TYPE blksight_{name} "));
        ensure!(is_served, "an alert needs the metric {name}");
    }
    Ok(page.into())
}

#[test]
fn watch_top_metrics_rules_and_release_work_under_a_guest() -> Result<()> {
    let subjects = subjects(3)?;
    host::bytes(
        host::command("debugfs")?
            .args(["-w", "-R", "feature compression"])
            .arg(&subjects[2].image),
    )?;
    let config = |more: &str| {
        let [a, b, c] = [0, 1, 2].map(|index| &subjects[index].image);
        let disks = [
            disk("a", a, "watch = ['/etc/**']\nignore = ['**/*.tmp']"),
            disk("b", b, more),
            disk("c", c, "on_blind = 'refuse'"),
        ];
        format!(
            "metrics = '127.0.0.1:0'\n[cache]\nsize = '256M'\n{}",
            disks.concat()
        )
    };
    let fleet = Fleet::start(&config(""))?;
    let watch = fleet.spawn(
        "watch --json --disk b --event file --path /logs/*",
        "watched",
    )?;
    wait_until("the watch", || {
        Ok(watch.health().log().contains("watching").then_some(()))
    })?;
    let vm = rig::vm(Kernel::V6_12, &subjects)
        .program("dd")
        .depends_on(fleet.process.health());
    let mut guest = ["a", "b", "c"]
        .iter()
        .fold(vm, |vm, name| vm.disk(Disk::vhost_user(fleet.path(name))))
        .boot()?;
    rig::each(&subjects[..2], |subject| {
        subject.mount_without_timer(&mut guest)?;
        subject.sh(&mut guest, "mkdir etc logs; touch etc/x.tmp logs/one etc/passwd; seq 99999 >big; chown 77 big; sync; mv etc old; sync")
    })?;

    let events = fleet.wait_for("events", &json!({"disk": "b", "event": "file.rename"}))?;
    let paths = events
        .iter()
        .filter(|event| event["disk"] == "a")
        .filter_map(|event| event["path"].as_str());
    assert_eq!(paths.collect::<Vec<_>>(), ["/etc/passwd", "/old"]);
    assert_eq!(
        fleet
            .wait_for("watched", &json!({"disk": "b", "path": "/logs/one"}))?
            .len(),
        1
    );

    ensure!(
        guest
            .run("dd if=/dev/zero of=/dev/vdc bs=4k seek=5000 count=1 oflag=direct")?
            .status
            != 0,
        "a blind volume took a write"
    );
    guest.sh("dd if=/dev/vdc of=/dev/null bs=4k count=1 iflag=direct")?;

    let top = fleet.spawn("top --json", "top")?;
    wait_until("top to show the file", || {
        top.health().check()?;
        subjects[1].sh(&mut guest, "dd if=big of=/dev/null bs=64k iflag=direct")?;
        Ok(fs::read_to_string(fleet.path("top"))?
            .contains(r#""disk":"b","volume":"0","block":"data","path":"/big","uid":77"#)
            .then_some(()))
    })?;

    // Rules change under a running guest, and its device does not.
    fleet.write_config(&config("direct = true"))?;
    let (status, said) = fleet.run("reload")?;
    ensure!(
        status == 2 && said.contains("cannot change while a VMM is connected"),
        "{said}"
    );
    fs::write(
        fleet.path("site.dl"),
        r#"violation("no", File, "{Path}") :- operation(_, File, Path), Path = "/forbidden"."#,
    )?;
    fleet.write_config(&config("verify = 'enforce'\nrules = ['site.dl']"))?;
    assert_eq!(fleet.run("reload")?, (0, "kept a, b, c\n".into()));
    guest.run("touch /mnt/0/forbidden /mnt/1/forbidden; sync; umount /mnt/1")?;
    fleet.wait_for(
        "events",
        &json!({"disk": "b", "rule": "no", "action": "refused"}),
    )?;
    assert_eq!(
        fleet.status("b")?["volumes"],
        json!([{"volume": "0", "fs": "ext4", "state": "attached", "refuses_writes": true}])
    );
    ensure!(
        subjects[1].mount(&mut guest, "").is_err(),
        "the journal was replayed on a disk that refuses writes"
    );

    let page = metrics(&fleet)?;
    let sectors: u64 = guest.sh("awk '{print $7}' /sys/block/vda/stat")?.parse()?;
    for line in [
        r#"blksight_violations_total{disk="b",policy="rules",action="refused"} 1"#,
        r#"blksight_volumes{disk="c",state="blind"} 1"#,
        r#"blksight_request_errors_total{disk="c",op="write"} 1"#,
        "blksight_events_dropped_total 0",
        r#"blksight_cache_evictions_total{tenant="default",class="metadata"} 0"#,
    ] {
        ensure!(
            page.lines().any(|ours| ours == line),
            "no {line} in\n{page}"
        );
    }
    // The guest counts the zeroing of its inode tables as writes.
    let written = &fleet.status("a")?["io"];
    let bytes = ["write", "write_zeroes"].map(|op| written[op]["bytes"].as_u64().unwrap_or(0));
    ensure!(
        bytes[0] > 500_000 && bytes[0] + bytes[1] >= 512 * sectors,
        "{written} for {sectors} sectors"
    );

    assert_eq!(fleet.run("release b")?, (0, String::new()));
    subjects[1].mount(&mut guest, "")?;
    subjects[1].sh(&mut guest, "[ ! -e forbidden ]; touch allowed")?;
    let listing = subjects[1].unmount(&mut guest)?;
    guest.power_off()?;
    ensure!(fleet.process.terminate()?.success() && watch.wait()?.success());
    subjects[1].check_image(&listing)
}
