//! Describes a guest, and turns that into a QEMU command line.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;

use crate::accel::Accel;
use crate::disk::escape;
use crate::guest::{CONSOLE_FILE, SHELL_SOCKET};
use crate::root::{self, Root};
use crate::shell::Port;
use crate::{Disk, FileSystem, Guest, Health, Kernel, Tools, boot_disk, debian_root, shell};

const KERNEL_ARGUMENTS: &[&str] = &[
    // Errors reach the console, and an oops ends the test at once.
    "console=ttyS0 quiet oops=panic",
    // Hardening and self-tests are slow under emulation and change nothing on disk.
    "mitigations=off nokaslr init_on_alloc=0 cryptomgr.notests audit=0 lsm=capability",
    "rodata=off initcall_blacklist=tracer_init_tracefs,trace_eval_init,init_blk_tracer,\
     init_kprobe_trace,slab_sysfs_init",
    // A busy host makes an emulated clock look broken.
    "no_timer_check tsc=reliable nowatchdog",
];

/// For a guest that runs programs from a served disk. QEMU does not see the daemon's writes to
/// guest memory, and would keep running code that it translated from the page's old content.
/// Zeroing each new page makes QEMU discard that translation.
const ZERO_NEW_PAGES: &str = "init_on_alloc=1";

/// Where a guest's root file system is.
#[derive(Clone, Copy)]
enum Boot {
    /// In an initramfs.
    Initramfs,
    /// On the first disk, with the boot loader and the kernel.
    Firmware,
    /// Debian, on the first disk. QEMU loads the kernel.
    Debian(FileSystem),
}

/// The configuration of a guest. It can be booted any number of times.
///
/// It always has dash, GNU find and busybox's applets.
#[derive(Clone)]
pub struct Vm {
    kernel: Kernel,
    supported_kernels: RangeInclusive<Kernel>,
    tools: Tools,
    cpus: u32,
    memory_mib: u32,
    disks: Vec<Disk>,
    programs: Vec<PathBuf>,
    modules: Vec<String>,
    backends: Vec<Health>,
    options: Vec<String>,
    boot: Boot,
    port: Port,
}

impl Vm {
    /// A guest with one CPU, 512 MiB and no disk.
    pub fn new(kernel: Kernel) -> Self {
        Self {
            kernel,
            supported_kernels: Kernel::V5_10..=Kernel::Newest,
            tools: Tools::Host,
            cpus: 1,
            memory_mib: 512,
            disks: Vec::new(),
            programs: vec!["find".into()],
            modules: ["virtio_pci", "virtio_console", "virtio_blk"]
                .map(String::from)
                .into(),
            backends: Vec::new(),
            options: Vec::new(),
            boot: Boot::Initramfs,
            port: Port::Virtio,
        }
    }

    /// Keeps `BLKSIGHT_LINUX` within `kernels`, for a guest that needs a feature that others lack.
    #[must_use]
    pub fn only_on(mut self, kernels: RangeInclusive<Kernel>) -> Self {
        self.supported_kernels = kernels;
        self
    }

    /// Like [`only_on`](Self::only_on), for `oldest` and all later kernels.
    #[must_use]
    pub fn since(self, oldest: Kernel) -> Self {
        self.only_on(oldest..=Kernel::Newest)
    }

    /// Sets where the guest's [programs](Self::program) come from.
    #[must_use]
    pub fn tools(mut self, tools: Tools) -> Self {
        self.tools = tools;
        self
    }

    /// Lets a guest that boots from its initramfs suspend and hibernate. Its shell is then slower.
    #[must_use]
    pub fn suspendable(mut self) -> Self {
        self.port = Port::Serial;
        self
    }

    /// Sets the number of CPUs.
    #[must_use]
    pub fn cpus(mut self, cpus: u32) -> Self {
        self.cpus = cpus;
        self
    }

    /// Sets the size of memory.
    #[must_use]
    pub fn memory_mib(mut self, memory_mib: u32) -> Self {
        self.memory_mib = memory_mib;
        self
    }

    /// Adds a disk. [`device`](crate::device) gives its name in the guest.
    #[must_use]
    pub fn disk(mut self, disk: Disk) -> Self {
        self.disks.push(disk);
        self
    }

    /// Copies a host program, given by name or path, into the guest along with its libraries.
    #[must_use]
    pub fn program(mut self, program: impl Into<PathBuf>) -> Self {
        self.programs.push(program.into());
        self
    }

    /// Loads a kernel module at boot, after those that it depends on.
    #[must_use]
    pub fn module(mut self, name: &str) -> Self {
        self.modules.push(name.into());
        self
    }

    /// Loads the driver of a file system at boot. Some features need further modules, such as
    /// `quota_v2` and `xxhash_generic`.
    #[must_use]
    pub fn file_system(self, fs: FileSystem) -> Self {
        self.module(fs.module())
    }

    /// Adds an option to QEMU's command line.
    #[must_use]
    pub fn option(mut self, name: &str, value: impl Into<String>) -> Self {
        self.options.extend([name.into(), value.into()]);
        self
    }

    /// Registers a process that the guest would hang without. If the process exits, the running
    /// script fails at once. Every failure quotes its log.
    #[must_use]
    pub fn depends_on(mut self, backend: &Health) -> Self {
        self.backends.push(backend.clone());
        self
    }

