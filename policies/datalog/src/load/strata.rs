//! Groups a source's relations into strata, and rejects recursion through negation or aggregates.

use std::collections::VecDeque;
use std::ops::Range;

use super::clause::{Clause, reads};
use super::names::Names;
use crate::error::LoadResult;
use crate::ir::TableId;

/// For each node, the nodes that it points at.
type Graph = Vec<Vec<usize>>;

pub(super) fn stratify(
    tables: Range<TableId>,
    clauses: &[Clause],
    names: &Names,
) -> LoadResult<Vec<Vec<TableId>>> {
    let mut graph: Graph = vec![Vec::new(); tables.len()];
    let mut barriers = Vec::new();
    for clause in clauses.iter().filter(|it| tables.contains(&it.table)) {
        let reads = reads(&clause.body, None).into_iter();
        for read in reads.filter(|it| tables.contains(&it.table)) {
            let (from, to) = (clause.table - tables.start, read.table - tables.start);
            graph[from].push(to);
            barriers.extend(read.barrier.map(|barrier| (from, to, read.pos, barrier)));
        }
    }
    let leaders = components(&graph);
    barriers.retain(|&(from, to, ..)| leaders[from] == leaders[to]);
    if let Some(&(from, to, pos, barrier)) = barriers.first() {
        let cycle = [from].into_iter().chain(path(&graph, to, from));
        let cycle: Vec<_> = cycle.map(|node| names.of(tables.start + node)).collect();
        return pos.fail(format!(
            "`{}` depends on itself through {barrier} ({}); `{}` must be complete before it can be used that way",
            cycle[0],
            cycle.join(" -> "),
            cycle[1]
        ));
    }
    let mut strata = vec![Vec::new(); tables.len()];
    for (table, leader) in tables.zip(leaders) {
        strata[leader].push(table);
    }
    strata.retain(|stratum| !stratum.is_empty());
    Ok(strata)
}

/// For each node, one chosen node of its strongly connected component, by Kosaraju's algorithm.
/// The stacks are explicit, because a source decides how deep they get.
fn components(graph: &Graph) -> Vec<usize> {
    let mut edges: Vec<_> = graph.iter().map(|edges| edges.iter()).collect();
    let mut seen = vec![false; graph.len()];
    let mut reversed: Graph = vec![Vec::new(); graph.len()];
    let mut finished = Vec::new();
    let mut stack = Vec::new();
    for root in 0..graph.len() {
        if !std::mem::replace(&mut seen[root], true) {
            stack.push(root);
        }
        while let Some(&node) = stack.last() {
            let Some(&next) = edges[node].next() else {
                finished.extend(stack.pop());
                continue;
            };
            reversed[next].push(node);
            if !std::mem::replace(&mut seen[next], true) {
                stack.push(next);
            }
        }
    }
    let mut leaders = vec![None; graph.len()];
    for &leader in finished.iter().rev() {
        stack.push(leader);
        while let Some(node) = stack.pop() {
            if leaders[node].is_none() {
                leaders[node] = Some(leader);
                stack.extend(&reversed[node]);
            }
        }
    }
    leaders.into_iter().flatten().collect()
}

/// A shortest path, with both its ends, between two nodes of one component.
fn path(graph: &Graph, start: usize, end: usize) -> Vec<usize> {
    let mut previous = vec![None; graph.len()];
    let mut queue = VecDeque::from([start]);
    while let Some(node) = queue.pop_front() {
        for &next in &graph[node] {
            if next != start && previous[next].is_none() {
                previous[next] = Some(node);
                queue.push_back(next);
            }
        }
    }
    let mut path: Vec<_> = std::iter::successors(Some(end), |&node| previous[node]).collect();
    path.reverse();
    path
}
