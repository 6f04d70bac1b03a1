//! Tests against real guests and clients, and the demo.
