//! The first thing that a new user runs.

use anyhow::Result;
use blksight_vm_images::host;

#[test]
fn demo_shows_file_events_a_restored_file_a_favoured_user_and_a_refused_commit() -> Result<()> {
    let output = host::text(&mut host::command(env!("CARGO_BIN_EXE_demo"))?)?;
    for (command, event) in [
        ("$ mkdir", "file.create"),
        ("$ chmod", "file.attr"),
        ("$ mv", "file.rename"),
        ("$ rm", "file.delete"),
        ("$ touch", "violation   refused"),
    ] {
        let mut lines = output.lines();
        let shown = lines.any(|line| line.contains(command) && line.contains(event));
        assert!(shown, "no {event} beside {command}:\n{output}");
    }
    // From `seq 50000 | md5sum`: once in the guest, and once on the host.
    assert_eq!(
        output.matches("c1d4ba52c72ac7bcc71ff2d6c083e684").count(),
        2,
        "{output}"
    );
    let last_hits = |user: &str| {
        let line = output.lines().rfind(|line| line.contains(user))?;
        line.split('%')
            .next()?
            .rsplit(' ')
            .next()?
            .parse::<u8>()
            .ok()
    };
    let (alice, bob) = (last_hits("home/alice"), last_hits("home/bob"));
    assert!(
        alice > Some(90) && bob.is_some_and(|it| it < 50),
        "{output}"
    );
    assert!(output.lines().any(|it| it.starts_with("42 ")), "{output}");
    Ok(())
}
