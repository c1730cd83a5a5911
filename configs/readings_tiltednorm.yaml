# Table 5's cases with the other readings of two rivals: the level method that raises its bound when a level
# set is empty, and U-PB with the quadratic as its simple part. QCSC runs beside them, for the ratios of times.
title: Other readings, TiltedNorm
problem: {name: tiltednorm, alpha: 4, beta: 3, x0: 1, seed: 0}
cases: [{n: 100, mu: 100}, {n: 200, mu: 1000}]
methods:
  - {name: level-bundle, label: LVL without LPs, level: 0.5, lower_bound: empty-level-set}
  - {name: qcsc, label: QCSC}
  - {name: u-pb, label: U-PB composite, step: 1.0, chi: 0.5, cycle_length: 5, composite: true}
stop: {tolerance: 1e-2, time_limit: 120}
repeats: {count: 9, budget: 0.3}
