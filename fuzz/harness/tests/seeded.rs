//! Seeded inputs through each target, and the cases that fuzzing has found.
//!
//! `BLKSIGHT_INPUTS` sets how many inputs a target gets. With it they use every base.

use std::{env, panic};

use blksight_harness::with_fields;
use blksight_vm_images::FileSystem::{Btrfs, Ext4, F2fs};
use fastrand::Rng;

/// Each input has `header` bytes, and then up to `more`.
fn feed(target: fn(&[u8]), count: u64, header: usize, more: usize, has_bases: bool) {
    let asked = env::var("BLKSIGHT_INPUTS")
        .ok()
        .map(|count| count.parse().unwrap());
    // It is the first base with no edit, so nothing else is worth trying if it fails.
    target(&[]);
    if asked.is_some() && has_bases {
        target(&[1]);
    }
    let fails = |seed: &u64| {
        let mut random = Rng::with_seed(*seed);
        let mut input = vec![0; header + random.usize(..=more)];
        random.fill(&mut input);
        if has_bases && asked.is_none() {
            input[0] = 0;
        }
        let fails = panic::catch_unwind(|| target(&input)).is_err();
        if fails {
            eprintln!("That was seed {seed}.\n");
        }
        fails
    };
    let failures: Vec<_> = (0..asked.unwrap_or(count)).filter(fails).collect();
    assert_eq!(failures, [0; 0], "these seeds fail");
}

#[test]
fn chains_are_answered_once_and_as_the_model_says() {
    feed(blksight_harness::chains, 2000, 10, 48, false);
}

#[test]
fn edited_tables_give_volumes_within_the_disk() {
    feed(blksight_harness::volumes, 300, 2, 24, true);
}

#[test]
fn edited_ext4_is_read_and_followed() {
    feed(blksight_harness::ext4, 300, 3, 24, true);
}

#[test]
fn edited_btrfs_is_read_and_followed() {
    feed(blksight_harness::btrfs, 300, 3, 24, true);
}

#[test]
fn edited_f2fs_is_read_and_followed() {
    feed(blksight_harness::f2fs, 300, 3, 24, true);
}

#[test]
fn edited_contents_are_read_or_refused() {
    feed(blksight_harness::contents, 1000, 2, 32, false);
}

#[test]
fn nbd_requests_get_one_correct_reply_each() {
    feed(blksight_harness::nbd, 1000, 5, 100, false);
}

#[test]
fn edited_history_serves_no_wrong_point() {
    feed(blksight_harness::history, 300, 7, 14, false);
}

#[test]
fn edited_log_is_refused_or_gives_an_earlier_disk() {
    feed(blksight_harness::write_back, 300, 7, 14, false);
}

#[test]
fn rules_are_refused_or_run() {
    feed(blksight_harness::rules, 500, 3, 120, false);
}

#[test]
fn rule_may_ask_any_file_for_its_index() {
    let rule = br#"alert("a", F, "b") :- inode(F, _, _, _), ext4_index_leads(F, 0, _)."#;
    blksight_harness::rule_text(rule, 0);
}

/// Otherwise the inputs above would stop at the first checksum.
#[test]
fn edits_get_past_the_checksums() {
    for (fs, field) in [
        (Ext4, "ext4_inode.i_links_count"),
        (Btrfs, "btrfs_inode_item.nlink"),
        (F2fs, "f2fs_checkpoint.valid_inode_count"),
    ] {
        let complaints = with_fields(fs, &[(field, 9)]);
        assert!(!complaints.is_empty(), "{field}");
        let is_about_a_checksum = |complaint: &&String| complaint.contains("checksum");
        assert_eq!(complaints.iter().find(is_about_a_checksum), None);
    }
}
