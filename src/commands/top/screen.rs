//! Draws the screen of `top`.

use std::collections::HashMap;
use std::fmt::Display;
use std::time::UNIX_EPOCH;

use ratatui::Frame;
use ratatui::layout::Constraint::{self, Fill, Length, Max};
use ratatui::layout::Layout;
use ratatui::style::Stylize;
use ratatui::text::Line;
use ratatui::widgets::{Block, Paragraph, Row, Table, Wrap};

use super::Sample;
use crate::daemon::protocol::{Activity, CacheUse, DiskStatus, Io, hit_ratio};
use crate::output::{Printable, Size};

const RATE_WIDTH: Constraint = Length(10);
const DISK_COLUMNS: [(&str, Constraint); 8] = [
    ("disk", Fill(1)),
    ("state", Length(9)),
    ("IOPS", Length(7)),
    ("read/s", RATE_WIDTH),
    ("write/s", RATE_WIDTH),
    ("latency", Length(9)),
    ("hits", Length(4)),
    ("commits/s", Length(9)),
];

pub(super) fn draw(frame: &mut Frame<'_>, earlier: Option<&Sample>, latest: &Sample) {
    let height = u16::try_from(latest.disks.len())
        .unwrap_or(u16::MAX)
        .saturating_add(3);
    let rows = Layout::vertical([
        Length(height.min(frame.area().height / 2)),
        Fill(3),
        Fill(2),
        Max(6),
    ]);
    let [top, files, groups, bottom] = rows.areas(frame.area());
    let [users, blocks] = Layout::horizontal([Fill(1); 2]).areas(groups);
    frame.render_widget(disks(earlier, latest), top);
    let activity = &latest.activity;
    let file = |row: &Activity| Some(format!("{} {}", row.disk, row.path.as_ref()?));
    frame.render_widget(ranking("Files", "disk and path", activity, file), files);
    let user = |row: &Activity| Some(format!("{} {}", row.disk, row.uid?));
    frame.render_widget(ranking("Users", "disk and uid", activity, user), users);
    let block = |row: &Activity| Some(row.block.clone());
    frame.render_widget(ranking("Blocks", "type", activity, block), blocks);
    frame.render_widget(alarms(&latest.disks), bottom);
}

/// The first `text_columns` cells are left-aligned, and the others right-aligned.
fn row(text_columns: usize, cells: impl IntoIterator<Item = impl Display>) -> Row<'static> {
    let cell = |(column, text): (usize, _)| {
        let line = Line::from(Printable(text).to_string());
        if column < text_columns {
            line
        } else {
            line.right_aligned()
        }
    };
    Row::new(cells.into_iter().enumerate().map(cell))
}

fn titled(title: &str) -> Block<'static> {
    Block::bordered().title(format!(" {title} "))
}

fn disks(earlier: Option<&Sample>, latest: &Sample) -> Table<'static> {
    let period = earlier.map_or(0, |earlier| (latest.time - earlier.time).as_millis());
    let milliseconds = u64::try_from(period).unwrap_or(u64::MAX).max(1);
    let rows = latest.disks.iter().map(|disk| {
        let before = earlier
            .and_then(|earlier| earlier.disks.iter().find(|other| other.disk == disk.disk))
            .unwrap_or(disk);
        let delta = |of: &dyn Fn(&DiskStatus) -> u64| of(disk).saturating_sub(of(before));
        let rate = |of: &dyn Fn(&DiskStatus) -> u64| delta(of).saturating_mul(1000) / milliseconds;
        let total = |of: fn(&Io) -> u64| move |disk: &DiskStatus| disk.io.values().map(of).sum();
        let bytes = |op| Size(rate(&|disk| disk.io.get(op).map_or(0, |io| io.bytes))).to_string();
        let latency =
            delta(&total(|io| io.microseconds)).checked_div(delta(&total(|io| io.requests)));
        let problem = disk
            .volumes
            .iter()
            .find_map(|volume| match volume.refuses_writes {
                true => Some("refusing"),
                false => (volume.state == "blind").then_some("blind"),
            });
        let cached = |of: fn(&CacheUse) -> u64| {
            delta(&|disk| disk.cache.as_ref().map_or(0, |cache| of(&cache.disk)))
        };
        let cells = [
            disk.disk.clone(),
            problem.unwrap_or(&disk.state).into(),
            rate(&total(|io| io.requests)).to_string(),
            bytes("read"),
            bytes("write"),
            latency.map_or("-".into(), |latency| format!("{latency} µs")),
            hit_ratio(cached(|it| it.hits), cached(|it| it.misses)),
            rate(&|disk| disk.commits).to_string(),
        ];
        if problem.is_some() || disk.error.is_some() {
            row(2, cells).red()
        } else {
            row(2, cells)
        }
    });
    Table::new(rows, DISK_COLUMNS.map(|(_, width)| width))
        .header(row(2, DISK_COLUMNS.map(|(heading, _)| heading)).bold())
        .block(titled("Disks").title(Line::from(" q quits ").right_aligned()))
}

