//! Deprecated names that earlier releases made public.

#[doc(hidden)]
#[deprecated(note = "use `Issue`")]
pub use crate::Issue as Concern;
#[doc(hidden)]
#[deprecated(note = "use `PlanStats`")]
pub use crate::PlanStats as Figures;

impl crate::Plan<'_> {
    #[doc(hidden)]
    #[deprecated(note = "use `stats`")]
    pub fn figures(&self) -> crate::PlanStats {
        self.stats()
    }
}
