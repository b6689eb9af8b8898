simulator: xiao_41
design: maximin_lhd
runs: 81
tests: 500
seed: 0
output: train.qqgp
model:
  kernel: ezgp
  inference: map
  method: auto
  effort: normal
  device: auto
