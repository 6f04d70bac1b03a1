//! Metrics for Prometheus, in its text format. No label contains guest-controlled text.

use std::fmt::Display;

use blksight_introspect::Condition;
use blksight_policies::PolicyStatus;
use blksight_vhost_blk::{Histogram, Op};

use super::cache::HostCache;
use super::disk::DiskHandle;
use super::{Shared, lock};

pub(super) const OPS: [(Op, &str); 5] = [
    (Op::Read, "read"),
    (Op::Write, "write"),
    (Op::Flush, "flush"),
    (Op::Discard, "discard"),
    (Op::WriteZeroes, "write_zeroes"),
];

const CONDITIONS: [Condition; 5] = [
    Condition::Attaching,
    Condition::Attached,
    Condition::Maintenance,
    Condition::Blind,
    Condition::Unsupported,
];

/// Each metric family's name and rendered text, in order of first use.
type Page = Vec<(&'static str, String)>;

/// Adds samples that have the same labels to a page.
struct Samples<'a> {
    page: &'a mut Page,
    /// Each as `key="value"`.
    labels: Vec<String>,
}

impl Samples<'_> {
    fn label(&mut self, key: &str, value: &str) -> Samples<'_> {
        let value = value.replace('\\', "\\\\").replace('"', "\\\"");
        let mut labels = self.labels.clone();
        labels.push(format!("{key}=\"{}\"", value.replace('\n', "\\n")));
        let page = &mut *self.page;
        Samples { page, labels }
    }

    fn add(&mut self, family: (&'static str, &str, &str), suffix: &str, value: impl Display) {
        let (name, kind, help) = family;
        let known = self.page.iter().position(|(other, _)| *other == name);
        let index = known.unwrap_or_else(|| {
            let head = format!("# HELP blksight_{name} {help}\n# TYPE blksight_{name} {kind}\n");
            self.page.push((name, head));
            self.page.len() - 1
        });
        let labels = match self.labels.is_empty() {
            true => String::new(),
            false => format!("{{{}}}", self.labels.join(",")),
        };
        self.page[index].1 += &format!("blksight_{name}{suffix}{labels} {value}\n");
    }

    fn counter(&mut self, name: &'static str, help: &str, value: u64) {
        self.add((name, "counter", help), "", value);
    }

    fn gauge(&mut self, name: &'static str, help: &str, value: impl Into<u64>) {
        self.add((name, "gauge", help), "", value.into());
    }

    fn histogram(&mut self, name: &'static str, help: &str, histogram: &Histogram) {
        let (family, mut total) = ((name, "histogram", help), 0);
        for (bound, count) in histogram.cumulative() {
            let bound = bound.map_or("+Inf".into(), |bound| bound.as_secs_f64().to_string());
            self.label("le", &bound).add(family, "_bucket", count);
            total = count;
        }
        self.add(family, "_sum", histogram.sum().as_secs_f64());
        self.add(family, "_count", total);
    }
}

fn render_cache(out: &mut Samples<'_>, cache: &HostCache) {
    let help = "The cache's capacity.";
    out.gauge("cache_size_bytes", help, cache.store.size());
    let help = "Blocks that could not be written to or read from the cache file.";
    out.counter("cache_failures_total", help, cache.store.failures());
    for (tenant, share) in cache.shares() {
        let mut out = out.label("tenant", &tenant);
        let help = "Cache space guaranteed to the tenant.";
        out.gauge("cache_share_bytes", help, share);
        for (class, used) in cache.classes(&tenant) {
            let mut out = out.label("class", &class);
            out.gauge("cache_held_bytes", "Cache space in use.", used.bytes);
            let help = "Blocks of 4 KiB that were read from the cache.";
            out.counter("cache_hits_total", help, used.hits);
            let help = "Blocks of 4 KiB that were read from the image.";
            out.counter("cache_misses_total", help, used.misses);
            let help = "Blocks of 4 KiB that were evicted.";
            out.counter("cache_evictions_total", help, used.evictions);
        }
    }
}

