//! Corrupts each field of each structure in recorded commits, with the checksums recomputed, and
//! compares our verdict with that of the file system's own checker.
//!
//! | Variable | Effect |
//! |---|---|
//! | `BLKSIGHT_CASES` | How many cases each field gets |
//! | `BLKSIGHT_RECORDINGS` | A directory to keep the recordings in, and to take them from |
//!
//! The tables and a list of all cases are left in `target/tmp/campaign`.

mod btrfs;
mod cases;
mod ext4;
mod ext4_strays;
mod f2fs;
mod f2fs_writes;
mod recording;
mod table;
mod trial;

use std::collections::BTreeSet;
use std::path::Path;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use blksight_introspect::Datum;
use blksight_vm_images::FileSystem;

use crate::rig;
use cases::Fields;
use table::Table;
use trial::{Trial, Verdict};

/// How many structures an aimed case is tried on. Most would fire another rule, or none.
const ATTEMPTS: usize = 400;

/// From the value of a field, and that of another of its kind, to a wrong one.
type Mutation = fn(&Datum, &Datum) -> Option<Datum>;

/// The campaign for one file system.
struct Plan {
    fs: FileSystem,
    size: u64,
    /// Options for mkfs and for mount, and a script to run after the common one. Each is recorded.
    variants: &'static [(&'static str, &'static str, &'static str)],
    /// The programs that those scripts need in the guest.
    programs: &'static [&'static str],
    /// The checker's error, if any, for an image that may be dirty. It may change the image.
    fsck_error: fn(&Path) -> Result<Option<String>>,
    /// The files of `policies/rules` that apply, and the rules in them that cannot fire here.
    rule_files: &'static [&'static str],
    foreign_rules: &'static [&'static str],
    /// For each rule, the `type.field` and the change to it that fire the rule.
    aimed: &'static [(&'static str, &'static str, Mutation)],
    /// Why a field is missed, by the start of `type.field`.
    reasons: &'static [(&'static str, &'static str)],
}

#[test]
fn btrfs_commits_are_refused_where_btrfs_check_objects() -> Result<()> {
    campaign(&btrfs::PLAN, 2)
}

#[test]
fn ext4_commits_are_refused_where_e2fsck_objects() -> Result<()> {
    campaign(&ext4::PLAN, 2)
}

#[test]
fn f2fs_commits_are_refused_where_fsck_objects() -> Result<()> {
    // It has few fields, and with fewer cases each miss would cost over one percent.
    campaign(&f2fs::PLAN, 6)
}

fn campaign(plan: &Plan, rounds: usize) -> Result<()> {
    let rounds = env::var("BLKSIGHT_CASES").map_or(Ok(rounds), |cases| cases.parse())?;
    let scratch = rig::scratch()?;
    let commits = recording::commits(plan, scratch.path())?;
    let image = scratch.path().join("judged.img");
    let mut trials = Vec::new();
    for commit in &commits {
        let trial = Trial::new(commit);
        let verdict = trial.verdict(&[]);
        ensure!(
            verdict == Verdict::Accepted,
            "false alarm on {commit}: {verdict:?}"
        );
        let fsck_error = trial.checker(&[], plan, &image)?;
        ensure!(
            fsck_error.is_none(),
            "the checker objects to {commit} as it is: {fsck_error:?}"
        );
        trials.push(trial);
    }

    let (fields, mut random) = (Fields::of(&commits)?, fastrand::Rng::with_seed(1));
    let (mut table, mut unfired) = (Table::default(), rules(plan)?);
    for case in (0..rounds).flat_map(|round| fields.cases(round, &mut random)) {
        let trial = &trials[case.commit];
        if let Some(patches) = trial.patches(&case)? {
            table.add(
                &case,
                &commits[case.commit],
                &trial.verdict(&patches),
                trial.checker(&patches, plan, &image)?,
            );
        }
    }
    for (rule, kind, wrong) in plan.aimed {
        for case in fields.aimed(kind, *wrong, &mut random).take(ATTEMPTS) {
            let trial = &trials[case.commit];
            if let Some(patches) = trial.patches(&case)?
                && trial.verdict(&patches).fires(rule)
            {
                let late = trial.overtaken(&patches);
                ensure!(
                    matches!(late, Verdict::Refused(_)),
                    "{rule} is escaped by damage that follows the flush: {late:?}"
                );
                unfired.remove(*rule);
                break;
            }
        }
    }

    let results = Path::new(env!("CARGO_TARGET_TMPDIR")).join("campaign");
    fs::create_dir_all(&results)?;
    fs::write(results.join(format!("{}.md", plan.fs)), table.summary(plan))?;
    fs::write(results.join(format!("{}.txt", plan.fs)), table.cases())?;
    let (caught, fsck_errors) = table.score();
    ensure!(
        fsck_errors >= 50,
        "the checker objected only {fsck_errors} times"
    );
    ensure!(
        unfired.is_empty(),
        "no case fired {unfired:?}\n{}",
        table.summary(plan)
    );
    ensure!(
        100 * caught >= 95 * fsck_errors,
        "{}\nsee {}",
        table.summary(plan),
        results.display()
    );
    Ok(())
}

/// The names of the rules that apply.
fn rules(plan: &Plan) -> Result<BTreeSet<String>> {
    let mut names = BTreeSet::new();
    for file in plan.rule_files {
        let text = fs::read_to_string(
            Path::new(env!("CARGO_MANIFEST_DIR"))
                .join("../policies/rules")
                .join(file),
        )?;
        for head in text.lines().filter(|line| line.starts_with("violation")) {
            names.insert(head.split('"').nth(1).context("a rule has no name")?.into());
        }
    }
    names.retain(|name: &String| !plan.foreign_rules.contains(&name.as_str()));
    Ok(names)
}
