//! `check`, `corrupt`, an operator's own rules, and damage that was there before.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use blksight_integration::oracle;
use blksight_vm_images::FileSystem::Ext4;
use blksight_vm_images::{Kernel, host};
use serde_json::json;

use crate::rig::{self, Subject, blksight, closed_pipe, scratch};

/// An image with the files `/a` and `/b`, and their inode numbers.
fn image(index: usize) -> Result<(Subject, [u64; 2])> {
    let dir = scratch()?;
    for name in ["a", "b"] {
        fs::write(dir.path().join(name), name.repeat(9000))?;
    }
    let subject = Subject::format(
        index,
        Ext4,
        32 << 20,
        &["-b", "4096", "-d", &dir.path().to_string_lossy()],
    )?;
    let names = subject.first_names()?;
    Ok((
        subject,
        ["/a", "/b"].map(|path| names.entries[&path.into()].inode),
    ))
}

/// The exit status and all that was printed.
fn run(command: &str, image: &Path, options: &str) -> Result<(i32, String)> {
    let output = blksight()
        .command(command)?
        .arg(image)
        .args(options.split_whitespace())
        .output()?;
    let text = String::from_utf8([output.stdout, output.stderr].concat())?;
    Ok((output.status.code().context("it was killed")?, text))
}

fn corrupt(subject: &Subject, inode: u64, field: &str, value: &str) -> Result<()> {
    let (status, text) = run(
        "corrupt",
        &subject.image,
        &format!("--type ext4_inode --id {inode} --field {field} --value {value}"),
    )?;
    ensure!(status == 0, "{text}");
    Ok(())
}

fn example(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("../policies/rules/examples")
        .join(name)
}

#[test]
fn corrupt_sets_the_field_that_debugfs_reads_and_check_finds_it() -> Result<()> {
    let (subject, [a, _]) = image(0)?;
    assert_eq!(
        run("check", &subject.image, "")?,
        (0, "volume 0: clean\n".into())
    );
    corrupt(&subject, a, "i_links_count", "7")?;
    // debugfs would refuse an inode with a wrong checksum.
    let stat = host::text(
        host::command("debugfs")?
            .args(["-R", "stat /a"])
            .arg(&subject.image),
    )?;
    ensure!(stat.contains("Links: 7"), "{stat}");
    ensure!(oracle::fsck(Ext4, &subject.image).is_err());

    let before = fs::read(&subject.image)?;
    let (status, text) = run("check", &subject.image, "--json")?;
    let found: serde_json::Value = serde_json::from_str(&text)?;
    assert_eq!(
        (status, &found["rule"], &found["path"], &found["inode"]),
        (1, &json!("link-count"), &json!("/a"), &json!(a))
    );
    ensure!(
        before == fs::read(&subject.image)?,
        "check wrote to the image"
    );
    Ok(())
}

#[test]
fn damage_is_in_the_exit_status_even_if_nobody_reads_on() -> Result<()> {
    let (subject, [a, _]) = image(0)?;
    corrupt(&subject, a, "i_links_count", "7")?;
    let mut check = blksight().command("check")?;
    let output = check.arg(&subject.image).stdout(closed_pipe()?).output()?;
    ensure!(
        output.status.code() == Some(1) && output.stderr.is_empty(),
        "{output:?}"
    );
    Ok(())
}

#[test]
fn kept_checksum_is_found_wrong() -> Result<()> {
    let (subject, [a, _]) = image(0)?;
    corrupt(&subject, a, "i_atime", "-5 --keep-checksums")?;
    let stat = host::command("debugfs")?
        .args(["-R", "stat /a"])
        .arg(&subject.image)
        .output()?;
    ensure!(String::from_utf8(stat.stderr)?.contains("checksum does not match"));
    let (status, text) = run("check", &subject.image, "")?;
    ensure!(
        status == 1 && text.starts_with("volume 0: checksum: in /a"),
        "{text}"
    );
    Ok(())
}

