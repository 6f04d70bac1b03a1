//! A volume that passes a limit, or whose interpreter fails, beside one that does not.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use blksight_integration::oracle::number_after;
use blksight_vm_images::host;
use serde_json::json;

use super::commits::Sample;
use super::run;
use crate::fleet::{Fleet, disk};
use crate::rig::blksight;

/// Two disks that will receive the same commit, and a third that must be unaffected.
struct Fixture {
    fleet: Fleet,
    sample: Sample,
    small: Sample,
    disks: [PathBuf; 3],
}

fn config([serves, refuses, other]: &[PathBuf; 3], keys: &str) -> String {
    let keys = format!("verify = 'enforce'\n{keys}\n");
    disk("serves", serves, &keys)
        + &disk("refuses", refuses, &format!("{keys}on_blind = 'refuse'"))
        + &disk("other", other, "verify = 'enforce'")
}

impl Fixture {
    fn start(sample: Sample, keys: &str, wrapper: &str) -> Result<Self> {
        let small = Sample::small()?;
        let disks = [
            sample.image("serves")?,
            sample.image("refuses")?,
            small.image("other")?,
        ];
        Ok(Self {
            fleet: Fleet::start_under(wrapper, &config(&disks, keys), |_| Ok(()))?,
            sample,
            small,
            disks,
        })
    }

    fn reconfigure(&self, keys: &str) -> Result<()> {
        self.fleet.write_config(&config(&self.disks, keys))?;
        let (status, said) = self.fleet.run("reload")?;
        ensure!(status == 0, "{said}");
        Ok(())
    }

    fn wait_for_both(&self, state: &str) -> Result<()> {
        self.fleet.wait_for_state("serves", state)?;
        self.fleet.wait_for_state("refuses", state)
    }

    /// Sends the commit to both disks, with `fault` on from just before its last block.
    fn commit(&self, fault: Option<&str>) -> Result<()> {
        self.wait_for_both("attached")?;
        for (name, is_written) in [("serves", true), ("refuses", false)] {
            let mut driver = self.fleet.driver(name)?;
            driver.write(self.sample.log())?;
            self.fleet.wait_for_state(name, "attached")?;
            if let Some(fault) = fault {
                self.fleet.inject(&format!("{name}.{fault}"))?;
            }
            assert_eq!(driver.write(self.sample.commit()).is_ok(), is_written);
            assert_eq!(self.sample.is_committed_on(name)?, is_written);
        }
        Ok(())
    }

    /// Sets a limit of which the daemon does not know, `room` bytes above the data that it has.
    fn cap(&self, room: Option<u64>) -> Result<()> {
        let id = self.fleet.process.id();
        let kib = number_after(
            &fs::read_to_string(format!("/proc/{id}/status"))?,
            "VmData:",
        )?;
        let limit = room.map_or("unlimited".into(), |room| (kib * 1024 + room).to_string());
        run(&format!("prlimit --pid {id} --data={limit}:")).map(drop)
    }

    fn clear_fault(&self, fault: &str) -> Result<()> {
        self.fleet.clear_fault(&format!("serves.{fault}"))?;
        self.fleet.clear_fault(&format!("refuses.{fault}"))
    }

    /// Both are blind for this reason, and the third disk is still followed.
    fn expect_blind(&self, reason: &str) -> Result<()> {
        for name in ["serves", "refuses"] {
            let pattern = json!({"event": "fs.blind", "disk": name});
            let events = self.fleet.wait_for("events", &pattern)?;
            let blind = events.iter().find(|event| event.matches(&pattern));
            let said = blind.context("it is gone")?.text("reason")?;
            ensure!(said.contains(reason), "not {reason:?}: {said}");
        }
        self.fleet.wait_for_state("other", "attached")?;
        self.fleet.driver("other")?.write(self.small.all())?;
        let made = json!({"event": "file.create", "disk": "other", "path": "/made"});
        for event in self.fleet.wait_for("events", &made)? {
            let is_harmed = event["disk"] == "other" && event.name() == "fs.blind";
            ensure!(!is_harmed && event.name() != "violation", "{event:?}");
        }
        Ok(())
    }

