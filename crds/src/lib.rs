//! Drover's custom resources.
