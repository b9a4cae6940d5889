//! What-if runs of Drover's policies on traces.
