//! Checks that the error for each common mistake says what to do next.

use std::fs;

use anyhow::{Result, ensure};
use blksight_vm_images::sparse_file;

use super::stage::{SOCKET, Stage};

/// A failing command, and text that the `help:` line of its error must contain.
const MISTAKES: &[(&str, &str)] = &[
    ("serve missing --socket s", "check the path"),
    ("serve bin --socket s", "name a disk image"),
    ("serve served.raw --socket s", "stop the VM"),
    ("serve a.raw --socket nowhere/s", "create the socket's dir"),
    ("serve a.raw --socket blank", "remove it"),
    ("serve a.raw --socket SOCKET", "stop that process"),
    ("serve a.raw --socket s --events no/e", "give the events"),
    ("serve a.raw --socket s --events a.raw", "of their own"),
    ("serve a.raw --socket s --control no/c", "an unused path"),
    ("serve a.raw --socket s --format qcow2", "--format raw"),
    ("serve a.raw --socket s --queues 0", "serve --help"),
    ("serve a.raw --socket s --cache 1", "serve --help"),
    ("serve a.raw --socket s --rules missing", "check the path"),
    ("serve a.raw --socket s --rules typo", "extend.md"),
    ("serve --config missing", "its path"),
    ("serve --config typo", "configuration.md"),
    ("serve --config glob", "a whole path"),
    ("serve --config unserved", "each disk's reason"),
    ("status --control missing", "give --control"),
    ("release web2 CONTROL", "try again"),
    ("top CONTROL", "--json"),
    ("ls blank", "blksight inspect"),
    ("ls a.raw --volume 7", "blksight inspect"),
    ("check blank", "blksight inspect"),
    ("owner a.raw 999999999999", "count bytes"),
    ("replay a.raw b.raw", "the log first"),
    ("replay a.log b.raw --verify off --rules a.dl", "leave one"),
    ("corrupt b.raw --type x --id 1 --field y --value 1", "spec/"),
    ("generate blank", "a directory"),
];

#[test]
fn every_error_says_what_to_do_next() -> Result<()> {
    let stage = Stage::new()?;
    let _daemon = stage.daemon()?;
    sparse_file(&stage.path("blank"), 1 << 20)?;
    let disk = |name| format!("[disk.{name}]\nimage = '{name}'\nsocket = '{name}.sock'\n");
    fs::write(stage.path("typo"), "event = 'e'")?;
    fs::write(stage.path("glob"), disk("a") + "watch = ['/[']")?;
    fs::write(stage.path("unserved"), disk("x") + &disk("y"))?;

    let mut unhelpful = Vec::new();
    for (command, advice) in MISTAKES {
        let command = command.replace("SOCKET", SOCKET);
        let command = command.replace("CONTROL", &stage.control());
        let process = stage.start(&format!("blksight {command}"))?;
        let (status, log) = (process.wait()?, process.health().log());
        let help = log.lines().last().and_then(|it| it.strip_prefix("  help:"));
        if status.code() != Some(2) || !help.is_some_and(|help| help.contains(advice)) {
            unhelpful.push(format!("{command}: {status}\n{log}"));
        }
    }
    ensure!(unhelpful.is_empty(), "{}", unhelpful.join("\n"));
    Ok(())
}
