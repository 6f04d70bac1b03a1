//! Single operations, and exactly the events that each must give.

use anyhow::{Result, ensure};
use blksight_integration::Event;
use blksight_vm_images::Kernel;
use serde_json::{Value, json};

use crate::rig::{self, Subject, each, each_with};

/// A script, and one pattern for each event of the commit that follows it.
pub(crate) type Step = (&'static str, Vec<Value>);

/// After each step a file is made here in a commit of its own, which divides the stream.
pub(crate) const MARKS: &str = "/marks/";

fn event(name: &str, path: &str, mut fields: Value) -> Value {
    fields["event"] = format!("file.{name}").into();
    fields["path"] = path.into();
    fields
}

fn bare(name: &str, path: &str) -> Value {
    event(name, path, json!({}))
}

fn rename(old: &str, new: &str) -> Value {
    event("rename", new, json!({"old_path": old}))
}

fn write(path: &str, old: u64, new: u64) -> Value {
    event("write", path, json!({"old_size": old, "size": new}))
}

fn attr(path: &str, changes: Value) -> Value {
    event("attr", path, json!({"changes": changes}))
}

fn create(path: &str, kind: &str) -> Value {
    event("create", path, json!({"kind": kind}))
}

#[rustfmt::skip]
fn contents() -> Vec<Step> {
    let new = json!({"kind": "file", "mode": 0o644, "uid": 0, "gid": 0, "size": 5});
    vec![
        ("printf hello >f", vec![event("create", "/f", new)]),
        ("printf ' world' >>f", vec![write("/f", 5, 11)]),
        ("printf J | dd of=f conv=notrunc", vec![write("/f", 11, 11)]),
        ("truncate -s 5000000000 f", vec![write("/f", 11, 5_000_000_000)]),
        ("truncate -s 3 f", vec![write("/f", 5_000_000_000, 3)]),
        ("fallocate -l 100000 f", vec![write("/f", 3, 100_000)]),
        ("cat f >/dev/null; touch -a f", vec![]),
        ("touch brief; mkdir briefer; rm -r brief briefer", vec![]),
        ("rm f", vec![event("delete", "/f", json!({"size": 100_000}))]),
    ]
}

#[rustfmt::skip]
fn attributes() -> Vec<Step> {
    // This is the check value that catalogues of CRCs give for CRC-32C.
    let digits = json!({"size": 9, "crc32c": "e3069283"});
    vec![
        ("touch a", vec![create("/a", "file")]),
        ("chmod 4750 a", vec![attr("/a", json!({"mode": [0o644, 0o4750]}))]),
        ("chmod 4750 a", vec![]),
        ("chown 70000:80000 a", vec![attr("/a", json!({
            "uid": [0, 70_000], "gid": [0, 80_000], "mode": [0o4750, 0o750],
        }))]),
        ("setfattr -n user.k -v 123456789 a", vec![attr("/a", json!({"xattr.user.k": [null, digits]}))]),
        ("setfattr -x user.k a", vec![attr("/a", json!({"xattr.user.k": [digits, null]}))]),
        ("chattr +i a", vec![attr("/a", json!({"flags": [[], ["immutable"]]}))]),
        ("chattr -i a", vec![attr("/a", json!({"flags": [["immutable"], []]}))]),
        ("mv a b; echo >>b; chmod 600 b", vec![
            rename("/a", "/b"), write("/b", 0, 1), attr("/b", json!({"mode": [0o750, 0o600]})),
        ]),
    ]
}

#[rustfmt::skip]
fn names() -> Vec<Step> {
    vec![
        ("mkdir -p d/e; touch d/e/x d/y", vec![
            create("/d", "dir"), create("/d/e", "dir"), create("/d/e/x", "file"), create("/d/y", "file"),
        ]),
        ("ln d/y z", vec![bare("link", "/z")]),
        ("rm d/y", vec![bare("unlink", "/d/y")]),
        ("mv z d/z", vec![rename("/z", "/d/z")]),
        ("mv d/z d/w; mv d/w d/z", vec![]),
        ("mv d top", vec![rename("/d", "/top")]),
        ("mv top/z top/e/x", vec![bare("delete", "/top/e/x"), rename("/top/z", "/top/e/x")]),
        ("mv top up; rm up/e/x; touch up/e/x", vec![
            rename("/top", "/up"), bare("delete", "/top/e/x"), create("/up/e/x", "file"),
        ]),
        ("rm -r up", vec![bare("delete", "/up"), bare("delete", "/up/e"), bare("delete", "/up/e/x")]),
        ("touch open", vec![create("/open", "file")]),
        ("exec 3>>open; rm open; sync; seq 5000 >&3; sync", vec![bare("delete", "/open")]),
        ("ln -s target s; mkfifo p; mknod c c 1 3; mknod k b 7 0", vec![
            event("create", "/s", json!({"kind": "symlink", "size": 6})),
            create("/p", "fifo"), create("/c", "char"), create("/k", "block"),
        ]),
        ("touch 'two\n\"é\"'", vec![event("create", "/two\n\"é\"", json!({"path_base64": null}))]),
        (r#"touch "$(printf '\377\376a')""#, vec![
            json!({"event": "file.create", "path_base64": "L//+YQ=="}),
        ]),
        (r#"mv "$(printf '\377\376a')" plain"#, vec![
            event("rename", "/plain", json!({"old_path_base64": "L//+YQ==", "path_base64": null})),
        ]),
    ]
}

