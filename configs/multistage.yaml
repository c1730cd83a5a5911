# Table 6, on our own random instances, under the paper's stopping rule.
title: CPU time (in seconds) and upper and lower bounds at termination with SQDP and SDDP
problem: {name: simplex-qp, seed: 0}
cases:
  - {T: 10, n: 50, M: 10, lambda0: 1e3}
  - {T: 5, n: 50, M: 2, lambda0: 0.1}
  - {T: 7, n: 50, M: 2, lambda0: 0.1}
  - {T: 3, n: 50, M: 2, lambda0: 1}
  - {T: 4, n: 100, M: 5, lambda0: 1e5}
  - {T: 4, n: 100, M: 5, lambda0: 1e6}
  - {T: 3, n: 500, M: 5, lambda0: 1e6}
  - {T: 3, n: 600, M: 5, lambda0: 1e6}
  - {T: 3, n: 200, M: 5, lambda0: 1e5}
methods:
  - {name: sqdp, label: SQDP, passes: paper, curvature: scalar}
  - {name: sddp, label: SDDP, passes: paper}
stop: {rule: statistical, relative_tolerance: 0.1, window: 200, confidence: 0.95, max_iterations: 400}
repeats: {count: 9, budget: 3}
table: {rows: cases, columns: [cpu_seconds, bounds]}
