//! Finds the package's maintainer, who is the user that builds it.

use std::env;

use anyhow::Result;
use blksight_vm_images::host;

fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.trim().is_empty())
}

fn from_git(key: &str) -> Option<String> {
    let mut git = host::command("git").ok()?;
    git.current_dir(env!("CARGO_MANIFEST_DIR"));
    let value = host::text(git.args(["config", key])).ok()?;
    Some(value.trim().to_owned()).filter(|value| !value.is_empty())
}

fn output_of(program: &str, option: &str) -> Result<String> {
    let answer = host::text(host::command(program)?.arg(option))?;
    Ok(answer.trim().into())
}

/// `Name <address>`, from `DEBFULLNAME` and `DEBEMAIL`, or else git, or else the local account.
pub(crate) fn maintainer() -> Result<String> {
    let email = variable("DEBEMAIL");
    // `DEBEMAIL` may contain the name too.
    let (named, address) = match email.as_deref().and_then(|it| it.split_once('<')) {
        Some((name, rest)) => (
            Some(name.trim().to_owned()).filter(|name| !name.is_empty()),
            Some(rest.trim_end_matches(['>', ' ']).to_owned()),
        ),
        None => (None, email),
    };
    let name = variable("DEBFULLNAME").or(named);
    let name = match name.or_else(|| from_git("user.name")) {
        Some(name) => name,
        None => output_of("id", "-un")?,
    };
    let address = match address.or_else(|| from_git("user.email")) {
        Some(address) => address,
        None => format!("{}@{}", output_of("id", "-un")?, output_of("uname", "-n")?),
    };
    Ok(format!("{name} <{address}>"))
}