/// A table of throughput summed by `group`, busiest first.
fn ranking(
    title: &str,
    heading: &str,
    activity: &[Activity],
    group: impl Fn(&Activity) -> Option<String>,
) -> Table<'static> {
    let mut totals = HashMap::<_, (u64, u64)>::new();
    for (name, row) in activity.iter().filter_map(|row| Some((group(row)?, row))) {
        let total = totals.entry(name).or_default();
        *total = (total.0 + row.read, total.1 + row.written);
    }
    let mut totals: Vec<_> = totals.into_iter().collect();
    totals.sort_by_key(|(name, (read, written))| {
        (u64::MAX - read.saturating_add(*written), name.clone())
    });
    let rows = totals.into_iter().map(|(name, (read, written))| {
        row(1, [name, Size(read).to_string(), Size(written).to_string()])
    });
    Table::new(rows, [Fill(1), RATE_WIDTH, RATE_WIDTH])
        .header(row(1, [heading, "read/s", "write/s"]).bold())
        .block(titled(title))
}

fn alarms(disks: &[DiskStatus]) -> Paragraph<'static> {
    let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    let mut alarms: Vec<_> = disks
        .iter()
        .flat_map(|disk| disk.alarms.iter().map(move |alarm| (disk, alarm)))
        .collect();
    alarms.sort_by_key(|(_, alarm)| u64::MAX - alarm.time);
    let rows = alarms.into_iter().map(|(disk, alarm)| {
        let age = match now.saturating_sub(alarm.time) {
            seconds @ ..120 => format!("{seconds} s"),
            seconds @ ..7200 => format!("{} min", seconds / 60),
            seconds => format!("{} h", seconds / 3600),
        };
        let text = format!(
            "{age} ago, {} volume {}: {}: {}",
            disk.disk, alarm.volume, alarm.what, alarm.message
        );
        Line::from(Printable(text).to_string())
    });
    Paragraph::new(rows.collect::<Vec<_>>())
        .wrap(Wrap { trim: true })
        .block(titled("Recent alarms"))
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, Instant};

    use ratatui::Terminal;
    use ratatui::backend::TestBackend;

    use super::*;
    use crate::daemon::protocol::CacheStatus;

    #[test]
    fn rates_are_shown_and_control_characters_are_escaped() {
        let sample = |time, requests: u64| {
            let io = Io {
                requests,
                bytes: 4096 * requests,
                errors: 0,
                microseconds: 50 * requests,
            };
            let disk = DiskStatus {
                disk: "web1".into(),
                io: [("read".into(), io)].into(),
                cache: Some(CacheStatus {
                    disk: CacheUse {
                        hits: 3 * requests,
                        misses: requests,
                        ..CacheUse::default()
                    },
                    ..CacheStatus::default()
                }),
                ..DiskStatus::default()
            };
            let (path, block) = (Some("/a\x1b[2J".into()), "data".into());
            let row = Activity {
                disk: "web1".into(),
                volume: None,
                block,
                path,
                uid: Some(33),
                read: 2048,
                written: 0,
            };
            Sample {
                time,
                disks: vec![disk],
                activity: vec![row],
            }
        };
        let (start, mut terminal) = (
            Instant::now(),
            Terminal::new(TestBackend::new(80, 24)).unwrap(),
        );
        let (earlier, latest) = (
            sample(start, 100),
            sample(start + Duration::from_secs(2), 612),
        );
        terminal
            .draw(|frame| draw(frame, Some(&earlier), &latest))
            .unwrap();
        let words = terminal
            .backend()
            .to_string()
            .split_whitespace()
            .collect::<Vec<_>>()
            .join(" ");
        for shown in [
            "web1 256 1 MiB 0 B 50 µs 75%",
            "web1 /a\\u{1b}[2J 2 KiB",
            "web1 33 2 KiB",
            "data 2 KiB",
        ] {
            assert!(words.contains(shown), "no {shown:?} in {words}");
        }
    }
}
