//! The first thing that a new user runs.

use anyhow::Result;
use blksight_vm_images::host;

#[test]
fn demo_shows_each_command_beside_its_event() -> Result<()> {
    let output = host::text(&mut host::command(env!("CARGO_BIN_EXE_demo"))?)?;
    for (command, event) in [
        ("$ mkdir", "file.create"),
        ("$ chmod", "file.attr"),
        ("$ mv", "file.rename"),
        ("$ rm", "file.delete"),
    ] {
        let mut lines = output.lines();
        let shown = lines.any(|line| line.contains(command) && line.contains(event));
        assert!(shown, "no {event} beside {command}:\n{output}");
    }
    Ok(())
}
