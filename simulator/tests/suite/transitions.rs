//! The exact events and states that each situation leads to.
//!
//! A line in brackets is the simulator's: an action, an error that the guest got, or a volume's
//! new state as `blksight status` would show it.

use std::time::Duration;

use anyhow::{Context, Result};
use blksight_simulator::{Migration, Settings, Simulation, Workload};

const TRANSACTIONAL: [&str; 3] = ["ext4", "btrfs", "f2fs"];

/// Runs `script` on each workload, and compares the summary with `expected`.
fn pin(
    workloads: &[&str],
    settings: &Settings,
    script: impl Fn(&mut Simulation) -> Result<()>,
    expected: &str,
) -> Result<()> {
    for name in workloads {
        let simulation = Simulation::new(Workload::named(name), settings.clone(), None)?;
        let outcome = simulation.run(&script);
        let summary = outcome.context(name.to_string())?.summary.join(" ");
        let expected = Vec::from_iter(expected.split_whitespace()).join(" ");
        assert_eq!(summary, expected, "on {name}");
    }
    Ok(())
}

/// Like [`pin`] on the three formats, for what follows the first step. The expected text leaves
/// out the start and the last event, which are always the same.
fn pin_after_first_step(
    settings: &Settings,
    script: impl Fn(&mut Simulation) -> Result<()>,
    expected: &str,
) -> Result<()> {
    let script = |it: &mut Simulation| {
        assert!(it.play_to_step(1)?);
        script(it)
    };
    let start = "[started] fs.attach disk.connect [0 is attached] files";
    pin(
        &TRANSACTIONAL,
        settings,
        script,
        &format!("{start} {expected} disk.disconnect"),
    )
}

fn wait(simulation: &mut Simulation, millis: u64) -> Result<()> {
    simulation.wait(Duration::from_millis(millis))?;
    simulation.note(&format!("{millis} ms later"));
    Ok(())
}

fn play_to_end(simulation: &mut Simulation) -> Result<()> {
    assert!(simulation.play_to_end()?);
    Ok(())
}

fn forbidding_step_2() -> Settings {
    Settings {
        forbidden: Some("/step2".into()),
        ..Settings::default()
    }
}

fn refusing_when_blind() -> Settings {
    Settings {
        refuses_when_blind: true,
        ..Settings::default()
    }
}

/// Has the commit of step 2 refused, lets `meanwhile` happen, and tries the commit again.
fn pin_after_refusal(
    meanwhile: impl Fn(&mut Simulation) -> Result<()>,
    expected: &str,
) -> Result<()> {
    let script = |it: &mut Simulation| {
        assert!(!it.play_to_end()?);
        it.reload(Settings::default());
        meanwhile(it)?;
        it.play_to_end().map(drop)
    };
    let refusal = "violation [write refused] [0 is attached, blocked] [reload]";
    pin_after_first_step(
        &forbidding_step_2(),
        script,
        &format!("{refusal} {expected}"),
    )
}

const LONG: Duration = Duration::from_secs(100);

#[test]
fn undisturbed_volume_is_attached_once() -> Result<()> {
    pin_after_first_step(&Settings::default(), play_to_end, "")
}

#[test]
fn volume_without_a_journal_is_compared_when_its_writes_pause() -> Result<()> {
    let script = |it: &mut Simulation| {
        it.play_to_step(1)?;
        wait(it, 200)?;
        wait(it, 500)?;
        play_to_end(it)
    };
    pin(
        &["ext2"],
        &Settings::default(),
        script,
        "[started] fs.attach disk.connect [0 is attached] [0 is maintenance] [200 ms later]
        files [0 is attached] [500 ms later] [0 is maintenance] files disk.disconnect",
    )
}

#[test]
fn blank_disk_is_attached_when_the_guest_formats_it() -> Result<()> {
    pin(
        &["provisioning"],
        &Settings::default(),
        play_to_end,
        "[started] fs.unsupported disk.connect [0 is unsupported] [1 is attaching] fs.attach
        [1 is attached] files fs.maintenance [1 is maintenance] files disk.disconnect",
    )
}

#[test]
fn restart_reports_a_gap_and_attaches_again() -> Result<()> {
    pin_after_first_step(
        &Settings::default(),
        |it| it.kill().and_then(|()| play_to_end(it)),
        "[killed] [started] events.missed fs.attach disk.connect [0 is attached] files",
    )
}

#[test]
fn clean_restart_leaves_no_gap() -> Result<()> {
    pin_after_first_step(
        &Settings::default(),
        |it| it.stop_and_start().and_then(|()| play_to_end(it)),
        "[stop] disk.disconnect [started] fs.attach disk.connect [0 is attached] files",
    )
}

#[test]
fn reload_and_reset_scan_nothing() -> Result<()> {
    let script = |it: &mut Simulation| {
        it.reload(refusing_when_blind());
        it.reset()?;
        play_to_end(it)
    };
    pin_after_first_step(&Settings::default(), script, "[reload] [reset] files")
}

