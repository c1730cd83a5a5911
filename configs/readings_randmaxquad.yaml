# Table 4's cases with the other readings of two rivals: the level method that raises its bound when a level
# set is empty, and U-PB with the quadratic as its simple part. QCSC runs beside them, for the ratios of times.
title: Other readings, Strongly Convex RandMaxQuad
problem: {name: randmaxquad, n: 10, x0: 1, seed: 0}
cases: {mu: [10, 100, 1000]}
methods:
  - {name: level-bundle, label: LVL without LPs, level: 0.5, lower_bound: empty-level-set}
  - {name: qcsc, label: QCSC}
  - {name: u-pb, label: U-PB composite, step: 1.0, chi: 0.5, cycle_length: 5, composite: true}
stop: {tolerance: 1e-4, time_limit: 120}
repeats: {count: 9, budget: 0.3}
