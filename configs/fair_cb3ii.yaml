# The cases of cb3ii.yaml with every parameter value that the paper lists, all under one stopping rule.
title: Fair comparison, CB3 II Strongly Convex
problem: {name: cb3ii, mu: 10, x0: 0}
cases: {n: [500, 1000, 2000]}
methods:
  - {name: level-bundle, level: 0.5, box: 10, lower_bound: [lp, empty-level-set]}
  - {name: proximal-bundle, step: [10.0, 1.0, 1e-3], min_step: [1e-4, 1e-6]}
  - qcsc
  - restarted-subgradient
  - {name: u-pb, step: [0.1, 1.0], cycle_length: [5, 20]}
  - {name: u-pb, label: U-PB composite, composite: true, step: [0.1, 1.0], cycle_length: [5, 20]}
stop: {rule: target, tolerance: 1e-1, time_limit: 120}
repeats: {count: 5, budget: 0.3}
table: {rows: methods, columns: [seconds, oracle_calls]}
