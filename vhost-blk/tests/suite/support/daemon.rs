//! A server on a thread of its own.

use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use blksight_storage::{Cache, CacheOptions, Image, ImageOptions};
use blksight_vhost_blk::{Engine, Error, Hook, InflightFile, Server, ServerOptions, Stopper};
use tempfile::TempDir;

use super::Tap;

#[derive(Clone, Default)]
pub(crate) struct Setup {
    pub(crate) image: ImageOptions,
    pub(crate) server: ServerOptions,
    hook: Option<Arc<dyn Hook>>,
    tap: Option<Arc<Tap>>,
}

impl Setup {
    pub(crate) fn new(engine: Engine, direct: bool) -> Self {
        let mut setup = Self::default();
        setup.server.engine = engine;
        setup.image.direct = direct;
        setup
    }

    /// Each engine, buffered and direct.
    pub(crate) fn each() -> impl Iterator<Item = Self> {
        [Engine::IoUring, Engine::Threads]
            .into_iter()
            .flat_map(|engine| [(engine, false), (engine, true)])
            .map(|(engine, direct)| {
                println!("{engine:?}, direct: {direct}");
                Self::new(engine, direct)
            })
    }

    /// With a cache of its own, of 4 MiB.
    pub(crate) fn cached(mut self) -> Self {
        let mut options = CacheOptions::default();
        options.size = 4 << 20;
        self.image.cache = Some(Cache::new(&options).unwrap().tenant("all"));
        self
    }

    pub(crate) fn hook(mut self, hook: &Arc<impl Hook>) -> Self {
        self.hook = Some(Arc::clone(hook) as _);
        self
    }

    pub(crate) fn tap(mut self, tap: &Arc<Tap>) -> Self {
        self.tap = Some(Arc::clone(tap));
        self
    }

    #[track_caller]
    pub(crate) fn serve(self, path: &Path) -> Daemon {
        self.try_serve(path).unwrap()
    }

    pub(crate) fn try_serve(self, path: &Path) -> Result<Daemon, Error> {
        let image = Image::open(path, &self.image)?;
        self.serve_image(image)
    }

    pub(crate) fn serve_image(mut self, image: Image) -> Result<Daemon, Error> {
        let image = Arc::new(image);
        let directory = TempDir::new().unwrap();
        let socket = directory.path().join("socket");
        if self.server.record.is_none() {
            self.server.record = Some(Arc::new(InflightFile::open(&socket)?));
        }
        let (bound, binding) = mpsc::channel();
        let thread = thread::spawn({
            let (image, socket) = (Arc::clone(&image), socket.clone());
            move || {
                self.tap.inspect(|tap| tap.attach());
                let server = Server::bind(&socket, image, self.hook, &self.server)?;
                bound.send(server.stopper()).unwrap();
                server.run()
            }
        });
        let Ok(stopper) = binding.recv() else {
            return Err(thread.join().unwrap().unwrap_err());
        };
        Ok(Daemon {
            socket,
            image,
            stopper,
            thread: Some(thread),
            _directory: directory,
        })
    }
}

pub(crate) struct Daemon {
    pub(crate) socket: PathBuf,
    pub(crate) image: Arc<Image>,
    pub(crate) stopper: Stopper,
    thread: Option<JoinHandle<Result<(), Error>>>,
    _directory: TempDir,
}

impl Daemon {
    pub(crate) fn is_running(&self) -> bool {
        self.thread.as_ref().is_some_and(|it| !it.is_finished())
    }

    pub(crate) fn stop(&mut self) -> Result<(), Error> {
        self.stopper.stop();
        self.thread.take().map_or(Ok(()), |it| it.join().unwrap())
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        // A test that failed may have left a request stuck, and stopping would wait for it.
        if !thread::panicking() {
            self.stop().unwrap();
        }
    }
}
