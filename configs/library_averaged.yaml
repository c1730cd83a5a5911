# Table 7's rows with a large lambda0 on a library solver. To save time, each has three instances and not ten.
title: Average CPU time (in seconds) over 3 independent instances on a library solver
problem: simplex-qp
cases:
  - {T: 4, n: 100, M: 5, lambda0: 1e5, seed: {count: 3, start: 1}}
  - {T: 4, n: 100, M: 5, lambda0: 1e6, seed: {count: 3, start: 1}}
  - {T: 3, n: 500, M: 5, lambda0: 1e6, seed: {count: 3, start: 1}}
  - {T: 3, n: 600, M: 5, lambda0: 1e6, seed: {count: 3, start: 1}}
  - {T: 3, n: 200, M: 5, lambda0: 1e5, seed: {count: 3, start: 1}}
solver: clarabel
methods:
  - {name: sqdp, label: SQDP, passes: paper, curvature: scalar}
  - {name: sddp, label: SDDP, passes: paper}
stop: {rule: statistical, relative_tolerance: 0.1, window: 200, confidence: 0.95, max_iterations: 400}
table: {rows: cases, columns: [cpu_seconds], over_seeds: mean}
