//! A copy counts only if it is a copy.
