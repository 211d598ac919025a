//! Black-box tests of the whole core.