fn render_disk(out: &mut Samples<'_>, disk: &DiskHandle) {
    for (op, name) in OPS {
        let (counters, mut out) = (disk.meter.of(op), out.label("op", name));
        let help = "Bytes of requests that succeeded.";
        out.counter("request_bytes_total", help, counters.bytes());
        let help = "Requests that failed or were refused.";
        out.counter("request_errors_total", help, counters.errors());
        let help = "Time from receiving a request to completing it.";
        out.histogram("request_duration_seconds", help, counters.latency());
    }
    let help = "How long a commit was held, including its write.";
    out.histogram("commit_hold_seconds", help, disk.pipeline.hold_times());

    let volumes = disk.pipeline.volumes();
    for state in CONDITIONS {
        let count = volumes.iter().filter(|it| it.condition == state).count();
        let mut out = out.label("state", state.name());
        out.gauge("volumes", "Volumes in each state.", count as u64);
    }
    let count = volumes.iter().filter(|it| it.refuses_writes).count();
    let help = "Volumes that refuse all writes.";
    out.gauge("volumes_refusing_writes", help, count as u64);

    let inactive = disk.policy_status.inactive();
    for policy in PolicyStatus::POLICIES
        .into_iter()
        .chain(["history", "journal", "writeback"])
    {
        let count = inactive.iter().filter(|it| it.policy == policy).count();
        let mut out = out.label("policy", policy);
        let help = "Volumes on which a policy cannot work, and its patterns that match no file.";
        out.gauge("policies_inactive", help, count as u64);
    }

    let history = disk.recorder.upgrade().map(|it| it.history().status());
    let history = history.unwrap_or_default();
    out.gauge("history_points", "Points that can be read.", history.points);
    out.gauge(
        "history_bytes",
        "The size of the history's files.",
        history.bytes,
    );
    let help = "Times that points were given up before their time.";
    out.counter("history_losses_total", help, history.losses);

    let log = disk.write_back().unwrap_or_default();
    let help = "The bytes of the write-back log that have yet to reach the image.";
    out.gauge("writeback_pending_bytes", help, log.pending_bytes);
    let help = "Bytes that were written to the write-back log.";
    out.counter("writeback_logged_bytes_total", help, log.logged_bytes);

    let counts = disk.stats.counts();
    let help = "Whether a VMM is connected.";
    out.gauge("disk_connected", help, disk.pipeline.is_connected());
    let help = "Transactions that were interpreted.";
    out.counter("commits_total", help, counts.commits);
    let help = "Commits that were not checked against all the rules.";
    out.counter("commits_unverified_total", help, counts.unverified);
    // Export zeros: `rate()` misses the first violation if the series only appears with it.
    let mut violations = counts.violations.clone();
    for policy in ["verify", "placement", "rules", "protect"] {
        for action in ["reported", "refused"] {
            violations.entry((policy, action)).or_default();
        }
    }
    for ((policy, action), count) in violations {
        out.label("policy", policy).label("action", action).counter(
            "violations_total",
            "Rule violations.",
            count,
        );
    }
}

pub(super) fn render(shared: &Shared) -> String {
    let (page, labels) = (&mut Page::new(), Vec::new());
    let mut out = Samples { page, labels };
    let help = "Events dropped because the output was too slow or failed.";
    out.counter("events_dropped_total", help, shared.stream.dropped());
    if let Some(cache) = &shared.cache {
        render_cache(&mut out, cache);
    }
    let disks = lock(&shared.disks).clone();
    for (name, disk) in &disks {
        let mut out = out.label("disk", name);
        out.gauge("disk_up", "Whether the disk is served.", disk.is_ok());
        if let Ok(disk) = disk {
            render_disk(&mut out, disk);
        }
    }
    out.page.iter().map(|(_, text)| text.as_str()).collect()
}
