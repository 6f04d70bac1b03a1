//! Runs the commands of the manual and of `--help`, as they are written.

use std::fs;

use anyhow::{Context, Result, ensure};
use blksight_vm_images::{host, wait_until};

use super::examples;
use super::stage::{Stage, await_log, read_block};
use crate::rig::blksight;

/// The lines of a block, without their prompts and comments.
fn lines(block: &str) -> Vec<String> {
    let bare = |line: &str| {
        let line = line.split_once("$ ").map_or(line, |(_, rest)| rest);
        line.split(" #").next().unwrap_or(line).trim().to_owned()
    };
    block.replace("\\\n", "").lines().map(bare).collect()
}

pub(super) fn subcommands() -> Result<Vec<String>> {
    let help = host::text(&mut blksight().command("--help")?)?;
    let list = help.split("Commands:\n").nth(1).context("no commands")?;
    let rows = list.lines().take_while(|line| !line.is_empty());
    let names = rows.filter_map(|row| row.strip_prefix("  ")?.split(' ').next());
    let names = names.filter(|name| !["", "help"].contains(name));
    Ok(names.map(String::from).collect())
}

/// Runs the `blksight` commands of a code block, and returns how many there were.
fn run_block(block: &str) -> Result<usize> {
    let mut lines = lines(block);
    lines.retain(|line| line.starts_with("blksight "));
    let stage = Stage::new()?;
    stage.prepare(&lines.join(" "))?;
    for line in &lines {
        run(&stage, line).with_context(|| format!("in `{line}`"))?;
    }
    Ok(lines.len())
}

fn run(stage: &Stage, line: &str) -> Result<()> {
    let name = line.split(' ').nth(1).unwrap_or_default();
    let needs_daemon = ["status", "top", "watch", "reload", "release"].contains(&name);
    let is_offline = line.contains("--history");
    let needs_history =
        ["points", "snapshot", "log", "rollback"].contains(&name) || line.contains("web1@");
    let needs_daemon = needs_daemon || needs_history && !is_offline;
    let _daemon = needs_daemon.then(|| stage.daemon()).transpose()?;
    let mut line = line.to_owned();
    if needs_daemon && line.contains("@before-upgrade") {
        stage
            .start(&format!(
                "blksight snapshot web1 before-upgrade {}",
                stage.control()
            ))?
            .wait()?;
    }
    if needs_daemon && !line.contains("--control") {
        line = line.replacen(name, &format!("{name} {}", stage.control()), 1);
    }
    // Without these options, the commands need a terminal.
    match name {
        "top" => line += " --json",
        "convert" | "rollback" if !line.contains("--yes") && !line.contains("--dry-run") => {
            line += " --yes"
        }
        _ => {}
    }
    let process = stage.start(&line)?;
    let status = match name {
        "serve" if !line.contains("--check") => {
            await_log(&process, "for QEMU")?;
            process.terminate()?
        }
        "mount" => {
            await_log(&process, "is mounted")?;
            process.terminate()?
        }
        "watch" => return await_log(&process, "watching"),
        "top" => {
            return wait_until("a read to show", || {
                process.health().check()?;
                read_block(stage)?;
                Ok(fs::read(stage.path("output"))?.pop().map(drop))
            });
        }
        _ => process.wait()?,
    };
    let succeeded =
        status.success() || (matches!(name, "check" | "diff") && status.code() == Some(1));
    ensure!(succeeded, "{status}\n{}", process.health().report());
    Ok(())
}

#[test]
fn commands_of_the_manual_work() -> Result<()> {
    let blocks = examples(&["sh", "console"])?;
    let counts = blocks.iter().map(|block| run_block(block));
    ensure!(counts.sum::<Result<usize>>()? >= 8);
    Ok(())
}

#[test]
fn every_help_has_an_example_that_works() -> Result<()> {
    let names = subcommands()?;
    ensure!(names.len() > 10, "{names:?}");
    for name in names.iter().map(String::as_str).chain(["--help"]) {
        let help = host::text(blksight().command(name)?.arg("--help"))?;
        let examples = help.split_once("\nExample").map_or("", |it| it.1);
        ensure!(run_block(examples)? > 0, "{name} has no example");
    }
    Ok(())
}

#[test]
fn qemu_connects_with_the_documented_and_the_logged_options() -> Result<()> {
    let help = host::text(host::command("qemu-system-x86_64")?.arg("-help"))?;
    let (new, old) = ("reconnect-ms=1000", "reconnect=1");
    let option = if help.contains("reconnect-ms") {
        new
    } else {
        old
    };
    let blocks = examples(&["sh"])?;
    let mut recipes: Vec<_> = blocks.iter().flat_map(|block| lines(block)).collect();
    recipes.retain(|line| line.starts_with("qemu-system") && line.contains(option));
    let machine = recipes.first().and_then(|it| it.split("-chardev").next());
    let machine = machine.context("no recipe suits this QEMU")?.to_owned();

    for recipe in recipes.into_iter().map(Some).chain([None]) {
        let stage = Stage::new()?;
        let daemon = stage.daemon()?;
        let log = daemon.health().log();
        let printed = log
            .split("memory: ")
            .nth(1)
            .and_then(|it| it.split(" (").next());
        let printed = printed.context("serve prints no options")?;
        let headless = |line: String| line.replace("-accel kvm", "-display none -nic none");
        let qemu = match recipe {
            Some(recipe) => stage.start(&headless(recipe))?,
            None => stage.start_bare(&headless(machine.clone() + &printed.replace(new, option)))?,
        };
        wait_until("the firmware to read the disk", || {
            qemu.health().check()?;
            let status = stage.start(&format!("blksight status --json {}", stage.control()))?;
            status.wait()?;
            let status: serde_json::Value =
                serde_json::from_slice(&fs::read(stage.path("output"))?)?;
            Ok((status["io"]["read"]["requests"].as_u64() > Some(0)).then_some(()))
        })?;
    }
    Ok(())
}
