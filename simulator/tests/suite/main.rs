//! The request path under simulation. `docs/testing.md` lists the variables that steer it.

mod faults;
mod history;
mod transitions;
mod write_back;