#[test]
fn migration_leaves_no_gap() -> Result<()> {
    let script = |it: &mut Simulation| {
        it.migrate(Migration::Cancelled)?;
        it.play_to_step(2)?;
        it.migrate(Migration::Completed)?;
        play_to_end(it)
    };
    pin_after_first_step(
        &Settings::default(),
        script,
        "[migration] fs.detach disk.handover disk.takeover [0 is attaching] fs.attach
        [0 is attached] files [migration] fs.detach disk.handover disk.disconnect [started]
        disk.connect disk.takeover [0 is attaching] fs.attach [0 is attached] files",
    )
}

#[test]
fn failed_scan_is_retried_after_a_second_and_then_after_two() -> Result<()> {
    let script = |it: &mut Simulation| {
        it.kill()?;
        it.fail_reads(true);
        wait(it, 1000)?;
        it.fail_reads(false);
        wait(it, 1999)?;
        wait(it, 1)?;
        play_to_end(it)
    };
    pin_after_first_step(
        &Settings::default(),
        script,
        "[killed] [started] events.missed fs.blind disk.connect [0 is blind] [1000 ms later]
        [1999 ms later] fs.attach [0 is attached] [1 ms later] files",
    )
}

#[test]
fn partition_table_that_storage_fails_to_return_is_read_again() -> Result<()> {
    let script = |it: &mut Simulation| {
        it.fail_reads(true);
        it.kill()?;
        wait(it, 2500)?;
        it.fail_reads(false);
        wait(it, 500)?;
        play_to_end(it)
    };
    pin_after_first_step(
        &Settings::default(),
        script,
        "[killed] [started] events.missed fs.blind disk.connect [0 is blind] [2500 ms later]
        fs.attach [0 is attached] [500 ms later] files",
    )
}

#[test]
fn write_blocking_covers_the_whole_disk_while_its_partition_table_is_unreadable() -> Result<()> {
    let meanwhile = |it: &mut Simulation| {
        it.fail_reads(true);
        it.kill()?;
        assert!(!it.play_to_end()?);
        it.kill()?;
        it.fail_reads(false);
        wait(it, 1000)
    };
    pin_after_refusal(
        meanwhile,
        "[killed] [started] events.missed fs.blind disk.connect [0 is blind, blocked]
        [write refused] [killed] [started] events.missed fs.blind disk.connect
        [0 is blind, blocked] fs.attach [0 is attached, blocked] [1000 ms later] [write refused]",
    )
}

#[test]
fn blind_volume_refuses_writes_if_so_configured() -> Result<()> {
    let script = |it: &mut Simulation| {
        it.kill()?;
        it.fail_reads(true);
        assert!(!it.play_to_end()?);
        it.fail_reads(false);
        wait(it, 1000)?;
        play_to_end(it)
    };
    pin_after_first_step(
        &refusing_when_blind(),
        script,
        "[killed] [started] events.missed fs.blind disk.connect [0 is blind, blocked]
        [write refused] fs.attach [0 is attached] [1000 ms later] files",
    )
}

#[test]
fn stall_within_the_hold_limit_only_delays_the_guest() -> Result<()> {
    let script = |it: &mut Simulation| {
        it.stall_interpreter(Duration::from_secs(29));
        play_to_end(it)
    };
    pin_after_first_step(
        &Settings::default(),
        script,
        "[interpreter stuck] [interpreter back] files",
    )
}

#[test]
fn stuck_interpreter_is_bypassed_and_reported() -> Result<()> {
    let script = |it: &mut Simulation| {
        it.stall_interpreter(LONG);
        assert!(it.play_to_step(3)?);
        wait(it, 999)?;
        wait(it, 1)?;
        wait(it, 100_000)?;
        play_to_end(it)
    };
    pin_after_first_step(
        &Settings::default(),
        script,
        "[interpreter stuck] [999 ms later] fs.blind [0 is blind] [1 ms later]
        [interpreter back] fs.blind fs.attach [0 is attached] [100000 ms later] files",
    )
}

#[test]
fn interpreter_that_hangs_in_a_commit_is_bypassed() -> Result<()> {
    let script = |it: &mut Simulation| {
        it.hang_in_next_read(LONG);
        assert!(it.play_to_step(3)?);
        wait(it, 1000)?;
        play_to_end(it)
    };
    pin_after_first_step(
        &Settings::default(),
        script,
        "[interpreter stuck] fs.blind [0 is blind] [interpreter back] fs.blind fs.attach
        [0 is attached] [1000 ms later] files",
    )
}

#[test]
fn bypass_refuses_writes_if_blind_volumes_do() -> Result<()> {
    let script = |it: &mut Simulation| {
        it.stall_interpreter(LONG);
        assert!(!it.play_to_end()?);
        wait(it, 100_000)?;
        play_to_end(it)
    };
    pin_after_first_step(
        &refusing_when_blind(),
        script,
        "[interpreter stuck] [write refused] [0 is attached, blocked] fs.blind [0 is blind, blocked]
        [interpreter back] fs.blind fs.attach [0 is attached] [100000 ms later] files",
    )
}

