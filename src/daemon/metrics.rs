//! Metrics for Prometheus, in its text format. No label holds anything that a guest can choose.

use std::fmt::{Display, Write as _};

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

type Labels<'a> = &'a [(&'a str, &'a str)];

/// Each metric family's name and rendered text, in order of first use.
#[derive(Default)]
struct Page(Vec<(&'static str, String)>);

impl Page {
    fn sample(
        &mut self,
        (name, kind, help): (&'static str, &str, &str),
        suffix: &str,
        labels: Labels<'_>,
        value: impl Display,
    ) {
        let known = self.0.iter().position(|(family, _)| *family == name);
        let index = known.unwrap_or_else(|| {
            self.0.push((
                name,
                format!("# HELP blksight_{name} {help}\n# TYPE blksight_{name} {kind}\n"),
            ));
            self.0.len() - 1
        });
        let escape = |text: &str| {
            text.replace('\\', "\\\\")
                .replace('"', "\\\"")
                .replace('\n', "\\n")
        };
        let labels: Vec<_> = labels
            .iter()
            .map(|(key, text)| format!("{key}=\"{}\"", escape(text)))
            .collect();
        let labels = if labels.is_empty() {
            String::new()
        } else {
            format!("{{{}}}", labels.join(","))
        };
        let _ = writeln!(self.0[index].1, "blksight_{name}{suffix}{labels} {value}");
    }

    fn counter(&mut self, name: &'static str, help: &str, labels: Labels<'_>, value: u64) {
        self.sample((name, "counter", help), "", labels, value);
    }

    fn gauge(&mut self, name: &'static str, help: &str, labels: Labels<'_>, value: impl Into<u64>) {
        self.sample((name, "gauge", help), "", labels, value.into());
    }

    fn histogram(
        &mut self,
        name: &'static str,
        help: &str,
        labels: Labels<'_>,
        histogram: &Histogram,
    ) {
        let (family, mut total) = ((name, "histogram", help), 0);
        for (bound, count) in histogram.cumulative() {
            let bound = bound.map_or("+Inf".into(), |bound| bound.as_secs_f64().to_string());
            self.sample(
                family,
                "_bucket",
                &[labels, &[("le", &bound)]].concat(),
                count,
            );
            total = count;
        }
        self.sample(family, "_sum", labels, histogram.sum().as_secs_f64());
        self.sample(family, "_count", labels, total);
    }
}

fn render_cache(page: &mut Page, cache: &HostCache) {
    let help = "The cache's capacity.";
    page.gauge("cache_size_bytes", help, &[], cache.store.size());
    let help = "Blocks that could not be written to or read from the cache file.";
    page.counter("cache_failures_total", help, &[], cache.store.failures());
    for (tenant, share) in cache.shares() {
        let tenant_label = ("tenant", tenant.as_str());
        let help = "Cache space guaranteed to the tenant.";
        page.gauge("cache_share_bytes", help, &[tenant_label], share);
        for (class, used) in cache.classes(&tenant) {
            let labels = &[tenant_label, ("class", &class)];
            let help = "Cache space in use.";
            page.gauge("cache_held_bytes", help, labels, used.bytes);
            let help = "Blocks of 4 KiB that were read from the cache.";
            page.counter("cache_hits_total", help, labels, used.hits);
            let help = "Blocks of 4 KiB that were read from the image.";
            page.counter("cache_misses_total", help, labels, used.misses);
            let help = "Blocks of 4 KiB that were evicted.";
            page.counter("cache_evictions_total", help, labels, used.evictions);
        }
    }
}

fn render_disk(page: &mut Page, disk_label: (&str, &str), disk: &DiskHandle) {
    for (op, name) in OPS {
        let (counters, labels) = (disk.meter.of(op), &[disk_label, ("op", name)]);
        let help = "Bytes of requests that succeeded.";
        page.counter("request_bytes_total", help, labels, counters.bytes());
        let help = "Requests that failed or were refused.";
        page.counter("request_errors_total", help, labels, counters.errors());
        let help = "Time from receiving a request to completing it.";
        page.histogram("request_duration_seconds", help, labels, counters.latency());
    }
    let help = "How long a commit was held, including its write.";
    page.histogram(
        "commit_hold_seconds",
        help,
        &[disk_label],
        disk.pipeline.hold_times(),
    );

    let volumes = disk.pipeline.volumes();
    for condition in CONDITIONS {
        let count = volumes
            .iter()
            .filter(|volume| volume.condition == condition)
            .count();
        let help = "Volumes in each state.";
        page.gauge(
            "volumes",
            help,
            &[disk_label, ("state", condition.name())],
            count as u64,
        );
    }
    let refusing = volumes
        .iter()
        .filter(|volume| volume.refuses_writes)
        .count();
    let help = "Volumes that refuse all writes.";
    page.gauge(
        "volumes_refusing_writes",
        help,
        &[disk_label],
        refusing as u64,
    );

    let inactive = disk.policy_status.inactive();
    for policy in PolicyStatus::POLICIES {
        let help = "Volumes on which a policy cannot work, and its patterns that match no file.";
        page.gauge(
            "policies_inactive",
            help,
            &[disk_label, ("policy", policy)],
            inactive.iter().filter(|it| it.policy == policy).count() as u64,
        );
    }

    let counts = disk.stats.counts();
    let help = "Whether a VMM is connected.";
    page.gauge(
        "disk_connected",
        help,
        &[disk_label],
        disk.pipeline.is_connected(),
    );
    let help = "Transactions that were interpreted.";
    page.counter("commits_total", help, &[disk_label], counts.commits);
    let help = "Commits that were not checked against all the rules.";
    page.counter(
        "commits_unverified_total",
        help,
        &[disk_label],
        counts.unverified,
    );
    // Export zeros: `rate()` misses the first violation if the series only appears with it.
    let mut violations = counts.violations.clone();
    for policy in ["verify", "placement", "rules", "protect"] {
        for action in ["reported", "refused"] {
            violations.entry((policy, action)).or_default();
        }
    }
    for ((policy, action), count) in violations {
        let help = "Rule violations.";
        page.counter(
            "violations_total",
            help,
            &[disk_label, ("policy", policy), ("action", action)],
            count,
        );
    }
}

pub(super) fn render(shared: &Shared) -> String {
    let mut page = Page::default();
    let help = "Events dropped because the output was too slow or failed.";
    page.counter("events_dropped_total", help, &[], shared.stream.dropped());
    if let Some(cache) = &shared.cache {
        render_cache(&mut page, cache);
    }
    let disks = lock(&shared.disks).clone();
    for (name, disk) in &disks {
        let disk_label = ("disk", name.as_str());
        let help = "Whether the disk is served.";
        page.gauge("disk_up", help, &[disk_label], disk.is_ok());
        if let Ok(disk) = disk {
            render_disk(&mut page, disk_label, disk);
        }
    }
    page.0.into_iter().map(|(_, text)| text).collect()
}
