# Not in the paper: what the curvature in the cuts is worth. Kelley's method needs a bounded set, so it gets a box.
# For small mu that box helps more than the curvature does.
title: Kelley and QCSC on MaxQuad as mu grows
problem: {name: maxquad, n: 10, x0: 1}
cases: {mu: [0.1, 1, 10, 100, 1000, 10000]}
methods:
  - {name: kelley, box: 10}
  - qcsc
stop: {tolerance: 1e-4, time_limit: 60}
table: {rows: cases, columns: [iterations, seconds]}
figure: iterations
