title: Stochastic decomposition
problem: assembly
methods:
  - {name: stochastic-decomposition, label: Affine}
  - {name: stochastic-decomposition, label: Quadratic, cuts: quadratic, kappa: 5}
  - {name: stochastic-decomposition, label: Regularised, proximal: 1}
stop: {relative_tolerance: 0.02, samples: 2000}
