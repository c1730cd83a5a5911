# Not in the paper, which does not say on what box the level method ran. Table 3's cases on boxes of many sizes.
title: The level method on MaxQuad, by the size of its box
problem: {name: maxquad, n: 10, x0: 1}
cases: {mu: [1, 10, 100]}
methods:
  - {name: level-bundle, level: 0.5, box: [1, 10, 100, 1e3, 1e4, 1e5, 1e6]}
stop: {tolerance: 1e-4, time_limit: 120}
table: {rows: methods, columns: [iterations]}
