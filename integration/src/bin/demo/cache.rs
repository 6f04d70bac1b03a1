//! Two users compete for a cache that favours one of them.

use anyhow::{Context, Result};
use blksight_integration::Daemon;
use blksight_vm_images::Guest;

use crate::screen::Screen;

pub(crate) const CONFIG: &str = "
[cache]
size = '8MiB'

[[tenant.default.cache_class]]
name = 'alice'
uid = 1001
priority = 'high'

[[tenant.default.cache_class]]
name = 'bob'
uid = 1002
priority = 'normal'
";

const USERS: [(&str, u32); 2] = [("alice", 1001), ("bob", 1002)];

/// Each user has 6 MiB.
const WRITE: &str = "for n in $(seq 24); do yes | head -c 262144 >$n; done";
/// Past the guest's own cache.
const READ: &str = "for f in *; do dd if=$f of=/dev/null bs=256k iflag=direct; done";

pub(crate) fn play(screen: &Screen, guest: &mut Guest, daemon: &Daemon) -> Result<()> {
    screen.act("3. A cache of 8 MiB, which favours uid 1001");
    screen.heading("Two users have 6 MiB of files each");
    for (user, uid) in USERS {
        let home = format!("/mnt/home/{user}");
        guest.sh(&format!(
            "mkdir -p {home}; cd {home}; {WRITE}; chown -R {uid} .; sync"
        ))?;
    }
    for round in 0..2 {
        for (user, uid) in USERS {
            screen.command(&format!("read all of home/{user}  # uid {uid}"))?;
            let [hits, misses] = counters(daemon, user)?;
            guest.sh(&format!("cd /mnt/home/{user}; {READ}"))?;
            let [later_hits, later_misses] = counters(daemon, user)?;
            screen.hits(later_hits - hits, later_misses - misses);
            screen.pause();
        }
        if round == 0 {
            screen.heading("Plain LRU would now miss every time");
        }
    }
    Ok(())
}

/// Hits and misses.
fn counters(daemon: &Daemon, user: &str) -> Result<[u64; 2]> {
    let status = daemon.status()?;
    let class = &status["cache"]["tenant_classes"][user];
    let number = |name: &str| class[name].as_u64().context("status lacks a counter");
    Ok([number("hits")?, number("misses")?])
}
