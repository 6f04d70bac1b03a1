//! A write that Ext4's driver would not make, straight after a recorded commit.

use anyhow::{Context, Result, ensure};
use blksight_introspect::{Device, DiskOffset};
use blksight_vm_images::host;

use super::recording::{self, Write};
use super::trial::{Trial, Verdict};
use super::{Plan, ext4};
use crate::rig;

const BLOCK: u64 = 1024;

const PLAN: Plan = Plan {
    size: 16 << 20,
    variants: &[(
        "-b 1024 -N 512 -O fast_commit",
        "commit=300",
        "echo x >a/synced; sync a/synced; sync",
    )],
    ..ext4::PLAN
};

#[test]
fn each_placement_rule_stops_its_write() -> Result<()> {
    let scratch = rig::scratch()?;
    let commits = recording::commits(&PLAN, scratch.path())?;
    let (commit, image) = (&commits[1], scratch.path().join("after.img"));
    commit.after.save(&image)?;
    let ask = |request: &str, before: &str| {
        let text = host::text(host::command("debugfs")?.args(["-R", request]).arg(&image))?;
        let rest = text
            .split_once(before)
            .with_context(|| format!("no {before:?} in {text}"))?
            .1;
        anyhow::Ok(
            rest.split(|c: char| !c.is_ascii_digit())
                .next()
                .unwrap_or_default()
                .parse::<u64>()?,
        )
    };
    let in_journal = |block: u64| ask(&format!("bmap <8> {block}"), "");
    let journal_blocks = ask("stat <8>", "Size: ")? / BLOCK;
    let (trial, garbage) = (Trial::new(commit), vec![0x5a; 1024]);
    let write = |block: u64, data: &[u8]| {
        trial.stray(Write {
            offset: block * BLOCK,
            data: data.into(),
        })
    };

    let root = ask("imap <2>", "located at block ")?;
    for (rule, block) in [
        ("checkpoint-differs", root),
        ("metadata-overwritten", ask("bmap <11> 0", "")?),
        ("signature-destroyed", 1),
        ("log-overwritten", in_journal(0)?),
        ("log-overwritten", in_journal(2)?),
        ("log-damaged", in_journal(journal_blocks - 1)?),
    ] {
        let verdict = write(block, &garbage);
        ensure!(
            verdict.fires(rule),
            "block {block} does not break {rule}: {verdict:?}"
        );
    }

    // What the journal does not need yet is free to be written, and so is what it has, unchanged.
    assert_eq!(
        write(in_journal(journal_blocks / 2)?, &garbage),
        Verdict::Accepted
    );
    let mut same = garbage.clone();
    commit
        .after
        .read_at(&mut same, DiskOffset(in_journal(2)? * BLOCK))?;
    assert_eq!(write(in_journal(2)?, &same), Verdict::Accepted);
    Ok(())
}
