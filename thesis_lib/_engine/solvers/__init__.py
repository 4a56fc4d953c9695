"""One adapter each for HiGHS and Clarabel, and the compiled kernels."""
