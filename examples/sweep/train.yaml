# Example 4.1 of Xiao, Mandal, Lin and Deng (2021): three runs at each of the 27 combinations of levels.
simulator: xiao_41
design: full_factorial
runs: 81
tests: 1215
model:
  kernel: ezgp
  noise: 0
