# Table 5, on our own random matrix. Its caption says eps = 10^2, but its counts fit 1e-2.
# The paper lists several values for PBM-1 and U-PB and does not say which it used. These are among them;
# fair_tiltednorm.yaml tries them all, and PBM-1's step here is the one that it finds best.
title: Results for TiltedNorm
problem: {name: tiltednorm, alpha: 4, beta: 3, x0: 1, seed: 0}
cases: [{n: 100, mu: 100}, {n: 200, mu: 1000}]
methods:
  - {name: level-bundle, label: LVL, level: 0.5}
  - {name: proximal-bundle, label: PBM-1, step: 1e-3, min_step: 1e-6, growth: 2.0, descent: 0.1}
  - {name: qcsc, label: QCSC}
  - {name: restarted-subgradient, label: SUBGRAD RS}
  - {name: u-pb, label: U-PB, step: 1.0, chi: 0.5, cycle_length: 5}
stop: {tolerance: 1e-2, time_limit: 120}
repeats: {count: 15, budget: 2}
