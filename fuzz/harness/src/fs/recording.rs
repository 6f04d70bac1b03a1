//! A guest's requests, split into one [`Scene`] for each commit.

use std::mem;
use std::sync::{Arc, OnceLock};

use anyhow::Result;
use blksight_introspect::{Device, Op, Volume, volumes};
use blksight_pipeline::write_log;
use blksight_policies::Policies;
use blksight_vhost_blk::Op as DeviceOp;

use crate::disk::bases::{self, Formatted};
use crate::disk::{Catalogue, Memory, Request, Session};

pub(crate) struct Recording {
    pub(crate) volume: Volume,
    /// The first has no requests, and ends as mkfs left the disk. The last ends unmounted.
    pub(crate) scenes: Vec<Scene>,
}

pub(crate) struct Scene {
    pub(crate) requests: Vec<Request>,
    pub(crate) end: Memory,
    catalogue: OnceLock<Catalogue>,
}

impl Recording {
    /// That of one of a file system's bases. It is read when it is first asked for.
    pub(crate) fn of(bases: &[Formatted], index: usize) -> &'static Self {
        static ALL: [[OnceLock<Recording>; 8]; 3] = [const { [const { OnceLock::new() }; 8] }; 3];
        ALL[bases[index].fs as usize][index]
            .get_or_init(|| Self::read(bases, index).expect("cannot record a guest"))
    }

    fn read(bases: &[Formatted], index: usize) -> Result<Self> {
        let (image, log) = bases::recording(bases, index)?;
        let disk = Arc::new(Memory::load(&image)?);
        let scene = |requests| Scene {
            requests,
            end: disk.copy(),
            catalogue: OnceLock::new(),
        };
        let (mut scenes, mut requests) = (vec![scene(Vec::new())], Vec::new());
        let mut session = Session::with(Arc::clone(&disk), Policies::default(), false);
        session.tracker.settle();
        write_log::read(&log, disk.size(), |logged| {
            let request = match logged.op {
                DeviceOp::Write => Request::write(logged.offset, logged.data.into()),
                DeviceOp::Flush => Request::without_data(Op::Flush, 0, 0),
                _ => Request::without_data(Op::Erase, logged.offset, logged.len),
            };
            let commits = session.tracker.counters().commits;
            session.submit(&request, false);
            requests.push(request);
            if session.tracker.counters().commits > commits {
                scenes.push(scene(mem::take(&mut requests)));
            }
            Ok(())
        })?;
        scenes.push(scene(requests));
        Ok(Self {
            volume: volumes(&*disk)?.remove(0),
            scenes,
        })
    }

    /// The structures at the end of a scene.
    pub(crate) fn catalogue(&self, scene: usize) -> &Catalogue {
        let Scene {
            requests,
            end,
            catalogue,
        } = &self.scenes[scene];
        let is_fresh = |byte| requests.iter().any(|request| request.covers(byte));
        catalogue.get_or_init(|| Catalogue::of_volume(&end.copy(), &self.volume, &is_fresh))
    }
}
