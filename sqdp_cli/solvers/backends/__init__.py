"""What a repeated problem tries, in order: the kernel, the libraries, cones' faces, and softened cones."""
