# Table 8. The paper gives no stopping rule: both get the rule `residual` (docs/methods.md).
title: Computational results for Stochastic Decomposition and SQDP
problem: assembly
methods:
  - {name: stochastic-decomposition, label: Stochastic Decomposition, cuts: affine, proximal: 0}
  - {name: stochastic-decomposition, label: SQDP, cuts: quadratic, kappa: 5}
stop: {rule: residual, samples: 1000000}
table: {rows: methods, columns: [iterations, cpu_seconds, estimated_cost]}
