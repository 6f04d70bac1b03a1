//! Reads a whole tree on a second thread, ahead of the one that examines it.

use std::sync::Arc;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::{mem, thread};

use super::block::{Block, BlockRef, Item};
use super::cursor::Cursor;
use super::diff::{Change, Difference};
use super::trees::Trees;
use crate::model::error::Result;
use crate::model::side::Side;

/// The number of blocks that are sent with one wake-up.
const BATCH: usize = 16;
const BATCHES_AHEAD: usize = 4;

type Batch = Result<Vec<Arc<Block>>>;

/// Gives `visit` the difference between nothing and the tree at `top`.
pub(super) fn each_difference<'a>(
    trees: &'a Trees<'a>,
    top: BlockRef,
    mut visit: impl FnMut(Difference<'a>) -> Result<()>,
) -> Result<()> {
    let (sb, chunks, new_reader) = (trees.sb, trees.chunks, trees.reader.factory());
    thread::scope(|scope| {
        let (sender, batches) = sync_channel(BATCHES_AHEAD);
        thread::Builder::new().spawn_scoped(scope, move || {
            let (reader, mut batch) = (new_reader(), Vec::new());
            let trees = Trees::of_view(sb, chunks, &reader).for_scan();
            let end = read(&trees, top, &mut batch, &sender);
            let _ = sender.send(Ok(batch));
            let _ = sender.send(end.map(|()| Vec::new()));
        })?;
        for batch in batches {
            for block in batch? {
                trees.keep(&block);
                visit(Difference::Block(Side::New, Arc::clone(&block)))?;
                for slot in (0..block.keys.len()).filter(|_| block.at.level == 0) {
                    let item = Item::new(&block, slot, trees.path());
                    let (key, old, new) = (item.key, None, Some(item));
                    visit(Difference::Item(Change { key, old, new }))?;
                }
            }
        }
        Ok(())
    })
}

/// Leaves the unsent blocks in `batch`. Stops early if the receiver has gone.
fn read(
    trees: &Trees<'_>,
    top: BlockRef,
    batch: &mut Vec<Arc<Block>>,
    sender: &SyncSender<Batch>,
) -> Result<()> {
    let mut cursor = Cursor::new(trees, top)?;
    while let Some(block) = cursor.enter()? {
        match block.at.level {
            0 => cursor.skip_block(),
            _ => trees.prefetch_children(&block),
        }
        batch.push(block);
        if batch.len() == BATCH && sender.send(Ok(mem::take(batch))).is_err() {
            break;
        }
    }
    Ok(())
}
