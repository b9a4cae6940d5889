//! Nothing stops working at a size that the manual allows.
