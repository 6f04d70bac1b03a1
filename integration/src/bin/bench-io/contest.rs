//! One load on one disk, served by two backends in turn.

use std::fmt;
use std::time::Duration;

use anyhow::Result;
use blksight_integration::bench::{interleave, median, median_ratio};
use blksight_vm_images::FileSystem;

use crate::Bench;
use crate::backend::Backend;
use crate::chart::Bar;
use crate::image::Image;
use crate::load::{Driver, Figures, Load};

pub(crate) const HEADING: &str = "\
| Work | Against | Ratio | Target | Thousand IOPS | p99, µs | CPU a request, µs |
|---|---|---|---|---|---|---|";

pub(crate) struct Contest {
    pub(crate) title: String,
    pub(crate) fs: FileSystem,
    load: Load,
    direct: bool,
    large_folios: bool,
    ours: Backend,
    /// `None` is the peer at its best.
    against: Option<Backend>,
    /// The least ratio of IOPS that will do.
    target: Option<f64>,
}

pub(crate) struct Outcome<'a> {
    contest: &'a Contest,
    against: Backend,
    figures: [Vec<Figures>; 2],
}

impl Contest {
    pub(crate) fn all() -> Vec<Self> {
        let (read, write) = (false, true);
        let plain = |is_write, kib: usize, depth, target| {
            let op = if is_write { "write" } else { "read" };
            Self {
                title: format!("{kib} KiB {op}, depth {depth}"),
                fs: FileSystem::Ext4,
                load: Load {
                    is_write,
                    len: kib << 10,
                    depth,
                    pause: Duration::ZERO,
                },
                direct: false,
                large_folios: false,
                ours: Backend::Verdict,
                against: None,
                target,
            }
        };
        let mut all = vec![
            plain(read, 4, 1, Some(2.0)),
            plain(read, 4, 32, Some(1.5)),
            plain(read, 4, 32, Some(3.0)).with("RAM cache", |it| it.ours = Backend::Cached),
            plain(write, 4, 32, Some(2.0)),
            plain(read, 128, 8, Some(1.0)),
            plain(read, 4, 32, Some(1.0)).with("O_DIRECT", |it| it.direct = true),
            plain(write, 4, 32, Some(1.0)).with("O_DIRECT", |it| it.direct = true),
            plain(write, 4, 32, None).with("large folios", |it| it.large_folios = true),
            plain(read, 4, 1, None).with("no polling", |it| it.ours = Backend::NoPolling),
            plain(read, 4, 1, None).with("200 µs apart", |it| {
                it.load.pause = Duration::from_micros(200);
            }),
        ];
        for fs in FileSystem::ALL {
            all.extend([read, write].map(|op| {
                plain(op, 4, 32, Some(0.97)).with(&format!("in {fs}"), |it| {
                    (it.fs, it.against) = (fs, Some(Backend::NoIntrospect));
                })
            }));
        }
        all
    }

    fn with(mut self, remark: &str, change: impl FnOnce(&mut Self)) -> Self {
        self.title = format!("{}, {remark}", self.title);
        change(&mut self);
        self
    }

    pub(crate) fn run(&self, bench: &Bench, image: &Image) -> Result<Outcome<'_>> {
        let places = image.places(self.load.len);
        let turn = |backend: Backend, sweeps: bool| {
            let running = backend.start(&bench.blksight, &[&image.path], self.direct)?;
            let mut driver = Driver::connect(&running, 1, self.load, &places)?;
            if sweeps || backend == Backend::Cached {
                driver.sweep()?;
            }
            driver.measure(&running, bench.turn / 8)?;
            let figures = driver.measure(&running, bench.turn)?;
            drop(driver);
            running.finish().map(|()| figures)
        };
        if self.direct {
            image.sync()?;
        } else {
            image.warm(self.large_folios)?;
            // The first write to a clean page costs more, and would fall to whoever began.
            turn(Backend::NoIntrospect, self.load.is_write)?;
        }
        let against = match self.against {
            Some(backend) => backend,
            None => best_peer(self.direct, |peer| turn(peer, false))?,
        };
        let is_close = self.target.is_some_and(|target| target <= 1.0);
        let rounds = bench.rounds * if is_close { 3 } else { 1 };
        Ok(Outcome {
            contest: self,
            against,
            figures: interleave(rounds, |side| turn([self.ours, against][side], false))?,
        })
    }
}

/// Tries each way that the peer has to reach its file.
pub(crate) fn best_peer(
    direct: bool,
    mut turn: impl FnMut(Backend) -> Result<Figures>,
) -> Result<Backend> {
    let mut best = (0.0, Backend::Peer("io_uring"));
    let ways = ["io_uring", "threads", "native"].map(Backend::Peer);
    for peer in ways.into_iter().take(if direct { 3 } else { 2 }) {
        let iops = turn(peer)?.iops.max(turn(peer)?.iops);
        if iops > best.0 {
            best = (iops, peer);
        }
    }
    Ok(best.1)
}

/// Both sides' medians of a figure, ours first.
pub(crate) fn both(figures: &[Vec<Figures>; 2], figure: impl Fn(&Figures) -> f64) -> String {
    let [ours, theirs] = figures.each_ref().map(|side| {
        let value = median(side.iter().map(&figure));
        let decimals = usize::from(value < 100.0) + usize::from(value < 10.0);
        format!("{value:.decimals$}")
    });
    format!("{ours} / {theirs}")
}

impl Outcome<'_> {
    fn ratio(&self) -> f64 {
        median_ratio(&self.figures[0], &self.figures[1], |it| it.iops)
    }

    /// For the chart, if this is a contest with the peer that has a target.
    pub(crate) fn bar(&self) -> Option<Bar> {
        let contest = self.contest;
        Some(Bar {
            title: contest.title.clone(),
            ratio: self.ratio(),
            target: contest.target.filter(|_| contest.against.is_none())?,
        })
    }
}

impl fmt::Display for Outcome<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (title, ratio) = (&self.contest.title, self.ratio());
        let against = match self.against {
            Backend::Peer(aio) => format!("peer, `{aio}`"),
            _ => "`--no-introspect`".into(),
        };
        let target = match self.contest.target {
            Some(target) if ratio < target => format!("{target}, missed"),
            Some(target) => target.to_string(),
            None => String::new(),
        };
        write!(
            f,
            "| {title} | {against} | {ratio:.2} | {target} | {} | {} | {} |",
            both(&self.figures, |it| it.iops / 1000.0),
            both(&self.figures, |it| it.p99),
            both(&self.figures, |it| it.cpu),
        )
    }
}