#[test]
fn corrupt_changes_nothing_when_it_cannot_do_as_asked() -> Result<()> {
    let (subject, [a, _]) = image(0)?;
    for (options, cause) in [
        (
            format!("--type ext4_inod --id {a} --field i_mode --value 1"),
            "no ext4_inod with id",
        ),
        (
            "--type ext4_inode --id 999 --field i_mode --value 1".into(),
            "no ext4_inode with id 999",
        ),
        (
            format!("--type ext4_inode --id {a} --field mode --value 1"),
            "no writable field `mode`",
        ),
        (
            format!("--type ext4_inode --id {a} --field i_mode --value 0x10000"),
            "does not fit",
        ),
        (
            format!("--type ext4_inode --id {a} --field i_mode --value rw"),
            "must be a number",
        ),
        (
            "--type ext4_extent --id 0 --field ee_len --value 1".into(),
            "several structures",
        ),
    ] {
        let (status, text) = run("corrupt", &subject.image, &options)?;
        ensure!(status == 2 && text.contains(cause), "{options}: {text}");
    }
    ensure!(fs::read(&subject.image)? == fs::read(&subject.pristine)?);
    Ok(())
}

#[test]
fn bad_rule_file_is_refused_with_its_line_and_cause() -> Result<()> {
    let (subject, _) = image(0)?;
    let rules = subject.path("site.dl");
    fs::write(
        &rules,
        "% mine\nalert(\"x\", File, \"y\") :- not born(File).\n",
    )?;
    let (status, text) = run(
        "check",
        &subject.image,
        &format!("--rules {}", rules.display()),
    )?;
    ensure!(
        status == 2 && text.contains("site.dl:2:") && text.contains("File"),
        "{text}"
    );
    Ok(())
}

#[test]
fn old_damage_is_not_blamed_on_a_commit_and_own_rules_apply() -> Result<()> {
    let ((damaged, [a, b]), (ruled, _)) = (image(0)?, image(1)?);
    corrupt(&damaged, a, "i_links_count", "3")?;
    corrupt(&damaged, b, "extent_root.extents[0].ee_len", "2")?;
    let own = ruled.path("own.dl");
    fs::write(
        &own,
        r#"violation("keep-b", File, "{Path} must stay") :- operation("file.delete", File, Path), Path = "/b"."#,
    )?;
    let files = [example("setuid.dl"), example("mass-deletion.dl"), own]
        .map(|file| format!("--rules={}", file.display()));
    let daemons = [
        blksight().serve(&damaged.image, &["--verify=enforce"])?,
        blksight().serve(
            &ruled.image,
            &["--verify=enforce", &files[0], &files[1], &files[2]],
        )?,
    ];
    let subjects = [damaged, ruled];
    let mut guest = rig::plug(rig::vm(Kernel::V6_12, &subjects), &daemons).boot()?;
    rig::each(&subjects, |subject| subject.mount_without_timer(&mut guest))?;
    subjects[0].sh(
        &mut guest,
        "echo more >>a; sync; rm a b; sync; echo new >c; sync",
    )?;
    subjects[0].unmount(&mut guest)?;
    let script =
        "chmod u+s a; sync; chmod g+w a; sync; mkdir many; seq 1000 | sed s,^,many/, >/tmp/names
        xargs touch </tmp/names; sync; xargs rm </tmp/names; sync; rm b; sync";
    guest.run(&format!("cd {}; {script}", subjects[1].mount_point))?;
    guest.kill();

    let [damaged, ruled] = daemons.map(|daemon| daemon.stop());
    let (mut damaged, ruled) = (damaged?, ruled?);
    ensure!(
        damaged.named("fs.damage").len() == 1 && damaged.named("file.create").len() == 1,
        "{:?}",
        damaged.events
    );
    damaged.mark_expected("fs.damage");
    damaged.check_healthy()?;

    let expected = [
        json!({"policy": "rules", "rule": "new-setuid", "action": "reported", "path": "/a"}),
        json!({"policy": "rules", "rule": "mass-deletion", "action": "reported"}),
        json!({"policy": "rules", "rule": "keep-b", "action": "refused", "message": "/b must stay"}),
    ];
    let found = ruled.named("violation");
    ensure!(
        found.len() == 3
            && found
                .iter()
                .zip(&expected)
                .all(|(event, pattern)| event.matches(pattern)),
        "{found:?}"
    );
    ensure!(
        blksight()
            .ls(&subjects[1].image, &[])?
            .entries
            .contains_key(&"/b".into())
    );
    Ok(())
}
