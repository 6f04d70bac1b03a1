//! A real QEMU, whose firmware boots a sector that counts its own boots.

use std::io::{BufRead, BufReader, Lines, Write};
use std::process::{Child, ChildStdout, Stdio};

use blksight_vhost_blk::DeviceEvent::{Disconnected, Reset};

use crate::support::{Daemon, INSTALL, MIB, Scratch, Script, Setup, command, eventually};

const COUNTER: usize = 0x1fd;

#[rustfmt::skip]
const PROGRAM: &[u8] = &[
    0x31, 0xc0,             // xor ax, ax
    0x8e, 0xd8,             // mov ds, ax
    0x8e, 0xc0,             // mov es, ax
    0xfe, 0x06, 0xfd, 0x7d, // inc byte [0x7c00 + COUNTER]
    0xb8, 0x01, 0x03,       // mov ax, 0x301: write one sector
    0xb9, 0x01, 0x00,       // mov cx, 1: the first of cylinder 0
    0x30, 0xf6,             // xor dh, dh: of head 0
    0xbb, 0x00, 0x7c,       // mov bx, 0x7c00: from this one
    0xcd, 0x13,             // int 0x13
    0xf4, 0xeb, 0xfd,       // hlt, for ever
];

struct Qemu {
    child: Child,
    replies: Lines<BufReader<ChildStdout>>,
}

impl Qemu {
    fn start(daemon: &Daemon) -> Self {
        let mut child = command(
            "qemu-system-x86_64 -nodefaults -display none -qmp stdio -smp 2
             -object memory-backend-memfd,id=memory,size=64M,share=on
             -machine q35,accel=tcg,memory-backend=memory
             -device vhost-user-blk-pci,chardev=disk,bootindex=0 -chardev",
            &[],
        )
        .arg(format!("socket,id=disk,path={}", daemon.socket.display()))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap_or_else(|error| panic!("cannot run QEMU: {error}; try `{INSTALL}`"));
        let replies = BufReader::new(child.stdout.take().unwrap()).lines();
        let mut qemu = Self { child, replies };
        qemu.execute("qmp_capabilities");
        qemu
    }

    fn execute(&mut self, name: &str) {
        let input = self.child.stdin.as_mut().unwrap();
        writeln!(input, r#"{{"execute": "{name}"}}"#).unwrap();
        let mut lines = self.replies.by_ref().map(Result::unwrap);
        let reply = lines.find(|line| line.contains("\"return\"") || line.contains("\"error\""));
        assert!(
            reply.as_ref().is_some_and(|it| it.contains("\"return\"")),
            "{name}: {reply:?}"
        );
    }
}

impl Drop for Qemu {
    fn drop(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }
}

#[test]
fn guest_boots_again_after_a_pause_a_reboot_and_a_killed_qemu() {
    let mut contents = vec![0; MIB];
    contents[..PROGRAM.len()].copy_from_slice(PROGRAM);
    contents[510..512].copy_from_slice(&[0x55, 0xaa]);
    let (disk, script) = (Scratch::with(&contents), Script::passing());
    let daemon = Setup::default().hook(&script).serve(&disk.path);
    let await_boot = |count| eventually("it boots", || disk.contents()[COUNTER] == count);
    let resets = || {
        script
            .events()
            .into_iter()
            .filter(|it| *it == Reset)
            .count()
    };

    let mut qemu = Qemu::start(&daemon);
    await_boot(1);
    let before = resets();
    qemu.execute("stop");
    qemu.execute("cont");
    assert_eq!(resets(), before);
    qemu.execute("system_reset");
    await_boot(2);
    assert!(resets() > before);

    let before = resets();
    drop(qemu);
    let _qemu = Qemu::start(&daemon);
    await_boot(3);
    assert!(script.events().contains(&Disconnected));
    assert!(resets() > before);
}
