title: A method of your own beside QCSC
problem: {name: randmaxquad, mu: 100}
methods:
  - qcsc
  - {name: python, factory: custom_method.py:subgradient, scale: [1, 2]}
stop: {rule: target, tolerance: 1e-3}
