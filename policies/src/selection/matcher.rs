//! Matches paths one name at a time.
//!
//! The patterns form one automaton, whose state after a directory's path determines what can match
//! below it. Two directories with the same state select the same relative paths, and matching a
//! path costs only its last name.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::fmt::Display;

use blksight_introspect::{Budget, FilePath};
use regex_automata::hybrid::LazyStateID;
use regex_automata::hybrid::dfa::{Cache, DFA};
use regex_automata::nfa::thompson::{self, WhichCaptures};
use regex_automata::util::{start, syntax};
use regex_automata::{Anchored, MatchKind};

use crate::Globs;

/// The automaton is built lazily. It is never cleared, because callers keep its states.
const MAX_AUTOMATON_BYTES: usize = 1 << 30;
/// More than the deepest path has directories.
const MAX_DIRS: usize = 1 << 16;

/// What can match below a directory.
pub(crate) type State = LazyStateID;

/// If the automaton cannot be built, nothing matches and the volume goes blind.
pub(crate) struct Matcher {
    automaton: Option<(DFA, RefCell<Cache>)>,
    /// Cached states, keyed by the address of the last name, which the stored path keeps valid.
    dirs: RefCell<HashMap<usize, (FilePath, Option<State>)>>,
    pub(super) bytes_matched: Cell<usize>,
}

fn or_fail_volume<T>(result: Result<T, impl Display>) -> Option<T> {
    let fail = |error| Budget::fail_step(format!("the patterns are too complex: {error}"));
    result.map_err(fail).ok()
}

impl Matcher {
    pub(crate) fn new(globs: &Globs) -> Self {
        let config = DFA::config()
            .match_kind(MatchKind::All)
            .cache_capacity(MAX_AUTOMATON_BYTES)
            .minimum_cache_clear_count(Some(0));
        let nfa = thompson::Config::new().utf8(false);
        let dfa = DFA::builder()
            .configure(config)
            .syntax(syntax::Config::new().utf8(false).dot_matches_new_line(true))
            .thompson(nfa.which_captures(WhichCaptures::None))
            .build_many(globs.regexes());
        let with_cache = |dfa: DFA| {
            let cache = dfa.create_cache();
            (dfa, RefCell::new(cache))
        };
        Self {
            automaton: or_fail_volume(dfa).map(with_cache),
            dirs: RefCell::default(),
            bytes_matched: Cell::new(0),
        }
    }

    /// `None` once nothing can match.
    fn advance(&self, mut state: State, bytes: &[u8]) -> Option<State> {
        let (dfa, cache) = self.automaton.as_ref()?;
        let cache = &mut cache.borrow_mut();
        self.bytes_matched.update(|it| it.wrapping_add(bytes.len()));
        for &byte in bytes {
            state =
                or_fail_volume(dfa.next_state(cache, state, byte)).filter(|it| !it.is_dead())?;
        }
        Some(state)
    }

    fn below_root(&self) -> Option<State> {
        let (dfa, cache) = self.automaton.as_ref()?;
        let anchored = start::Config::new().anchored(Anchored::Yes);
        let start = or_fail_volume(dfa.start_state(&mut cache.borrow_mut(), &anchored))?;
        self.advance(start, b"/")
    }

    /// `None` if nothing below `dir` can match.
    pub(crate) fn below(&self, dir: &FilePath) -> Option<State> {
        match dir.split_last() {
            Some((parent, name)) => self.enter(self.below_parent(parent)?, name),
            None => self.below_root(),
        }
    }

    fn enter(&self, parent: State, name: &[u8]) -> Option<State> {
        self.advance(self.advance(parent, name)?, b"/")
    }

    /// Like [`below`](Self::below), but cached, since other paths are likely to share `dir`.
    fn below_parent(&self, mut dir: &FilePath) -> Option<State> {
        let (mut dirs, mut unknown) = (self.dirs.borrow_mut(), Vec::new());
        if dirs.len() > MAX_DIRS {
            dirs.clear();
        }
        let mut state = loop {
            let Some((parent, name)) = dir.split_last() else {
                break self.below_root();
            };
            if let Some((_, state)) = dirs.get(&name.as_ptr().addr()) {
                break *state;
            }
            unknown.push((dir, name));
            dir = parent;
        };
        for (dir, name) in unknown.into_iter().rev() {
            state = state.and_then(|state| self.enter(state, name));
            dirs.insert(name.as_ptr().addr(), (dir.clone(), state));
        }
        state
    }

    pub(crate) fn matches(&self, path: &FilePath) -> bool {
        let state = match path.split_last() {
            Some((dir, name)) => (self.below_parent(dir)).and_then(|it| self.advance(it, name)),
            None => self.below_root(),
        };
        let Some((state, (dfa, cache))) = state.zip(self.automaton.as_ref()) else {
            return false;
        };
        or_fail_volume(dfa.next_eoi_state(&mut cache.borrow_mut(), state))
            .is_some_and(|it| it.is_match())
    }

    /// Frees the cached paths.
    pub(super) fn forget_paths(&self) {
        self.dirs.take();
    }
}