    /// Both attach again, and the commit that was refused is now followed.
    fn expect_recovery(&self, path: &str) -> Result<()> {
        self.wait_for_both("attached")?;
        self.fleet.driver("refuses")?.write(self.sample.commit())?;
        let made = json!({"event": "file.create", "disk": "refuses", "path": path});
        self.fleet.wait_for("events", &made)?;
        self.stop()
    }

    fn stop(&self) -> Result<()> {
        let process = &self.fleet.process;
        ensure!(process.terminate()?.success(), process.health().report());
        Ok(())
    }
}

fn panic_costs_one_volume(fault: &str, reason: &str) -> Result<()> {
    let fixture = Fixture::start(Sample::small()?, "", "")?;
    fixture.commit(Some(fault))?;
    fixture.clear_fault(fault)?;
    fixture.expect_blind(reason)?;
    fixture.expect_recovery("/made")
}

#[test]
fn panic_in_a_format_costs_one_volume_for_a_while() -> Result<()> {
    panic_costs_one_volume("panic-in-format", "failed: a panic was injected")
}

#[test]
fn panic_in_a_policy_costs_one_volume_for_a_while() -> Result<()> {
    panic_costs_one_volume("panic-in-policy", "the policy \"faulty\" panicked")
}

#[test]
fn panic_between_steps_costs_one_disk_for_a_while() -> Result<()> {
    panic_costs_one_volume("panic-in-tracker", "the interpreter panicked")
}

/// Nothing else that is held takes this long, however loaded the machine.
const HOLD: &str = "hold_limit_ms = 3000";

#[test]
fn stuck_interpreter_is_bypassed_until_it_resumes() -> Result<()> {
    let fixture = Fixture::start(Sample::small()?, HOLD, "")?;
    fixture.commit(Some("hang-in-policy"))?;
    fixture.expect_blind("held for longer than the hold_limit_ms of 3000")?;
    fixture.wait_for_both("blind")?;
    fixture
        .fleet
        .driver("serves")?
        .write(fixture.sample.commit())?;
    let mut refused = fixture.fleet.driver("refuses")?;
    ensure!(refused.write(fixture.sample.log()).is_err() && refused.read(0).is_ok());
    drop(refused);
    fixture.reconfigure("")?;
    fixture.clear_fault("hang-in-policy")?;
    fixture.expect_recovery("/made")
}

#[test]
fn daemon_stops_though_an_interpreter_is_stuck() -> Result<()> {
    let fixture = Fixture::start(Sample::small()?, HOLD, "")?;
    fixture.wait_for_both("attached")?;
    for (name, is_written) in [("serves", true), ("refuses", false)] {
        fixture.fleet.inject(&format!("{name}.hang-in-format"))?;
        let written = fixture.fleet.driver(name)?.write(fixture.sample.all());
        assert_eq!(written.is_ok(), is_written);
    }
    fixture.expect_blind("hold_limit_ms")?;
    ensure!(fixture.sample.is_committed_on("serves")?);
    fixture.stop()
}

#[test]
fn commit_that_changes_too_much_is_not_followed() -> Result<()> {
    let change: String = (0..10).map(|name| format!("mkdir {name}\n")).collect();
    let fixture = Fixture::start(
        Sample::new(16, "", "", &change)?,
        "transaction_limit = 9",
        "",
    )?;
    fixture.commit(None)?;
    fixture.expect_blind("the transaction_limit is 9")?;
    fixture.reconfigure("")?;
    fixture.expect_recovery("/9")
}

#[test]
fn change_at_the_bottom_of_too_deep_a_tree_is_not_followed() -> Result<()> {
    let (dig, descend) = ("mkdir d\ncd d\n".repeat(8200), "cd d\n".repeat(8200));
    let sample = Sample::new(48, "-N 9000", &dig, &format!("{descend}mkdir made"))?;
    let fixture = Fixture::start(sample, "", "")?;
    fixture.commit(None)?;
    fixture.expect_blind("nested over 8192 deep")?;
    fixture.stop()
}

