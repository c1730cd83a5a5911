# Figure 2. The paper gives no tolerance, and leaves PBM-1 out of its figure. The parameters are among those it lists.
title: Strongly Convex MXHILB
problem: {name: mxhilb, mu: 100, x0: 1, variant: printed}
cases:
  n: [10, 50, 100, 200, 300, 400, 500, 600, 700, 800, 900, 1000, 1500,
      2000, 2500, 3000, 3500, 4000, 4500, 5000, 5500, 6000, 7000, 8000, 9000, 10000]
methods:
  - {name: level-bundle, label: LVL, level: 0.5, box: 10}
  - {name: proximal-bundle, label: PBM-1, step: 1.0, min_step: 1e-6, growth: 2.0, descent: 0.1}
  - {name: qcsc, label: QCSC}
  - {name: restarted-subgradient, label: SUBGRAD RS}
  - {name: u-pb, label: U-PB, step: 1.0, chi: 0.5, cycle_length: 5}
stop: {tolerance: 1e-4, time_limit: 2}
repeats: {count: 20, budget: 0.25}
table: {rows: cases, columns: [seconds, iterations]}
figure: time
