//! libblkio reads back what it wrote, and so does the host.

use blksight_vhost_blk::Engine;

use crate::support::{MIB, Scratch, Setup, assert_same, client, noise};

fn matches_the_model(engine: Engine, direct: bool) {
    let mut model = noise(1, client::SIZE);
    let disk = Scratch::with(&model);
    let daemon = Setup::new(engine, direct).serve(&disk.path);
    client::exercise(&daemon, &mut model, 1);
    // A second client finds what the first left.
    client::exercise(&daemon, &mut model, 2);
    drop(daemon);
    assert_same(&disk.contents(), &model);
}

#[test]
fn io_uring_buffered_matches_the_model() {
    matches_the_model(Engine::IoUring, false);
}

#[test]
fn io_uring_direct_matches_the_model() {
    matches_the_model(Engine::IoUring, true);
}

#[test]
fn threads_buffered_match_the_model() {
    matches_the_model(Engine::Threads, false);
}

#[test]
fn threads_direct_match_the_model() {
    matches_the_model(Engine::Threads, true);
}

#[test]
fn client_learns_the_queues_and_the_sector_size() {
    let disk = Scratch::sparse(MIB);
    let mut setup = Setup::default();
    setup.server.queues = Some(3);
    setup.server.sector_size = Some(4096);
    let daemon = setup.serve(&disk.path);
    let blkio = client::connect(&daemon, false);
    assert_eq!(blkio.get_i32("max-queues").unwrap(), 3);
    assert_eq!(blkio.get_i32("request-alignment").unwrap(), 4096);
    assert!(blkio.get_bool("flush-needed").unwrap());
}

#[test]
fn only_a_reader_can_start_on_a_read_only_disk() {
    let disk = Scratch::sparse(MIB);
    let mut setup = Setup::default();
    setup.image.read_only = true;
    let daemon = setup.serve(&disk.path);
    let refusal = client::connect(&daemon, false).start().err().unwrap();
    assert_eq!(refusal.errno().raw_os_error(), libc::EROFS);
    assert!(client::connect(&daemon, true).start().is_ok());
}