#[test]
fn scan_that_takes_too_much_memory_is_given_up_until_the_limit_is_raised() -> Result<()> {
    // Their names alone take 2 MB.
    let name = "n".repeat(250);
    let files = (0..8000).map(|number| match number % 100 {
        0 => format!("cd /\nmkdir {number}\ncd {number}\n"),
        _ => format!("mknod {name}{number} p\n"),
    });
    let sample = Sample::new(24, "-N 9000", &files.collect::<String>(), "mkdir made")?;
    let fixture = Fixture::start(sample, "memory_limit = '1MiB'", "")?;
    fixture.expect_blind("more memory than its memory_limit of 1 MiB")?;
    let memory = |name| anyhow::Ok(fixture.fleet.status(name)?["memory"].as_u64());
    fixture
        .fleet
        .driver("serves")?
        .write(fixture.sample.all())?;
    ensure!(fixture.sample.is_committed_on("serves")?);

    fixture.reconfigure("")?;
    fixture.wait_for_both("attached")?;
    ensure!(memory("serves")? > Some(2_000_000) && memory("other")? < Some(1 << 20));
    fixture
        .fleet
        .driver("refuses")?
        .write(fixture.sample.log())?;
    fixture.expect_recovery("/made")
}

/// No `memory_limit` is set. The rule alone would take several times the cap.
#[test]
fn daemon_inside_a_real_cap_outlives_a_rule_that_would_exceed_it() -> Result<()> {
    let fixture = Fixture::start(Sample::small()?, "", "prlimit --data=160000000")?;
    let rules = r#"
        number(0) :- operation(_, _, _).
        number(M) :- number(N), N < 3000, M = N + 1.
        pair(A, B, A, B) :- number(A), number(B).
        violation("never", File, "") :- operation(_, File, _), pair(A, _, _, _), A < 0.
    "#;
    fs::write(fixture.fleet.path("greedy.dl"), rules)?;
    fixture.reconfigure("rules = ['greedy.dl']")?;
    fixture.commit(None)?;
    fixture.expect_blind("the daemon's memory is capped")?;
    fixture.reconfigure("")?;
    fixture.expect_recovery("/made")
}

#[test]
fn volume_goes_blind_before_the_system_refuses_memory() -> Result<()> {
    let fixture = Fixture::start(Sample::small()?, "", "")?;
    fixture.cap(Some(200 << 20))?;
    fixture.commit(Some("leak-in-policy"))?;
    fixture.clear_fault("leak-in-policy")?;
    fixture.expect_blind("memory is capped and running out")?;
    fixture.expect_recovery("/made")
}

#[test]
fn allocation_that_is_refused_costs_one_disk_until_there_is_memory() -> Result<()> {
    let fixture = Fixture::start(Sample::small()?, HOLD, "")?;
    fixture.cap(Some(200 << 20))?;
    fixture.commit(Some("large-allocation-in-policy"))?;
    fixture.expect_blind("hold_limit_ms")?;
    fixture.clear_fault("large-allocation-in-policy")?;
    fixture.cap(None)?;
    fixture.expect_recovery("/made")
}

#[test]
fn offline_command_without_enough_memory_says_so() -> Result<()> {
    let sample = Sample::small()?;
    let image = sample.image("offline")?;
    for name in ["check", "ls", "dump"] {
        let (command, mut statuses) = (blksight().command(name)?, Vec::new());
        for kib in (3000..100_000).step_by(256) {
            let mut capped = host::command("prlimit")?;
            capped
                .arg(format!("--data={}", kib << 10))
                .arg(command.get_program());
            let output = capped.args(command.get_args()).arg(&image).output()?;
            let said = String::from_utf8_lossy(&output.stderr);
            statuses.push(output.status.code());
            match output.status.code() {
                // Below this, it may have succeeded only because no thread could be started.
                Some(0) if kib < 6000 => {}
                Some(0) => break,
                Some(2) if said.contains("memory") => {}
                _ => bail!("{name} in {kib} KiB ends with {}: {said}", output.status),
            }
        }
        ensure!(statuses.ends_with(&[Some(0)]), "{name} never succeeds");
        ensure!(
            name != "check" || statuses.contains(&Some(2)),
            "memory never runs out"
        );
    }
    Ok(())
}
