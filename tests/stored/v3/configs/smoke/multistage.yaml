title: Every multistage method
problem: {name: linear-control, n: 2, T: 3, M: 3, limit: 0.5}
methods:
  - sddp
  - {name: sqdp, curvature: [scalar, matrix, 0.05]}
  - extensive-form
