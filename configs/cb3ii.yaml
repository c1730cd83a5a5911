# Table 2.
# The paper lists several values for PBM-1 and U-PB and does not say which it used. These are among them;
# fair_cb3ii.yaml tries them all.
title: Results for CB3 II Strongly Convex
problem: {name: cb3ii, mu: 10, x0: 0}
cases: {n: [500, 1000, 2000]}
methods:
  - {name: level-bundle, label: LVL, level: 0.5, box: 10}
  - {name: proximal-bundle, label: PBM-1, step: 1e-3, min_step: 1e-6, growth: 2.0, descent: 0.1}
  - {name: qcsc, label: QCSC}
  - {name: restarted-subgradient, label: SUBGRAD RS}
  - {name: u-pb, label: U-PB, step: 0.1, chi: 0.5, cycle_length: 5}
stop: {tolerance: 1e-1, time_limit: 120}
repeats: {count: 15, budget: 1}
