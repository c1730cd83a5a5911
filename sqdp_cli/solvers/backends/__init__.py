"""What a repeated problem tries, in order: the kernel, the libraries, and softened cones."""
