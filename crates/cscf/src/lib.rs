//! What the three CSCFs share.
