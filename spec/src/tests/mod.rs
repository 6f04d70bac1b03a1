mod c_layout;
mod f2fs;
mod hostile;
mod language;
mod mkfs;
mod mkfs_btrfs;

use std::process::Command;

/// The standard output of a tool that must succeed.
fn run(command: &mut Command, package: &str) -> String {
    let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap());
    let output = command.env("PATH", path).output();
    let output =
        output.unwrap_or_else(|e| panic!("{command:?}: {e}; run `apt-get install {package}`"));
    assert!(
        output.status.success(),
        "{command:?}: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8_lossy(&output.stdout).into_owned()
}
