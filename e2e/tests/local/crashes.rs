//! An agent's crash is a pause, and a node that was given up loses nothing in silence.
