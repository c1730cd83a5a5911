title: The paper's multistage problem and rule
problem: {name: simplex-qp, T: 3, n: 10, M: 2, lambda0: 1}
methods: [{name: sddp, passes: paper}, {name: sqdp, passes: paper, curvature: scalar}]
stop: {rule: statistical, window: 20}
