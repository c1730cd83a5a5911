title: Stochastic decomposition
problem: assembly
methods:
  - {name: stochastic-decomposition, label: Affine, proximal: 0}
  - {name: stochastic-decomposition, label: Quadratic, cuts: quadratic, kappa: 5}
  - {name: stochastic-decomposition, label: Regularised}
stop: {relative_tolerance: 0.02, samples: 2000, min_iterations: 100}
