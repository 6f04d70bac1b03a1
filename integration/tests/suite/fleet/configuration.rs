//! `serve --config --check` on files with common variations and mistakes.

use std::fs;

use anyhow::{Result, ensure};

use crate::rig::{blksight, scratch};

const DISK: &str = "[disk.web1]\nimage = \"web1.raw\"\nsocket = \"web1.sock\"\n";

fn check(bytes: &[u8]) -> Result<(Option<i32>, String)> {
    let dir = scratch()?;
    fs::write(dir.path().join("site.toml"), bytes)?;
    let output = blksight()
        .command("serve")?
        .args(["--check", "--config", "site.toml"])
        .current_dir(dir.path())
        .output()?;
    Ok((
        output.status.code(),
        String::from_utf8([output.stdout, output.stderr].concat())?,
    ))
}

#[test]
fn file_is_read_with_any_line_ends_and_a_byte_order_mark() -> Result<()> {
    for text in [
        DISK.into(),
        format!("\u{feff}{DISK}"),
        DISK.replace('\n', "\r\n"),
        DISK.replace('\n', "\r"),
        DISK.trim().into(),
    ] {
        let (status, said) = check(text.as_bytes())?;
        ensure!(
            status == Some(0) && said.contains("[\"web1\"]"),
            "{text:?}: {said}"
        );
    }
    Ok(())
}

#[test]
fn mistake_is_named_with_its_line() -> Result<()> {
    let with = |more: &str| format!("{DISK}{more}").into_bytes();
    let class = |keys: &str| {
        let head = "[cache]\nsize = '1M'\n[[tenant.a.cache_class]]\npriority = 'low'";
        with(&format!("{head}\n{keys}"))
    };
    let utf16: Vec<_> = format!("\u{feff}{DISK}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    for (bytes, cause) in [
        (
            with("verfy = 'enforce'"),
            "site.toml:4: unknown key `verfy`; the nearest valid key is `verify`",
        ),
        (
            with("verify = 'enforced'"),
            "site.toml:4: unknown value `enforced`; write one of off, alarm, enforce",
        ),
        (
            DISK.replace("[disk.", "[disks.").into(),
            "site.toml:1: unknown key `disks`; the nearest valid key is `disk`",
        ),
        ("[disk.a]\nimage = 'a'".into(), "missing key `socket`"),
        (with("serial = “one”"), "use straight quotes"),
        (with("queues = 0"), "not between 1 and 256"),
        (with("watch = ['etc/**']"), "write \"/etc/**\""),
        (with("watch = ['/a[']"), "is malformed"),
        (with("rules = ['absent.dl']"), "cannot read the rules in"),
        (
            with("introspect = false\nverify = 'enforce'"),
            "need introspection",
        ),
        (
            with("[disk.b]\nimage = 'b'\nsocket = './web1.sock'"),
            "have the same socket",
        ),
        (
            with("[disk.b]\nimage = 'web1.raw'\nsocket = 'b'"),
            "have the same image",
        ),
        (with("iops_limit = 0"), "leave the key out"),
        (with("tenant = 'acme'"), "there is no [tenant.acme]"),
        (
            with("[tenant.a]\ncache_share = '1M'"),
            "there is no [cache]",
        ),
        (with("[cache]\nsize = 512"), "not between 1 MiB and 4 TiB"),
        (
            with("[cache]\nsize = '1M'\npath = 'web1.raw'"),
            "that of an image",
        ),
        (
            with("[cache]\nsize = '2 GB'\n[tenant.a]\ncache_share = '2G'"),
            "shares come to",
        ),
        (class("uid = []"), "site.toml:8: the list is empty"),
        (
            class("block = 'metdata'"),
            "write one of metadata, journal, data",
        ),
        (class("name = 'data'"), "a class called \"data\" already"),
        (
            class("min_size = '2M'\nmax_size = '1M'"),
            "min_size is above max_size",
        ),
        ("version = 2".into(), "it is of version 2"),
        (Vec::new(), "it lists no disk"),
        (utf16, "saved as UTF-16"),
        (
            [DISK.as_bytes(), b"# caf\xe9"].concat(),
            "site.toml:4: it is not UTF-8",
        ),
    ] {
        let (status, said) = check(&bytes)?;
        ensure!(
            status == Some(2) && said.contains(cause),
            "not {cause:?}: {said}"
        );
    }
    Ok(())
}
