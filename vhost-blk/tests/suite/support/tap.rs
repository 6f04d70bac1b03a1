//! Slow and failing storage, made by answering a server's system calls through seccomp.
//!
//! This needs no privilege and no switch in the product. It does not see inside io_uring.

use std::io;
use std::mem::{self, offset_of};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread;

use libc::{seccomp_data, seccomp_notif, seccomp_notif_resp, sock_filter, sock_fprog};
use rustix::event::{PollFd, PollFlags, poll};

use super::eventually;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Call {
    /// A read that may wait, with its offset.
    Read(u64),
    /// A read that is only for what the page cache has.
    ReadCached(u64),
    Write(u64),
    Fallocate(u64),
    Sync,
    DropPageCache,
    IoUringSetup,
}

#[derive(Clone, Copy)]
pub(crate) enum Verdict {
    Run,
    Fail(i32),
    /// Wait for [`Tap::clear_faults`].
    Stall,
}

const TAPPED: [libc::c_long; 8] = [
    libc::SYS_fadvise64,
    libc::SYS_pread64,
    libc::SYS_preadv2,
    libc::SYS_pwrite64,
    libc::SYS_pwritev,
    libc::SYS_fallocate,
    libc::SYS_fdatasync,
    libc::SYS_io_uring_setup,
];

type Rule = Box<dyn FnMut(Call) -> Verdict + Send>;

pub(crate) struct Tap {
    listener: OnceLock<OwnedFd>,
    attached: Sender<Arc<Self>>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    rule: Option<Rule>,
    calls: Vec<Call>,
    stalled: Vec<u64>,
}

impl Tap {
    pub(crate) fn new() -> Arc<Self> {
        // Started now, because a thread inherits its parent's filter.
        let (attached, attaching) = mpsc::channel::<Arc<Self>>();
        thread::spawn(move || attaching.recv().map(|tap| tap.supervise()));
        Arc::new(Self {
            listener: OnceLock::new(),
            attached,
            state: Mutex::default(),
        })
    }

    /// Intercepts the calls of this thread, and every thread that it starts from now on.
    pub(super) fn attach(self: &Arc<Self>) {
        let listener = install_filter().expect("the fault tests need seccomp user notification");
        self.listener.set(listener).unwrap();
        self.attached.send(Arc::clone(self)).unwrap();
    }

    /// Runs `work` on a thread whose calls are intercepted.
    pub(crate) fn watch(self: &Arc<Self>, work: impl FnOnce() + Send) {
        thread::scope(|scope| {
            scope.spawn(|| {
                self.attach();
                work();
            });
        });
    }

    pub(crate) fn set(&self, rule: impl FnMut(Call) -> Verdict + Send + 'static) {
        self.state.lock().unwrap().rule = Some(Box::new(rule));
    }

    /// Gives `verdict` to one call, and runs the others.
    pub(crate) fn on(&self, chosen: Call, verdict: Verdict) {
        self.set(move |call| {
            if call == chosen {
                verdict
            } else {
                Verdict::Run
            }
        });
    }

    #[track_caller]
    pub(crate) fn wait_for_stalls(&self, count: usize) {
        eventually("the calls stall", || {
            self.state.lock().unwrap().stalled.len() >= count
        });
    }

    /// Drops the rule, and runs the calls that it stalled.
    pub(crate) fn clear_faults(&self) {
        let mut state = self.state.lock().unwrap();
        state.rule = None;
        state.stalled.drain(..).for_each(|id| self.reply(id, 0));
    }

    pub(crate) fn take_calls(&self) -> Vec<Call> {
        mem::take(&mut self.state.lock().unwrap().calls)
    }

    /// Runs until the last tapped thread has ended.
    fn supervise(&self) {
        let listener = self.listener.get().unwrap();
        loop {
            let mut fds = [PollFd::new(listener, PollFlags::IN)];
            if poll(&mut fds, None).is_err() {
                continue;
            }
            if !fds[0].revents().contains(PollFlags::IN) {
                return;
            }
            // SAFETY: it contains only integers, for which zero is valid.
            let mut notice: seccomp_notif = unsafe { mem::zeroed() };
            let request = libc::SECCOMP_IOCTL_NOTIF_RECV;
            // SAFETY: the request fills one `seccomp_notif`.
            if unsafe { libc::ioctl(listener.as_raw_fd(), request, &raw mut notice) } == 0 {
                self.apply_rule(notice.id, decode(&notice.data));
            }
        }
    }

    fn apply_rule(&self, id: u64, call: Call) {
        let mut state = self.state.lock().unwrap();
        state.calls.push(call);
        match state.rule.as_mut().map_or(Verdict::Run, |rule| rule(call)) {
            Verdict::Run => self.reply(id, 0),
            Verdict::Fail(errno) => self.reply(id, errno),
            Verdict::Stall => state.stalled.push(id),
        }
    }

    fn reply(&self, id: u64, errno: i32) {
        let mut reply = seccomp_notif_resp {
            id,
            val: 0,
            error: -errno,
            flags: libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32 * u32::from(errno == 0),
        };
        let listener = self.listener.get().unwrap().as_raw_fd();
        // SAFETY: the request reads one `seccomp_notif_resp`. It fails only for a call that was
        // interrupted, and that call comes again.
        unsafe { libc::ioctl(listener, libc::SECCOMP_IOCTL_NOTIF_SEND, &raw mut reply) };
    }
}

fn decode(call: &seccomp_data) -> Call {
    match call.nr.into() {
        libc::SYS_pread64 => Call::Read(call.args[3]),
        libc::SYS_preadv2 if call.args[5] as u32 == 0 => Call::Read(call.args[3]),
        libc::SYS_preadv2 => Call::ReadCached(call.args[3]),
        libc::SYS_pwrite64 | libc::SYS_pwritev => Call::Write(call.args[3]),
        libc::SYS_fadvise64 => Call::DropPageCache,
        libc::SYS_fallocate => Call::Fallocate(call.args[2]),
        libc::SYS_fdatasync => Call::Sync,
        _ => Call::IoUringSetup,
    }
}

fn install_filter() -> io::Result<OwnedFd> {
    let step = |code: u32, k: u32, skip_if_true: usize| sock_filter {
        code: code as u16,
        jt: skip_if_true as u8,
        jf: 0,
        k,
    };
    let number = offset_of!(seccomp_data, nr) as u32;
    let mut steps = vec![step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, number, 0)];
    for (index, &call) in TAPPED.iter().enumerate() {
        let to_notify = TAPPED.len() - index;
        steps.push(step(libc::BPF_JMP | libc::BPF_JEQ, call as u32, to_notify));
    }
    steps.push(step(libc::BPF_RET, libc::SECCOMP_RET_ALLOW, 0));
    steps.push(step(libc::BPF_RET, libc::SECCOMP_RET_USER_NOTIF, 0));
    let program = sock_fprog {
        len: steps.len() as u16,
        filter: steps.as_mut_ptr(),
    };
    // SAFETY: both calls concern only this thread, and the second copies the program.
    let listener = unsafe {
        libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1u64, 0u64, 0u64, 0u64);
        libc::syscall(
            libc::SYS_seccomp,
            libc::SECCOMP_SET_MODE_FILTER,
            libc::SECCOMP_FILTER_FLAG_NEW_LISTENER,
            &raw const program,
        )
    };
    if listener < 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: the descriptor is new, and nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(listener as i32) })
}