    /// Writes the guest's kernel, modules and programs to a new `image`, laid out like a cloud
    /// image: partitions 14 (boot loader) and 15 (FAT), followed by 1 (the Ext4 root).
    ///
    /// From then on the guest boots through the firmware from its first disk, which must be that
    /// image. Programs and modules added later have no effect.
    pub fn install(mut self, image: &Path) -> Result<Self> {
        self = self.file_system(FileSystem::Ext4);
        let kernel = self.kernel()?.files()?;
        let system = boot_disk::System {
            kernel: &kernel.bz_image,
            arguments: &format!("{} {ZERO_NEW_PAGES}", KERNEL_ARGUMENTS.join(" ")),
            modules: &kernel.module_files(&self.modules)?,
            tools: self.tools,
            programs: &self.programs,
        };
        system.install(image)?;
        self.boot = Boot::Firmware;
        Ok(self)
    }

    /// Writes Debian's stable release, with systemd, PostgreSQL and git, to a new `image` that is
    /// one file system. The packages stay in its `/var/cache/apt/archives`. Needs root.
    ///
    /// From then on the guest's root is its first disk, which must be that image.
    pub fn install_debian(mut self, image: &Path, fs: FileSystem) -> Result<Self> {
        debian_root::install(image, fs)?;
        self.boot = Boot::Debian(fs);
        Ok(self.file_system(fs))
    }

    /// The kernel to boot, after `BLKSIGHT_LINUX` and [`only_on`](Self::only_on) are applied.
    fn kernel(&self) -> Result<Kernel> {
        let (oldest, newest) = self.supported_kernels.clone().into_inner();
        Ok(self.kernel.unless_overridden()?.clamp(oldest, newest))
    }

    /// Starts QEMU and waits for the guest's shell.
    pub fn boot(&self) -> Result<Guest> {
        // A failure to fetch the kernel must not be cached as a failure of KVM.
        self.kernel()?.files()?;
        self.start(Accel::choose(self.kernel()?)?, crate::timeout())
    }

    /// Starts a QEMU that waits on `socket` for a guest with this configuration to migrate to it.
    pub fn receive(self, socket: &Path) -> Result<Guest> {
        let vm = self.option("-incoming", format!("unix:{}", socket.display()));
        vm.launch(Accel::choose(vm.kernel()?)?, crate::timeout())
    }

    pub(crate) fn start(&self, accel: Accel, timeout: Duration) -> Result<Guest> {
        self.launch(accel, timeout)?.wait_for_boot()
    }

    fn launch(&self, accel: Accel, timeout: Duration) -> Result<Guest> {
        let kernel = self.kernel()?.files()?;
        let vmm = match self.kernel()? {
            Kernel::Newest => Tools::Newest,
            _ => Tools::Host,
        };
        let dir = tempfile::Builder::new().prefix("blksight-vm-").tempdir()?;

        let (accel, cpu) = match accel {
            Accel::Kvm => ("kvm", "host"),
            // Vector instructions are slow to emulate, but other distributions may require them.
            Accel::Tcg if kernel.debian.is_some() => ("tcg", "qemu64"),
            Accel::Tcg => ("tcg", "max"),
        };
        let file = |name| escape(&dir.path().join(name));
        let memory = format!(
            "memory-backend-memfd,id=ram,share=on,size={}M",
            self.memory_mib
        );

        // QEMU emulates a locked instruction without its memory barrier if the machine can have only
        // one CPU. The guest would then miss a kick or an interrupt, and its queue would hang.
        let smp = format!("{},maxcpus={}", self.cpus, self.cpus.max(2));

        let mut qemu = vmm.qemu()?;
        qemu.args(["-nodefaults", "-no-user-config", "-display", "none"])
            .args(["-machine", "q35,sata=off,smbus=off,memory-backend=ram"])
            .args(["-object", &memory, "-m", &self.memory_mib.to_string()])
            .args(["-accel", accel, "-cpu", cpu, "-smp", &smp])
            .args([
                "-chardev",
                &format!("file,id=console,path={}", file(CONSOLE_FILE)),
            ])
            .args([
                "-chardev",
                &format!("socket,id=shell,path={}", file(SHELL_SOCKET)),
            ])
            .args(["-serial", "chardev:console"]);
        match self.port {
            Port::Virtio => qemu
                .args(["-device", "virtio-serial-pci,max_ports=2,addr=3"])
                .args(["-device", "virtserialport,chardev=shell,nr=1"]),
            Port::Serial => qemu.args(["-serial", "chardev:shell"]),
        };
        let init = match self.boot {
            Boot::Initramfs => Some(shell::serve(self.port)),
            Boot::Firmware => None,
            Boot::Debian(fs) => Some(root::switch_to("/dev/vda", fs, "ro", "/sbin/init")),
        };
        if let Some(init) = init {
            let initrd = dir.path().join("initramfs");
            let modules = kernel.module_files(&self.modules)?;
            Root::new(self.tools, &self.programs, &modules, &init)?.write_archive(&initrd)?;
            // The init script starts the other CPUs. The kernel patches its code many times while it
            // boots, and an emulated CPU that runs meanwhile may panic with "Oops: int3".
            let cpus = format!("nr_cpus={} maxcpus=1", self.cpus);
            let mut arguments = [KERNEL_ARGUMENTS, &[&cpus]].concat();
            arguments.extend(matches!(self.boot, Boot::Debian(_)).then_some(ZERO_NEW_PAGES));
            qemu.args(["-append", &arguments.join(" ")]);
            qemu.arg("-kernel").arg(&kernel.image);
            qemu.arg("-initrd").arg(initrd);
        }
        for (index, disk) in self.disks.iter().enumerate() {
            qemu.args(disk.attach(index, vmm)?);
        }
        qemu.args(&self.options);
        Guest::start(&qemu, dir, self.backends.clone(), timeout)
    }
}
