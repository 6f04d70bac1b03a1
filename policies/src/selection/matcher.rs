//! Matches paths one name at a time.
//!
//! The patterns form one automaton, whose state after a directory's path determines what can match
//! below it. Two directories with the same state select the same relative paths, and matching a
//! path costs only its last name.

use std::collections::HashMap;
use std::fmt::Display;
use std::sync::{Mutex, MutexGuard, PoisonError};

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

/// Empty if there is no pattern, or if the automaton cannot be built, which makes the volume blind.
///
/// The mutex only keeps [`Protect`](crate::Protect) `Sync`. No thread ever waits for it, since a
/// matcher is reached only through its policy's `&mut self`.
pub(crate) struct Matcher(Option<Mutex<Automaton>>);

struct Automaton {
    dfa: DFA,
    cache: Cache,
    /// Cached states, keyed by the address of the last name, which the stored path keeps valid.
    dirs: HashMap<usize, (FilePath, Option<State>)>,
    bytes_matched: usize,
}

fn or_fail_volume<T>(result: Result<T, impl Display>) -> Option<T> {
    let fail = |error| Budget::fail_step(format!("the patterns are too complex: {error}"));
    result.map_err(fail).ok()
}

impl Matcher {
    pub(crate) fn new(globs: &Globs) -> Self {
        if globs.is_empty() {
            return Self(None);
        }
        let config = DFA::config()
            .match_kind(MatchKind::All)
            .cache_capacity(MAX_AUTOMATON_BYTES)
            .minimum_cache_clear_count(Some(0));
        let nfa = thompson::Config::new().utf8(false);
        let dfa = DFA::builder()
            .configure(config)
            .syntax(syntax::Config::new().utf8(false).dot_matches_new_line(true))
            .thompson(nfa.which_captures(WhichCaptures::None))
            .build_many(&globs.regexes);
        let automaton = or_fail_volume(dfa).map(|dfa| Automaton {
            cache: dfa.create_cache(),
            dfa,
            dirs: HashMap::new(),
            bytes_matched: 0,
        });
        Self(automaton.map(Mutex::new))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    fn automaton(&self) -> Option<MutexGuard<'_, Automaton>> {
        let locked = self.0.as_ref()?.lock();
        Some(locked.unwrap_or_else(PoisonError::into_inner))
    }

    /// `None` if nothing below `dir` can match.
    pub(crate) fn below(&self, dir: &FilePath) -> Option<State> {
        self.automaton()?.after(dir, b"/")
    }

    pub(crate) fn matches(&self, path: &FilePath) -> bool {
        let end = self.automaton().and_then(|mut automaton| {
            let state = automaton.after(path, b"")?;
            let Automaton { dfa, cache, .. } = &mut *automaton;
            or_fail_volume(dfa.next_eoi_state(cache, state))
        });
        end.is_some_and(|state| state.is_match())
    }

    /// Frees the cached paths, and returns how many bytes were matched since the last call.
    pub(super) fn forget_paths(&self) -> usize {
        self.automaton().map_or(0, |mut automaton| {
            automaton.dirs = HashMap::new();
            std::mem::take(&mut automaton.bytes_matched)
        })
    }
}

impl Automaton {
    /// `None` once nothing can match.
    fn advance(&mut self, mut state: State, bytes: &[u8]) -> Option<State> {
        self.bytes_matched = self.bytes_matched.wrapping_add(bytes.len());
        for &byte in bytes {
            let next = self.dfa.next_state(&mut self.cache, state, byte);
            state = or_fail_volume(next).filter(|it| !it.is_dead())?;
        }
        Some(state)
    }

    /// The state after `path` and then `suffix`. The root is `/`, and takes no suffix.
    fn after(&mut self, path: &FilePath, suffix: &[u8]) -> Option<State> {
        let Some((parent, name)) = path.split_last() else {
            let anchored = start::Config::new().anchored(Anchored::Yes);
            let start = or_fail_volume(self.dfa.start_state(&mut self.cache, &anchored))?;
            return self.advance(start, b"/");
        };
        let state = self.below_parent(parent)?;
        let state = self.advance(state, name)?;
        self.advance(state, suffix)
    }

    /// The state below `dir`. It is cached, since other paths are likely to share `dir`.
    fn below_parent(&mut self, mut dir: &FilePath) -> Option<State> {
        if self.dirs.len() > MAX_DIRS {
            self.dirs.clear();
        }
        let mut unknown = Vec::new();
        let mut state = loop {
            let Some((parent, name)) = dir.split_last() else {
                break self.after(dir, b"/");
            };
            if let Some((_, state)) = self.dirs.get(&name.as_ptr().addr()) {
                break *state;
            }
            unknown.push((dir, name));
            dir = parent;
        };
        for (dir, name) in unknown.into_iter().rev() {
            state = state.and_then(|state| self.advance(state, name));
            state = state.and_then(|state| self.advance(state, b"/"));
            self.dirs.insert(name.as_ptr().addr(), (dir.clone(), state));
        }
        state
    }
}
