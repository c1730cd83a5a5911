# Not in the paper: a tree of 1e23 paths. The policy with matrix curvature is judged on sampled paths.
title: Curvature on a large linear-control model
problem: {name: linear-control, n: 100, T: 24, M: 10, limit: 1, seed: 0}
methods:
  - {name: sddp, label: SDDP, passes: paper, stop: {rule: iterations, time_limit: 15}}
  - {name: sqdp, label: SQDP matrix, passes: paper, curvature: matrix, stop: {rule: stall, relative_tolerance: 1e-4, samples: 250}}
