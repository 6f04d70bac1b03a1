//! Checks the aarch64 allowlist against the machine code of that architecture's glibc.

use std::collections::{BTreeSet, HashMap};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::{ALLOWED, LEGACY_CALLS};

const AARCH64: &str = "/usr/aarch64-linux-gnu";

fn run(program: &str, arguments: &[&str]) -> Result<String> {
    let output = Command::new(program).args(arguments).output();
    let output = output.with_context(|| format!("cannot run {program}; try `make packages`"))?;
    ensure!(output.status.success(), "{program}: {output:?}");
    Ok(String::from_utf8(output.stdout)?)
}

/// The name of each system call by its number, from the kernel's headers.
fn system_calls(include: &[&str]) -> Result<HashMap<i64, String>> {
    let header = ["-E", "-dM", "-include", "asm/unistd.h", "-xc", "/dev/null"];
    let macros = run("cc", &[include, &header].concat())?;
    let macros = macros
        .lines()
        .filter_map(|line| line.strip_prefix("#define ")?.split_once(' '));
    let macros: HashMap<_, _> = macros.collect();
    let call = |(name, value): (&&str, &&str)| {
        let number = macros.get(value).unwrap_or(value).parse().ok()?;
        Some((number, name.strip_prefix("__NR_")?.to_owned()))
    };
    Ok(macros.iter().filter_map(call).collect())
}

/// The numbers of the system calls that a function makes, itself or through a tail call.
fn calls_of(function: &str, symbols: &str) -> Result<BTreeSet<i64>> {
    let symbol = symbols
        .lines()
        .find(|line| line.contains(&format!(" {function}@@")));
    let mut fields = symbol
        .with_context(|| format!("glibc has no {function}"))?
        .split(' ');
    let mut field = || anyhow::Ok(u64::from_str_radix(fields.next().unwrap_or_default(), 16)?);
    let (start, size) = (field()?, field()?);
    let code = run(
        "aarch64-linux-gnu-objdump",
        &[
            "--disassemble",
            &format!("--start-address={start}"),
            &format!("--stop-address={}", start + size),
            &format!("{AARCH64}/lib/libc.so.6"),
        ],
    )?;
    let mut numbers = BTreeSet::new();
    for line in code.lines() {
        match line.split_whitespace().skip(2).collect::<Vec<_>>()[..] {
            ["mov", "x8,", _, "//", number] => drop(numbers.insert(number[1..].parse()?)),
            ["b", _, target] if !target.contains('+') => {
                let callee = target[1..].split('@').next().unwrap_or_default();
                numbers.extend(calls_of(callee, symbols)?);
            }
            _ => {}
        }
    }
    Ok(numbers)
}

#[test]
fn aarch64_allows_the_calls_that_glibc_uses_instead_of_legacy_calls() -> Result<()> {
    let native = system_calls(&[])?;
    let aarch64 = system_calls(&["-nostdinc", &format!("-I{AARCH64}/include")])?;
    let library = format!("{AARCH64}/lib/libc.so.6");
    let symbols = run("aarch64-linux-gnu-nm", &["-DS", &library])?;
    let allowed: BTreeSet<_> = ALLOWED.iter().map(|number| &native[number]).collect();
    for name in &allowed {
        assert!(
            aarch64.values().any(|it| it == *name),
            "aarch64 has no {name}"
        );
    }
    for function in LEGACY_CALLS.iter().map(|number| &native[number]) {
        assert!(
            aarch64.values().all(|it| it != function),
            "aarch64 has {function} too"
        );
        let calls = calls_of(function, &symbols)?;
        assert!(!calls.is_empty(), "no system call was found in {function}");
        for call in calls.iter().map(|number| &aarch64[number]) {
            assert!(allowed.contains(call), "{function} calls {call}");
        }
    }
    Ok(())
}