#[test]
fn stuck_interpreter_does_not_stop_a_migration() -> Result<()> {
    let script = |it: &mut Simulation| {
        it.stall_interpreter(LONG);
        it.migrate(Migration::Cancelled)?;
        assert!(it.play_to_step(3)?);
        wait(it, 100_000)?;
        play_to_end(it)
    };
    pin_after_first_step(
        &Settings::default(),
        script,
        "[interpreter stuck] [migration] fs.blind [0 is blind] [interpreter back] fs.blind
        fs.attach fs.detach disk.handover disk.takeover [0 is attaching] fs.attach
        [0 is attached] [100000 ms later] files",
    )
}

#[test]
fn stray_write_is_refused_and_blocks_nothing() -> Result<()> {
    let script = |it: &mut Simulation| {
        it.play_to_step(1)?;
        it.send_stray_write(1024, 1024, "signature-destroyed")?;
        play_to_end(it)
    };
    pin(
        &["ext4"],
        &Settings::default(),
        script,
        "[started] fs.attach disk.connect [0 is attached] files violation [write refused] files
        disk.disconnect",
    )
}

#[test]
fn refused_commit_blocks_writes_through_a_reload() -> Result<()> {
    pin_after_refusal(|_| Ok(()), "[write refused]")
}

#[test]
fn release_lifts_the_block() -> Result<()> {
    pin_after_refusal(Simulation::release, "[release] [0 is attached] files")
}

#[test]
fn reset_lifts_the_block() -> Result<()> {
    pin_after_refusal(Simulation::reset, "[reset] [0 is attached] files")
}

#[test]
fn write_blocking_survives_a_restart() -> Result<()> {
    pin_after_refusal(
        Simulation::kill,
        "[killed] [started] events.missed fs.attach disk.connect [0 is attached, blocked]
        [write refused]",
    )
}

#[test]
fn write_blocking_migrates_with_the_device_state() -> Result<()> {
    pin_after_refusal(
        |it| it.migrate(Migration::Completed),
        "[migration] fs.detach disk.handover disk.disconnect [started] disk.connect
        disk.takeover [0 is attaching, blocked] fs.attach [0 is attached, blocked]
        [write refused]",
    )
}

#[test]
fn write_blocking_survives_a_bypass_during_a_cancelled_migration() -> Result<()> {
    let meanwhile = |it: &mut Simulation| {
        it.stall_interpreter(LONG);
        it.migrate(Migration::Cancelled)?;
        assert!(!it.play_to_end()?);
        wait(it, 100_000)
    };
    pin_after_refusal(
        meanwhile,
        "[interpreter stuck] [migration] [write refused] fs.blind [0 is blind, blocked]
        [interpreter back] fs.blind fs.attach fs.detach disk.handover disk.takeover
        [0 is attaching, blocked] fs.attach [0 is attached, blocked] [100000 ms later]
        [write refused]",
    )
}

#[test]
fn write_blocking_covers_the_whole_disk_until_a_stuck_destination_has_caught_up() -> Result<()> {
    let meanwhile = |it: &mut Simulation| {
        it.migrate(Migration::ToStuckDaemon(LONG))?;
        assert!(!it.play_to_end()?);
        wait(it, 100_000)
    };
    pin_after_refusal(
        meanwhile,
        "[migration] fs.detach disk.handover disk.disconnect [started] [interpreter stuck]
        [write refused] fs.blind [interpreter back] fs.blind disk.connect disk.takeover
        [0 is attaching, blocked] fs.attach [0 is attached, blocked] [100000 ms later]
        [write refused]",
    )
}

#[test]
fn short_bypass_of_a_destination_is_reported() -> Result<()> {
    let script = |it: &mut Simulation| {
        it.migrate(Migration::ToStuckDaemon(Duration::from_millis(31_500)))?;
        assert!(it.play_to_step(3)?);
        wait(it, 10_000)?;
        play_to_end(it)
    };
    pin_after_first_step(
        &Settings::default(),
        script,
        "[migration] fs.detach disk.handover disk.disconnect [started] [interpreter stuck]
        [interpreter back] fs.blind disk.connect disk.takeover [0 is attaching] fs.attach
        [0 is attached] [10000 ms later] files",
    )
}

#[test]
fn write_filter_is_called_off_the_queue_during_a_bypass_and_may_panic() -> Result<()> {
    let settings = Settings {
        has_write_filter: true,
        ..Settings::default()
    };
    let script = |it: &mut Simulation| {
        it.stall_interpreter(LONG);
        assert!(it.play_to_step(3)?);
        wait(it, 100_000)?;
        play_to_end(it)
    };
    pin_after_first_step(
        &settings,
        script,
        "[interpreter stuck] fs.blind [0 is blind] [interpreter back] fs.blind fs.attach
        [0 is attached] [100000 ms later] files",
    )
}
