title: Every deterministic method
problem: {name: randmaxquad, n: 5}
cases: {mu: [10, 100]}
methods: [qcsc, kelley, level-bundle, proximal-bundle, u-pb, restarted-subgradient]
stop: {tolerance: 1e-3}
