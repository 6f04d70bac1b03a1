//! Auto traits are part of the public interface, and a private field can remove them unnoticed.

use std::panic::RefUnwindSafe;

use blksight_policies::Protect;

#[test]
fn protect_can_be_shared_between_threads() {
    fn assert_auto_traits<T: Send + Sync + RefUnwindSafe>() {}
    assert_auto_traits::<Protect>();
}
