# Table 2's cases with the other readings of two rivals: the level method that raises its bound when a level
# set is empty, and U-PB with the quadratic as its simple part. QCSC runs beside them, for the ratios of times.
title: Other readings, CB3 II Strongly Convex
problem: {name: cb3ii, mu: 10, x0: 0}
cases: {n: [500, 1000, 2000]}
methods:
  - {name: level-bundle, label: LVL without LPs, level: 0.5, box: 10, lower_bound: empty-level-set}
  - {name: qcsc, label: QCSC}
  - {name: u-pb, label: U-PB composite, step: 0.1, chi: 0.5, cycle_length: 5, composite: true}
stop: {tolerance: 1e-1, time_limit: 120}
repeats: {count: 9, budget: 0.3}