#[test]
fn each_operation_gives_exactly_its_events() -> Result<()> {
    let steps = [contents(), attributes(), names()].concat();
    let subjects = Subject::all()?;
    let daemons = rig::serve(&subjects)?;
    let vm = rig::vm(Kernel::V6_12, &subjects);
    let vm = vm.program("setfattr").program("chattr");
    let mut guest = rig::plug(vm, &daemons).boot()?;
    let listings = each(&subjects, |subject| {
        subject.mount_without_timer(&mut guest)?;
        subject.sh(
            &mut guest,
            &format!("mkdir .{MARKS}; sync; : >.{MARKS}start; sync"),
        )?;
        for (number, (script, _)) in steps.iter().enumerate() {
            let script = format!("({script}); sync; : >.{MARKS}{number}; sync");
            subject.sh(&mut guest, &script)?;
        }
        subject.unmount(&mut guest)
    })?;
    guest.power_off()?;

    each_with(&subjects, daemons, |subject, daemon| {
        let report = daemon.stop()?;
        report.check_healthy()?;
        let events = report.events.iter();
        let events: Vec<_> = events.filter(|e| e.changes_names_or_files()).collect();
        let fs = subject.fs.to_string();
        let origin = json!({"disk": fs, "volume": "0", "fs": fs});
        let stray = events.iter().find(|event| !event.matches(&origin));
        ensure!(stray.is_none(), "{stray:?} does not have {origin}");

        check_steps(&steps, &events)?;
        report.check_events_match(&subject.first_names()?, &listings[subject.index])
    })
    .map(drop)
}

pub(crate) fn check_steps(steps: &[Step], events: &[&Event]) -> Result<()> {
    let is_mark = |event: &&Event| event.text("path").is_ok_and(|p| p.starts_with(MARKS));
    let groups: Vec<_> = events.split(is_mark).skip(1).collect();
    ensure!(
        groups.len() == steps.len() + 1,
        "not one mark for each step in {events:#?}"
    );
    let mut wrong = String::new();
    for ((script, expected), found) in steps.iter().zip(groups) {
        let seen = |pattern| found.iter().any(|event| event.matches(pattern));
        let together = found.iter().all(|event| event["txn"] == found[0]["txn"]);
        if found.len() != expected.len() || !expected.iter().all(seen) || !together {
            wrong += &format!(
                "\n`{script}`\nexpected {}\nfound {found:#?}",
                json!(expected)
            );
        }
    }
    ensure!(wrong.is_empty(), "some steps gave other events:{wrong}");
    Ok(())
}
