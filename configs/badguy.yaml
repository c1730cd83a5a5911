# Table 1. The start lies outside the unit ball and the published counts arise without it; `ball: true` adds it.
# The paper lists several values for PBM-1 and U-PB and does not say which it used. These are among them;
# fair_badguy.yaml tries them all.
title: Results for BadGuy Strongly Convex
problem: {name: badguy, n: 10, mu: 1000, x0: 1, ball: false}
methods:
  - {name: level-bundle, label: LVL, level: 0.5, box: 10}
  - {name: proximal-bundle, label: PBM-1, step: 1e-3, min_step: 1e-6, growth: 2.0, descent: 0.1}
  - {name: qcsc, label: QCSC}
  - {name: restarted-subgradient, label: SUBGRAD RS}
  - {name: u-pb, label: U-PB, step: 0.1, chi: 0.5, cycle_length: 5}
stop: {tolerance: 1e-6, time_limit: 120}
repeats: {count: 15, budget: 1}
