# Table 8 over 100 seeds: under its stopping rule, with and without the rule's minimum of 50 iterations, and for
# the same number of iterations.
# Quadratic cuts also act as a proximal term, so the regularised method is their fair rival.
title: Affine and quadratic cuts on the assembly model
problem: assembly
seed: {count: 100}
methods:
  - {name: stochastic-decomposition, label: Affine, cuts: affine, proximal: 0}
  - {name: stochastic-decomposition, label: Quadratic, cuts: quadratic, kappa: 5}
  - {name: stochastic-decomposition, label: Regularised}
  - {name: stochastic-decomposition, label: Affine no minimum, cuts: affine, proximal: 0, stop: {min_iterations: 1}}
  - {name: stochastic-decomposition, label: Quadratic no minimum, cuts: quadratic, kappa: 5, stop: {min_iterations: 1}}
  - {name: stochastic-decomposition, label: Affine 400, cuts: affine, proximal: 0,
     stop: {rule: iterations, max_iterations: 400}}
  - {name: stochastic-decomposition, label: Quadratic 400, cuts: quadratic, kappa: 5,
     stop: {rule: iterations, max_iterations: 400}}
  - {name: stochastic-decomposition, label: Regularised 400, stop: {rule: iterations, max_iterations: 400}}
stop: {rule: residual, samples: 20000}
table: {rows: methods, columns: [iterations, seconds, excess_cost], over_seeds: quartiles}
figure: excess
