# Table 8. The paper gives no stopping rule: this is the default one, the same for both (docs/methods.md).
title: Computational results for Stochastic Decomposition and SQDP
problem: assembly
methods:
  - {name: stochastic-decomposition, label: Stochastic Decomposition, cuts: affine}
  - {name: stochastic-decomposition, label: SQDP, cuts: quadratic, kappa: 5}
stop: {samples: 1000000}
table: {rows: methods, columns: [iterations, cpu_seconds, estimated_cost]}
