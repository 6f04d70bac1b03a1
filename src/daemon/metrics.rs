//! Metrics for Prometheus, in its text format. No label holds anything that a guest can choose.

use std::fmt::{Display, Write as _};

use blksight_introspect::Condition;
use blksight_policies::PolicyStatus;
use blksight_vhost_blk::{Histogram, Op};

use super::cache::HostCache;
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

/// The families, each with its samples, in the order of their first use.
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
    let help = "How much the cache can hold.";
    page.gauge("cache_size_bytes", help, &[], cache.store.size());
    let help = "Blocks that the cache's file failed to take or to give back.";
    page.counter("cache_failures_total", help, &[], cache.store.failures());
    for (tenant, share) in cache.shares() {
        let of_tenant = ("tenant", tenant.as_str());
        let help = "How much of the cache is guaranteed.";
        page.gauge("cache_share_bytes", help, &[of_tenant], share);
        for (class, used) in cache.classes(&tenant) {
            let labels = &[of_tenant, ("class", &class)];
            page.gauge(
                "cache_held_bytes",
                "How much is cached.",
                labels,
                used.bytes,
            );
            let help = "Blocks of 4 KiB that were read from the cache.";
            page.counter("cache_hits_total", help, labels, used.hits);
            let help = "Blocks of 4 KiB that were read from the image.";
            page.counter("cache_misses_total", help, labels, used.misses);
            let help = "Blocks of 4 KiB that were pushed out to make room.";
            page.counter("cache_evictions_total", help, labels, used.evictions);
        }
    }
}

pub(super) fn render(shared: &Shared) -> String {
    let mut page = Page::default();
    page.counter(
        "events_dropped_total",
        "Events that the reader was too slow for.",
        &[],
        shared.stream.dropped(),
    );
    if let Some(cache) = &shared.cache {
        render_cache(&mut page, cache);
    }
    let disks = lock(&shared.disks).clone();
    for (name, disk) in &disks {
        let of_disk = ("disk", name.as_str());
        page.gauge(
            "disk_up",
            "Whether the disk is served.",
            &[of_disk],
            disk.is_ok(),
        );
        let Ok(disk) = disk else { continue };
        for (op, name) in OPS {
            let (tally, labels) = (disk.meter.of(op), &[of_disk, ("op", name)]);
            page.counter(
                "request_bytes_total",
                "Bytes of requests that succeeded.",
                labels,
                tally.bytes(),
            );
            page.counter(
                "request_errors_total",
                "Requests that failed or were refused.",
                labels,
                tally.errors(),
            );
            page.histogram(
                "request_duration_seconds",
                "From taking a request to answering it.",
                labels,
                tally.latency(),
            );
        }
        page.histogram(
            "commit_hold_seconds",
            "How long a commit was held, its write included.",
            &[of_disk],
            &disk.stats.hold_times(),
        );

        let volumes: Vec<_> = disk
            .tracker
            .iter()
            .flat_map(|(gate, _)| gate.volumes())
            .collect();
        for condition in CONDITIONS {
            let count = volumes
                .iter()
                .filter(|volume| volume.condition == condition)
                .count();
            page.gauge(
                "volumes",
                "Volumes in each state.",
                &[of_disk, ("state", condition.name())],
                count as u64,
            );
        }
        let refusing = volumes
            .iter()
            .filter(|volume| volume.refuses_writes)
            .count();
        page.gauge(
            "volumes_refusing_writes",
            "Volumes whose every write is refused.",
            &[of_disk],
            refusing as u64,
        );

        let inactive = disk.policy_status.inactive();
        for policy in PolicyStatus::POLICIES {
            page.gauge(
                "policies_inactive",
                "Volumes on which a policy cannot work, and its patterns that match no file.",
                &[of_disk, ("policy", policy)],
                inactive.iter().filter(|it| it.policy == policy).count() as u64,
            );
        }

        let counts = disk.stats.counts();
        page.gauge(
            "disk_connected",
            "Whether a VMM is connected.",
            &[of_disk],
            counts.is_connected,
        );
        page.counter(
            "commits_total",
            "Transactions that were interpreted.",
            &[of_disk],
            counts.commits,
        );
        page.counter(
            "commits_unverified_total",
            "Commits that were not held to all the rules.",
            &[of_disk],
            counts.unverified,
        );
        // A series that appears with its first violation would hide that one from a rate.
        let mut violations = counts.violations.clone();
        for policy in ["verify", "placement", "rules", "protect"] {
            for action in ["reported", "refused"] {
                violations.entry((policy, action)).or_default();
            }
        }
        for ((policy, action), count) in violations {
            page.counter(
                "violations_total",
                "Violations of rules.",
                &[of_disk, ("policy", policy), ("action", action)],
                count,
            );
        }
    }
    page.0.into_iter().map(|(_, text)| text).collect()
}
