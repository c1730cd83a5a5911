# Figure 1.
title: Two iterations of QCSC
problem: {name: three-parabolas, mu: 1000, x0: 8}
method: qcsc
stop: {tolerance: 1e-4}
table: {columns: [iterations, lower_bound, upper_bound]}
figure: cuts
