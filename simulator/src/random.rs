//! A run whose settings and faults all come from a seed.

use std::time::Duration;

use anyhow::{Context, Result};
use blksight_policies::Response;
use fastrand::Rng;

use crate::policies::FORBIDDEN;
use crate::{Fault, Migration, Outcome, Settings, Simulation, Workload};

/// Plays a workload with random settings and up to five random faults, and applies the oracles.
pub fn run_with_random_faults(seed: u64) -> Result<Outcome> {
    let mut rng = Rng::with_seed(seed);
    let workload = rng.choice(Workload::all()).context("no workloads")?;
    let mut settings = random_settings(&mut rng, workload);
    if workload.is_transactional && rng.u8(..3) == 0 {
        settings.forbidden = Some(format!("/step{}", rng.usize(1..=Workload::STEPS)));
    }
    let mut run = Run {
        simulation: Simulation::new(workload, settings.clone(), Some(rng.u64(..)))?,
        workload,
        settings,
        rng,
    };
    let cuts_power = run.rng.u8(..4) == 0;
    let outcome = match run.play(cuts_power) {
        Ok(()) if cuts_power => run.simulation.cut_power(),
        Ok(()) => run.simulation.finish(),
        Err(error) => run.simulation.conclude(Err(error)),
    };
    outcome.with_context(|| format!("with seed {seed}, on {}", workload.name))
}

fn random_settings(rng: &mut Rng, workload: &Workload) -> Settings {
    let (alarm, enforce) = (Some(Response::Reported), Some(Response::Refused));
    Settings {
        verify: [None, alarm, enforce, enforce][rng.usize(..4)],
        // Half-written metadata would stay half written if its completion were refused.
        refuses_when_blind: workload.is_transactional && rng.u8(..4) == 0,
        has_cache: rng.u8(..3) == 0,
        has_write_filter: rng.u8(..3) == 0,
        self_check: rng.u8(..8) == 0,
        forbidden: None,
    }
}

struct Run {
    simulation: Simulation,
    workload: &'static Workload,
    settings: Settings,
    rng: Rng,
}

impl Run {
    fn play(&mut self, stops_early: bool) -> Result<()> {
        let total = self.workload.requests.len();
        let end = if stops_early {
            self.rng.usize(..total)
        } else {
            total
        };
        let faults = 0..self.rng.usize(..=5);
        let mut positions: Vec<_> = faults.map(|_| self.rng.usize(..=end)).collect();
        positions.sort_unstable();
        for position in positions {
            self.play_with_retries(position)?;
            self.inject_fault()?;
        }
        self.play_with_retries(end)
    }

    fn play_with_retries(&mut self, position: usize) -> Result<()> {
        // A volume whose scan hung waits ten times as long before the next attempt.
        let mut pauses = (0..30).map(|power| 20 << power.min(19));
        while !self.simulation.play_requests(position)? {
            let longest_pause = pauses.next().context("writes fail for ever")?;
            if self.simulation.world().is_blocked {
                self.test_write_blocking()?;
                self.settings.forbidden = None;
                self.simulation.reload(self.settings.clone());
            }
            // A daemon that is killed may forget a release, so an operator would repeat it.
            if self.settings.forbidden.is_none() && self.simulation.world().has_refused_commit {
                match self.rng.bool() {
                    true => self.simulation.release()?,
                    false => self.simulation.reset()?,
                }
            }
            self.simulation
                .wait(Duration::from_millis(self.rng.u64(..longest_pause)))?;
        }
        Ok(())
    }

    /// Whatever happens to the daemon, the volume must go on refusing writes.
    fn test_write_blocking(&mut self) -> Result<()> {
        for _ in 0..self.rng.usize(..4) {
            self.inject_fault()?;
            if !self.simulation.world().is_blocked {
                break;
            }
            let offset = self.rng.u64(..4096) * 4096;
            self.simulation.send_stray_write(offset, 4096, FORBIDDEN)?;
        }
        Ok(())
    }

    fn inject_fault(&mut self) -> Result<()> {
        let (simulation, rng) = (&mut self.simulation, &mut self.rng);
        // Around the hold limit of 30 s, and far past it.
        let stall = Duration::from_millis([29_000, 32_500, 40_000, 200_000][rng.usize(..4)]);
        let countdown = rng.usize(..40);
        match rng.u8(..15) {
            0 => simulation.inject(Fault::Error, countdown),
            1 => simulation.inject(Fault::TornWrite, countdown),
            2 => simulation.inject(Fault::KillBefore, countdown),
            3 => simulation.inject(Fault::KillAfter, countdown),
            4 => simulation.kill()?,
            // A real driver would not go on with metadata that a reset had left half written.
            5 if self.workload.is_transactional => simulation.reset()?,
            6 if self.workload.is_transactional => simulation.release()?,
            7 => simulation.stall_interpreter(stall),
            8 => simulation.hang_in_next_read(stall),
            9 => simulation.migrate(Migration::Completed)?,
            10 => simulation.migrate(Migration::Cancelled)?,
            11 => simulation.migrate(Migration::ToStuckDaemon(stall))?,
            12 => simulation.wait(Duration::from_millis(rng.u64(..10_000)))?,
            13 if self.workload.is_transactional => simulation.stop_and_start()?,
            _ => {
                self.settings = Settings {
                    forbidden: self.settings.forbidden.take(),
                    has_cache: self.settings.has_cache,
                    ..random_settings(rng, self.workload)
                };
                simulation.reload(self.settings.clone());
            }
        }
        Ok(())
    }
}
