//! Random transfers inside a file, from a client that spins.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use blksight_client::Client;
use blksight_vm_images::timeout;

use crate::backend::Running;
use crate::image::{self, BLOCK, MARK};

#[derive(Clone, Copy)]
pub(crate) struct Load {
    pub(crate) is_write: bool,
    pub(crate) len: usize,
    /// The requests in flight on each disk.
    pub(crate) depth: usize,
    /// The time between an answer and the next request.
    pub(crate) pause: Duration,
}

#[derive(Clone, Copy)]
pub(crate) struct Figures {
    pub(crate) iops: f64,
    /// In microseconds, as is `cpu`.
    pub(crate) p99: f64,
    pub(crate) cpu: f64,
    /// The requests of the disk that got fewest, over those of the one that got most.
    pub(crate) fairness: f64,
}

pub(crate) struct Driver<'a> {
    load: Load,
    places: &'a [u64],
    clients: Vec<Client>,
}

impl<'a> Driver<'a> {
    pub(crate) fn connect(
        backend: &Running,
        disks: usize,
        load: Load,
        places: &'a [u64],
    ) -> Result<Self> {
        let connect = |disk| {
            let mut client = Client::connect(&backend.socket(disk), load.depth, load.len)?;
            for slot in (0..load.depth).filter(|_| load.is_write) {
                client.buffer(slot).chunks_mut(BLOCK).for_each(image::fill);
            }
            Ok(client)
        };
        Ok(Self {
            load,
            places,
            clients: (0..disks).map(connect).collect::<Result<_>>()?,
        })
    }

    /// Visits every place once.
    pub(crate) fn sweep(&mut self) -> Result<()> {
        let mut places = self.places.iter().copied();
        self.drive(|_| places.next(), |_, _| {})
    }

    pub(crate) fn measure(&mut self, backend: &Running, time: Duration) -> Result<Figures> {
        let (places, mut random) = (self.places, fastrand::Rng::new());
        let mut counts = vec![0u32; self.clients.len()];
        // Touched beforehand, so that the client takes no page faults while it is timed.
        let mut latencies = vec![1f32; 4 << 20];
        latencies.clear();

        let (cpu, start) = (backend.cpu_time()?, Instant::now());
        self.drive(
            |now| (now - start < time).then(|| places[random.usize(..places.len())]),
            |disk, latency| {
                counts[disk] += 1;
                latencies.push(latency.as_secs_f32());
            },
        )?;
        let (time, cpu) = (start.elapsed(), backend.cpu_time()?.saturating_sub(cpu));

        let requests = latencies.len();
        let (_, p99, _) = latencies.select_nth_unstable_by(requests * 99 / 100, f32::total_cmp);
        counts.sort_unstable();
        Ok(Figures {
            iops: requests as f64 / time.as_secs_f64(),
            p99: f64::from(*p99) * 1e6,
            cpu: cpu.as_secs_f64() * 1e6 / requests as f64,
            fairness: f64::from(counts[0]) / f64::from(counts[counts.len() - 1]),
        })
    }

    /// Keeps every slot busy until `next` has no more places.
    fn drive(
        &mut self,
        mut next: impl FnMut(Instant) -> Option<u64>,
        mut answered: impl FnMut(usize, Duration),
    ) -> Result<()> {
        let Load { depth, pause, .. } = self.load;
        let mut sent = vec![None; self.clients.len() * depth];
        let (mut in_flight, mut done) = (0, Vec::new());
        let (mut is_first_round, deadline) = (true, Instant::now() + timeout());
        while is_first_round || in_flight > 0 {
            for (disk, client) in self.clients.iter_mut().enumerate() {
                client.poll(&mut done)?;
                done.extend((0..depth).filter(|_| is_first_round));
                let mut now = Instant::now();
                ensure!(now < deadline, "a request was not answered");
                for slot in done.drain(..) {
                    if let Some(since) = sent[disk * depth + slot].take() {
                        answered(disk, now - since);
                        in_flight -= 1;
                    }
                    let resume = now + pause;
                    while now < resume {
                        now = Instant::now();
                    }
                    let Some(offset) = next(now) else { continue };
                    match self.load.is_write {
                        true => client.write(slot, offset),
                        false => client.read(slot, offset),
                    }
                    sent[disk * depth + slot] = Some(now);
                    in_flight += 1;
                }
                client.send()?;
            }
            is_first_round = false;
        }
        let mut clients = self.clients.iter_mut();
        let is_right = clients.all(|client| client.buffer(0).starts_with(MARK));
        ensure!(is_right, "a read gave the wrong data");
        Ok(())
    }
}
