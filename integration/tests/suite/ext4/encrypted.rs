//! Encrypted names. Without the key, Linux shows each as 8 bytes of hash and then the stored bytes,
//! in URL-safe base64.

use anyhow::{Context, Result, ensure};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use blksight_integration::{Event, Listing, Name, Report, oracle};
use blksight_vm_images::Kernel;

use super::{MIB, confirm, format};
use crate::rig::{self, blksight, each, each_with};

const HASH_BYTES: usize = 8;

/// With casefold, each entry has its hash after its name.
const VARIANTS: [(&str, &str, &str); 2] = [
    ("-b 4096 -O encrypt", "", "Flags: 0x81800 "),
    (
        "-b 4096 -O encrypt,casefold",
        "chattr +F secret",
        "Flags: 0x40081800 ",
    ),
];

/// There are so many names that some are certain to have a `/` or a zero among their bytes.
const SCRIPT: &str = "cd secret; mkdir -p dir/below; seq 9000 >dir/below/file; sync -f .
    seq 500 | sed s/^/name-/ | xargs touch; touch $(printf %0140d 0); sync -f .
    mv dir other; mv name-1 other; ln name-2 link; rm name-3*; echo >>name-4; chmod 600 name-5";

/// The listing with every name below the root's own turned into its stored bytes, and then `shown`.
fn decoded(locked: &Listing, shown: impl Fn(&[u8]) -> Vec<u8>) -> Result<Listing> {
    let mut listing = Listing::default();
    for (Name(path), entry) in &locked.entries {
        let mut parts = Vec::new();
        for (depth, part) in path.split(|byte| *byte == b'/').enumerate() {
            parts.push(match depth {
                0 | 1 => part.to_vec(),
                _ => shown(&URL_SAFE_NO_PAD.decode(part)?[HASH_BYTES..]),
            });
        }
        let name = Name(parts.join(&b'/'));
        listing.entries.insert(name, entry.clone());
    }
    Ok(listing)
}

/// The exact bytes of a path do not say where an encrypted name ends. The readable path does.
fn with_readable_paths(report: Report) -> Result<Report> {
    let mut lines = String::new();
    for event in &report.events {
        let mut fields = event.as_object().context("not an object")?.clone();
        fields.retain(|field, _| !field.ends_with("_base64"));
        lines += &(serde_json::to_string(&fields)? + "\n");
    }
    let events = Event::parse_all(lines.as_bytes())?;
    Ok(Report { events, ..report })
}

#[test]
fn encrypted_names_are_those_that_the_guest_sees_without_the_key() -> Result<()> {
    let make = |(index, (mkfs, _, _))| format(index, 64 * MIB, mkfs);
    let subjects = VARIANTS.into_iter().enumerate().map(make);
    let subjects = subjects.collect::<Result<Vec<_>>>()?;
    let daemons = rig::serve(&subjects)?;
    // Debian's Linux 5.10 has no casefold.
    let vm = rig::vm(Kernel::V6_12, &subjects)
        .since(Kernel::V6_1)
        .program("chattr");
    let modules = ["cbc", "cts", "ecb", "sha512_generic", "utf8data", "xts"];
    let vm = modules.into_iter().fold(vm, |vm, name| vm.module(name));
    let mut guest = rig::plug(vm, &daemons).boot()?;
    let listings = each(&subjects, |subject| {
        subject.mount(&mut guest, "test_dummy_encryption=v2")?;
        let (_, prepare, _) = VARIANTS[subject.index];
        subject.sh(&mut guest, &format!("mkdir secret\n{prepare}\n{SCRIPT}"))?;
        subject.unmount(&mut guest)?;
        subject.mount(&mut guest, "")?;
        subject.unmount(&mut guest)
    })?;
    guest.power_off()?;

    each_with(&subjects, daemons, |subject, daemon| {
        let (report, locked) = (daemon.stop()?, &listings[subject.index]);
        confirm(&subject.image, "stat secret", VARIANTS[subject.index].2)?;
        oracle::fsck(subject.fs, &subject.image)?;

        let exact = decoded(locked, <[u8]>::to_vec)?;
        blksight().ls(&subject.image, &[])?.check_against(&exact)?;
        let made = report.named("file.create").into_iter();
        let paths = made.map(Event::path).collect::<Result<Vec<_>>>()?;
        let kept = paths.iter().filter(|path| exact.entries.contains_key(path));
        ensure!(kept.count() > 380, "the events lack the exact names");

        let readable = decoded(locked, |name| URL_SAFE_NO_PAD.encode(name).into())?;
        report.check_self_checks(3)?;
        with_readable_paths(report)?.check_events_match(&subject.first_names()?, &readable)
    })
    .map(drop)
}
