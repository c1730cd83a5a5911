# Table 8 over 100 seeds: under the stopping rule, and for the same number of iterations.
title: Affine and quadratic cuts on the assembly model
problem: assembly
seed: {count: 100}
methods:
  - {name: stochastic-decomposition, label: Affine, cuts: affine}
  - {name: stochastic-decomposition, label: Quadratic, cuts: quadratic, kappa: 5}
  - {name: stochastic-decomposition, label: Affine 400, cuts: affine, stop: {rule: iterations, max_iterations: 400}}
  - {name: stochastic-decomposition, label: Quadratic 400, cuts: quadratic, kappa: 5,
     stop: {rule: iterations, max_iterations: 400}}
table: {rows: methods, columns: [iterations, seconds, excess_cost], over_seeds: quartiles}
figure: excess
