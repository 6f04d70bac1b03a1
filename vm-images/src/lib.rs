//! Builds and boots the test guest.
