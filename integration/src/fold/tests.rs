//! The fold is an oracle, so it must accept every valid stream and reject invalid ones.

use serde_json::json;

use super::*;
use crate::Name;

/// Inodes below 100 are directories in these tests.
fn listing(names: &[(&str, u64)]) -> Listing {
    let entry = |inode| Entry {
        inode,
        kind: if inode < 100 { Kind::Dir } else { Kind::File },
        mode: 0o644,
        uid: 0,
        gid: 0,
        size: 0,
        links: 1,
        mtime: 0,
        mtime_ns: 0,
    };
    let entries = names.iter().map(|&(path, n)| (Name::from(path), entry(n)));
    Listing {
        entries: entries.collect(),
        ..Listing::default()
    }
}

/// Reads "TXN EVENT INODE PATH", with "FIELD=VALUE" after it for anything else.
fn event(line: &str) -> Event {
    let words: Vec<_> = line.split(' ').collect();
    let [txn, inode] = [0, 2].map(|at| words[at].parse::<u64>().unwrap());
    let mut object = json!({
        "txn": txn, "event": words[1], "inode": inode, "path": words[3],
        "kind": if inode < 100 { "dir" } else { "file" },
        "mode": 0o644, "uid": 0, "gid": 0, "size": 0,
    });
    for (field, value) in words[4..].iter().filter_map(|word| word.split_once('=')) {
        object[field] = serde_json::from_str(value).unwrap_or(value.into());
    }
    Event::unchecked(object)
}

const START: &[(&str, u64)] = &[("/a", 1), ("/a/b", 2), ("/a/b/f", 100), ("/a/g", 101)];

fn fold(lines: &[&str], end: &[(&str, u64)]) -> Result<()> {
    let mut fold = Fold::new(&listing(START))?;
    fold.apply(&lines.iter().copied().map(event).collect::<Vec<_>>())?;
    fold.check_against(&listing(end))
}

#[test]
fn order_within_a_transaction_does_not_matter() -> Result<()> {
    let mut lines = [
        "1 file.rename 2 /a old_path=/a/b",
        "1 file.rename 1 /a/b old_path=/a",
        "1 file.delete 101 /a/g",
        "1 file.create 101 /a/b/new",
        "1 file.link 101 /a/also",
    ];
    let end = [
        ("/a", 2),
        ("/a/f", 100),
        ("/a/also", 101),
        ("/a/b", 1),
        ("/a/b/new", 101),
    ];
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..50 {
        rng.shuffle(&mut lines);
        fold(&lines, &end)?;
    }
    Ok(())
}

#[test]
fn contents_of_a_snapshot_are_left_aside() -> Result<()> {
    let lines = [
        "1 subvolume.create 3 /s source=/",
        "2 file.delete 101 /s/a/g subvolume=256",
    ];
    fold(&lines, &[START, &[("/s", 3), ("/s/a", 1)]].concat())
}

#[test]
fn wrong_streams_are_rejected() {
    let cases: &[(&[&str], &str)] = &[
        (&["1 file.create 102 /x"], "differ on 1 of 5"),
        (&["1 file.create 102 /a/g"], "the name is taken"),
        (&["1 file.create 102 /x/y"], "parent of"),
        (&["1 file.create 102 /a/g/y"], "the parent is a File"),
        (&["1 file.create 101 /x"], "an inode that has a name"),
        (&["1 file.link 102 /x"], "does not exist"),
        (&["1 file.unlink 101 /a/g"], "takes the last name"),
        (&["1 file.delete 2 /a/b"], "leaves names below it"),
        (&["1 file.delete 100 /a/g"], "names Inode"),
        (&["1 file.write 101 /a/g old_size=7"], "the size was 0"),
        (&["1 file.write 1 /a old_size=0"], "never written"),
        (&[r#"1 file.attr 1 /a changes={"uid":[3,0]}"#], "uid was 0"),
        (&["1 file.link 101 /x uid=9"], "the changes give"),
        (
            &["1 file.link 101 /x", "2 file.delete 101 /x"],
            "leaves the inode a name",
        ),
        (
            &["1 file.rename 1 /x old_path=/a", "1 file.delete 101 /x/g"],
            "parent of",
        ),
        (
            &[
                "1 file.link 101 /x",
                "2 file.link 101 /y",
                "1 file.link 101 /z",
            ],
            "do not stand together",
        ),
    ];
    for (lines, complaint) in cases {
        let error = format!("{:#}", fold(lines, START).unwrap_err());
        assert!(error.contains(complaint), "{lines:?}: {error}");
    }
}
