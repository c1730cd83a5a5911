# Table 8. The paper gives no stopping rule: both get the rule `residual` (docs/methods.md), but without its usual
# minimum of 50 iterations, which would be the count of the quadratic cuts. assembly_seeds.yaml runs both ways.
title: Computational results for Stochastic Decomposition and SQDP
problem: assembly
methods:
  - {name: stochastic-decomposition, label: Stochastic Decomposition, cuts: affine, proximal: 0}
  - {name: stochastic-decomposition, label: SQDP, cuts: quadratic, kappa: 5}
stop: {rule: residual, min_iterations: 1, samples: 1000000}
repeats: 9
table: {rows: methods, columns: [iterations, cpu_seconds, estimated_cost]}
