# The cases of badguy.yaml with every parameter value that the paper lists, all under one stopping rule.
title: Fair comparison, BadGuy Strongly Convex
problem: {name: badguy, n: 10, mu: 1000, x0: 1, ball: false}
methods:
  - {name: level-bundle, level: 0.5, box: 10, lower_bound: [lp, empty-level-set]}
  - {name: proximal-bundle, step: [10.0, 1.0, 1e-3], min_step: [1e-4, 1e-6]}
  - qcsc
  - restarted-subgradient
  - {name: u-pb, step: [0.1, 1.0], cycle_length: [5, 20]}
  - {name: u-pb, label: U-PB composite, composite: true, step: [0.1, 1.0], cycle_length: [5, 20]}
stop: {rule: target, tolerance: 1e-6, time_limit: 120}
repeats: {count: 5, budget: 0.3}
table: {rows: methods, columns: [seconds, oracle_calls]}
